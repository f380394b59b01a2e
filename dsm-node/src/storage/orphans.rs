//! Old pages that have outlived their region's memory.
//!
//! A memory counts the pages that only its clones hold. When a peer's state replaces it, or a gossip
//! region is deleted, that count would go with it, and a stuck reader could keep a whole state unnoticed.

use dsm_consistency::log::Contents;
use parking_lot::Mutex;

/// What is left of freed contents while clones still hold their pages or items. It is kept to count that memory.
#[derive(Default)]
pub(super) struct Orphans(Mutex<Vec<Contents>>);

impl Orphans {
    /// Frees contents in short turns. The pages are freed on the thread that is about to allocate their
    /// successors, which so reuses their memory at once.
    pub(super) async fn free_in_turns(&self, contents: impl Into<Contents>) {
        let mut contents = contents.into();
        while contents.drop_some() {
            tokio::task::yield_now().await;
        }
        self.adopt(contents);
    }

    /// Frees contents in one step, which is too long for the serving thread.
    pub(super) fn free(&self, contents: impl Into<Contents>) {
        let mut contents = contents.into();
        while contents.drop_some() {}
        self.adopt(contents);
    }

    fn adopt(&self, emptied: Contents) {
        if emptied.copied_bytes() > 0 {
            self.0.lock().push(emptied);
        }
    }

    /// The pages and items that clones still hold.
    pub(super) fn bytes(&self) -> u64 {
        let mut orphans = self.0.lock();
        orphans.retain(|contents| contents.copied_bytes() > 0);
        orphans.iter().map(Contents::copied_bytes).sum()
    }
}
