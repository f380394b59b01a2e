//! The collect that reads every register.

use super::Collect;
use crate::{Array, Layout, Memory, Process, ProcessId, Result};

/// One register for each process, and a collect that reads them all.
///
/// - **Guarantees** valid, wait-free collects.
/// - **Needs** n single-writer registers; regular ones will do.
/// - **Costs** 1 step to store, and n to collect however few have stored.
#[derive(Debug)]
pub struct SimpleCollect<M> {
    process: Process,
    values: Array<M, Option<u64>>,
}

impl<M: Memory> SimpleCollect<M> {
    /// Builds this process's view.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        Ok(Self { process: layout.process(), values: layout.array()? })
    }

    pub(super) async fn value_of(&self, id: ProcessId) -> Result<Option<u64>> {
        self.values.of(id)?.read().await
    }
}

impl<M: Memory> Collect for SimpleCollect<M> {
    async fn store(&mut self, value: u64) -> Result<()> {
        self.values.mine().write(Some(value)).await
    }

    async fn collect(&self) -> Result<Vec<Option<u64>>> {
        let mut view = Vec::with_capacity(self.process.count());
        for id in self.process.all() {
            view.push(self.value_of(id).await?);
        }
        Ok(view)
    }
}
