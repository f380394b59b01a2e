//! A flag that is set for as long as any of its guards lives.

use std::sync::Arc;

/// Tells whether any task is doing something. A task holds a guard meanwhile, so one that fails or is
/// cancelled has nothing to undo.
#[derive(Default)]
pub(crate) struct Activity(Arc<()>);

/// The activity goes on for as long as one of these lives.
pub(crate) struct ActivityGuard {
    _count: Arc<()>,
}

impl Activity {
    pub(crate) fn begin(&self) -> ActivityGuard {
        ActivityGuard { _count: self.0.clone() }
    }

    pub(crate) fn is_ongoing(&self) -> bool {
        self.count() > 0
    }

    /// How many guards live.
    pub(crate) fn count(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}
