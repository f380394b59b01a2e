//! The lifetime of a guard's buffered writes, and the errors that report their loss.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dsm_consistency::{Name, Refusal};

use crate::Error;
use crate::engine::log::Fault;
use crate::handle::Handle;
use crate::process::GuardId;

/// Owns the buffer that a guard has in its [`Process`](crate::process::Process). Dropping it discards
/// that buffer, with a warning if changes are lost that the program was not told of.
///
/// A release runs in a task that may outlive its caller. The two share this, so it is dropped only when
/// both are done.
pub(super) struct GuardBuffer {
    pub(super) handle: Arc<Handle>,
    pub(super) lock: Name,
    pub(super) id: GuardId,
    /// Set by a change that only a release would publish. Cleared when a release has succeeded, or the
    /// program has been given its error.
    has_changes: AtomicBool,
}

impl GuardBuffer {
    pub(super) fn new(handle: Arc<Handle>, lock: Name, id: GuardId) -> Arc<Self> {
        Arc::new(Self { handle, lock, id, has_changes: AtomicBool::new(false) })
    }

    pub(super) fn set_changed(&self, has_changes: bool) {
        self.has_changes.store(has_changes, Ordering::Relaxed);
    }

    pub(super) fn lost(&self) -> Error {
        let lock = &self.lock;
        let region = &self.handle.info.name;
        let cause = if self.handle.open.is_deleted() {
            "the region was deleted".to_owned()
        } else if let Some(cause) = self.handle.runtime().abort_cause() {
            cause.to_string()
        } else {
            "this client was paused or cut off for too long; acquire it again, and redo any writes \
             that were not published"
                .to_owned()
        };
        let message = format!("lock {lock} of region {region} was lost, because {cause}");
        Error::LockLost { message }
    }

    pub(super) fn explain(&self, fault: Fault) -> Error {
        match fault {
            Fault::Refused(Refusal::LockLost | Refusal::SessionEnded) => self.lost(),
            Fault::Refused(Refusal::RegionDeleted) => self.deleted(),
            fault => fault.into_error(),
        }
    }

    /// The error for a call that a node refused because the region is deleted. Not every node pushes
    /// deletions, so this also tells the client's other handles and guards.
    pub(super) fn deleted(&self) -> Error {
        self.handle.group.regions.handle_deleted(self.handle.info.id);
        self.lost()
    }
}

impl Drop for GuardBuffer {
    fn drop(&mut self) {
        if self.handle.origin.is_inherited() {
            return;
        }
        self.handle.process.discard(self.id);
        if *self.has_changes.get_mut() && !self.handle.open.is_deleted() {
            tracing::warn!(
                "changes under lock {} of region {} are lost, or may be: the guard was dropped with \
                 no `release`, or its `release` was dropped and then failed",
                self.lock,
                self.handle.info.name
            );
        }
    }
}
