//! Old pages that have outlived their region's memory.
//!
//! A memory counts the pages that only its clones hold. When a peer's state replaces it, or a gossip
//! region is deleted, that count would go with it, and a stuck reader could keep a whole state unnoticed.

use dsm_consistency::Memory;
use parking_lot::Mutex;

/// Memories with no pages of their own, which are kept for as long as their clones have any.
#[derive(Default)]
pub(super) struct Orphans(Mutex<Vec<Memory>>);

impl Orphans {
    /// Frees a memory in short turns. The pages are freed on the thread that is about to allocate their
    /// successors, which so reuses their memory at once.
    pub(super) async fn free_in_turns(&self, mut memory: Memory) {
        while memory.drop_some() {
            tokio::task::yield_now().await;
        }
        self.adopt(memory);
    }

    /// Frees a memory in one step, which is too long for the serving thread.
    pub(super) fn free(&self, mut memory: Memory) {
        while memory.drop_some() {}
        self.adopt(memory);
    }

    fn adopt(&self, emptied: Memory) {
        if emptied.copied_bytes() > 0 {
            self.0.lock().push(emptied);
        }
    }

    /// The pages of freed memories that clones still hold.
    pub(super) fn bytes(&self) -> u64 {
        let mut memories = self.0.lock();
        memories.retain(|memory| memory.copied_bytes() > 0);
        memories.iter().map(Memory::copied_bytes).sum()
    }
}
