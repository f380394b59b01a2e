//! The test-and-set lock with bounded waiting.

use super::Lock;
use crate::{Array, Layout, Process, ReadModifyWrite, Result, Spinner, Variable};

/// A fair test-and-set lock: the holder hands it to the next waiter round the circle of ids, and
/// clears the bit only if it finds none.
///
/// - **Guarantees** mutual exclusion and no lockout. A waiter is overtaken at most n − 1 times.
/// - **Needs** one test-and-set bit and n atomic multi-writer bits.
/// - **Costs** 4 steps in, without contention, and at most n out.
#[derive(Debug)]
pub struct BoundedWaitingLock<M> {
    spinner: Spinner<M>,
    process: Process,
    /// Stays set while the lock passes from hand to hand.
    held: Variable<M, bool>,
    waiting: Array<M, bool>,
}

impl<M: ReadModifyWrite> BoundedWaitingLock<M> {
    /// Builds this process's view.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        Ok(Self {
            spinner: layout.spinner(),
            process: layout.process(),
            held: layout.variable()?,
            waiting: layout.array()?,
        })
    }
}

impl<M: ReadModifyWrite> Lock for BoundedWaitingLock<M> {
    async fn acquire(&self) -> Result<()> {
        let waiting = self.waiting.mine();
        waiting.write(true).await?;
        let handed_over_or_free =
            || async { Ok(!waiting.read().await? || !self.held.test_and_set().await?) };
        self.spinner.until(handed_over_or_free).await?;
        waiting.write(false).await
    }

    async fn release(&self) -> Result<()> {
        for next in self.process.others() {
            let waiting = self.waiting.of(next)?;
            if waiting.read().await? {
                return waiting.write(false).await;
            }
        }
        self.held.write(false).await
    }
}
