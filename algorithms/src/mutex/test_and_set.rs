//! The test-and-set lock.

use super::Lock;
use crate::{Layout, ReadModifyWrite, Result, Spinner, Variable};

/// The simplest lock: whoever turns one bit from clear to set holds it.
///
/// - **Guarantees** mutual exclusion and no deadlock. A process that only ever tries while the lock
///   is held is locked out for ever.
/// - **Needs** one test-and-set bit.
/// - **Costs** 1 step in and 1 out, without contention.
#[derive(Debug)]
pub struct TestAndSetLock<M> {
    spinner: Spinner<M>,
    held: Variable<M, bool>,
}

impl<M: ReadModifyWrite> TestAndSetLock<M> {
    /// Builds this process's view.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        Ok(Self { spinner: layout.spinner(), held: layout.variable()? })
    }
}

impl<M: ReadModifyWrite> Lock for TestAndSetLock<M> {
    async fn acquire(&self) -> Result<()> {
        self.spinner.until(|| async { Ok(!self.held.test_and_set().await?) }).await
    }

    async fn release(&self) -> Result<()> {
        self.held.write(false).await
    }
}
