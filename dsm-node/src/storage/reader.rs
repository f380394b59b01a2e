//! Reading a clone of the state at another party's speed, within bounded memory. `pace` has the policy.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::pace::{Pace, Sample, Usage, Verdict};
use super::state::Storage;

const TICK: Duration = Duration::from_millis(10);

/// The reader was too slow for the writes that went on meanwhile.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shed;

/// One party's way through a clone of the state.
pub(crate) struct Reader {
    storage: Arc<Storage>,
    total: u64,
    read: AtomicU64,
}

impl Reader {
    /// The clone has about `total` bytes.
    pub(crate) fn new(storage: &Arc<Storage>, total: u64) -> Self {
        Self { storage: storage.clone(), total, read: AtomicU64::new(0) }
    }

    /// The party has taken this many more bytes.
    pub(crate) fn advance(&self, bytes: usize) {
        self.read.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// Runs the `reading`, which owns the clone, and drops it if it is shed. `kept` gives any memory
    /// besides old pages that is kept for the party.
    pub(crate) async fn supervise<T>(
        &self,
        kept: impl Fn() -> Option<Usage>,
        reading: impl Future<Output = T>,
    ) -> Result<T, Shed> {
        let _cloned = self.storage.cloned.begin();
        tokio::select! {
            biased;
            shed = self.keep_pace(kept) => Err(shed),
            done = reading => Ok(done),
        }
    }

    async fn keep_pace(&self, kept: impl Fn() -> Option<Usage>) -> Shed {
        let mut pace = Pace::new(Instant::now(), self.total, self.storage.copies().bytes);
        let mut hold = None;
        loop {
            sleep(TICK).await;
            let is_checkpointing = self.storage.space.lock().is_checkpointing;
            let sample = Sample {
                read: self.read.load(Ordering::Relaxed),
                copies: self.storage.copies(),
                kept: kept(),
                is_checkpointing,
            };
            match pace.judge(Instant::now(), sample) {
                Verdict::Shed => return Shed,
                Verdict::HoldWriters => hold = Some(self.storage.holding.begin()),
                Verdict::Go => {
                    if hold.take().is_some() {
                        self.storage.relief.notify_waiters();
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests;
