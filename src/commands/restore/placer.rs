//! Choosing the groups of the regions that are restored.
//!
//! The new cluster need not have the old one's groups. But a lock in one region may guard another of the same
//! group, so the log regions that shared a group do so again. A cluster that had no data groups is the exception:
//! its regions are spread, which is how they get out of the home group.

use dsm_consistency::group::Placement;
use dsm_consistency::{Engine, Model, Name};

/// Places the regions of one group of a backup.
pub struct Placer {
    keeps_together: bool,
    first: Option<Name>,
}

impl Placer {
    pub fn new(keeps_together: bool) -> Self {
        Self { keeps_together, first: None }
    }

    pub fn place(&mut self, region: &Name, model: Model) -> Placement {
        if !self.keeps_together || Engine::of(model) != Engine::Log {
            return Placement::Anywhere;
        }
        match self.first.get_or_insert_with(|| region.clone()) {
            first if first == region => Placement::Anywhere,
            first => Placement::Beside(first.clone()),
        }
    }
}
