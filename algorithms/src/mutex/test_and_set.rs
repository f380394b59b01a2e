//! The test-and-set lock.

use std::sync::Arc;

use super::Lock;
use crate::{Layout, ReadModifyWrite, Result, Variable};

/// The simplest lock: whoever turns one bit from clear to set holds it.
///
/// - **Guarantees** mutual exclusion and no deadlock. A process that only ever tries while the lock
///   is held is locked out for ever.
/// - **Needs** one test-and-set bit.
/// - **Costs** 1 step in and 1 out, without contention.
#[derive(Debug)]
pub struct TestAndSetLock<M> {
    memory: Arc<M>,
    held: Variable<M, bool>,
}

impl<M: ReadModifyWrite> TestAndSetLock<M> {
    /// Builds this process's view.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        Ok(Self { memory: layout.memory(), held: layout.variable()? })
    }
}

impl<M: ReadModifyWrite> Lock for TestAndSetLock<M> {
    async fn acquire(&self) -> Result<()> {
        self.memory.repeat_until(|| async { Ok(!self.held.test_and_set().await?) }).await
    }

    async fn release(&self) -> Result<()> {
        self.held.write(false).await
    }
}
