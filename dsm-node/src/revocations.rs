//! The holders whose certificates this node shuts out, in all of its groups.
//!
//! The home group's log has the revocations. None is ever undone, so a node may also take them from any peer. A node
//! that was down therefore knows of them before it serves, and so does one that is cut off from the leader alone.

use std::collections::BTreeSet;

use dsm_consistency::Name;
use dsm_wire::watch;

/// Clones share one set.
#[derive(Clone, Default)]
pub(crate) struct Revocations(watch::Sender<BTreeSet<Name>>);

impl Revocations {
    /// Each of the holders must have been revoked by a committed entry.
    pub(crate) fn add(&self, holders: &BTreeSet<Name>) {
        self.0.send_if_modified(|known| {
            let before = known.len();
            known.extend(holders.iter().cloned());
            known.len() > before
        });
    }

    pub(crate) fn all(&self) -> BTreeSet<Name> {
        self.0.borrow().clone()
    }

    pub(crate) fn count(&self) -> usize {
        self.0.borrow().len()
    }

    /// Resolves once the holder is known to have been revoked.
    pub(crate) async fn revoked(&self, holder: &Name) {
        self.0.subscribe().wait_for(|known| known.contains(holder)).await.ok();
    }
}
