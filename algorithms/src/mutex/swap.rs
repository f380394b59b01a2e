//! The swap lock.

use super::Lock;
use crate::{Layout, ReadModifyWrite, Result, Spinner, Variable};

/// A lock from swap: there is one `false` in the system, and whoever swaps it out holds the lock.
///
/// - **Guarantees** mutual exclusion and no deadlock, but not freedom from lockout.
/// - **Needs** one swap register.
/// - **Costs** 1 step in and 1 out, without contention.
#[derive(Debug)]
pub struct SwapLock<M> {
    spinner: Spinner<M>,
    taken: Variable<M, bool>,
}

impl<M: ReadModifyWrite> SwapLock<M> {
    /// Builds this process's view.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        Ok(Self { spinner: layout.spinner(), taken: layout.variable()? })
    }
}

impl<M: ReadModifyWrite> Lock for SwapLock<M> {
    async fn acquire(&self) -> Result<()> {
        let attempt = || async {
            let blocked = self.taken.swap(true).await?;
            Ok(!blocked)
        };
        self.spinner.until(attempt).await
    }

    async fn release(&self) -> Result<()> {
        self.taken.write(false).await
    }
}
