//! Peterson's lock for two processes.

use super::Lock;
use crate::error::check_size;
use crate::{Layout, Memory, Result, Spinner, Variable};

/// A lock for two from reads and writes: say that you want it, give the other priority, and wait
/// until you have priority or the other is not interested.
///
/// If both want it, the one that gave way last waits. Each side writes and then reads what the
/// other wrote, so on a memory where both reads can miss both writes, such as PRAM, both get in.
///
/// - **Guarantees** mutual exclusion and no lockout. A waiter is overtaken at most once.
/// - **Needs** three atomic bits, one of them written by both processes.
/// - **Costs** 4 steps in and 1 out, without contention.
#[derive(Debug)]
pub struct Peterson<M> {
    spinner: Spinner<M>,
    side: bool,
    i_want: Variable<M, bool>,
    other_wants: Variable<M, bool>,
    /// The side that goes first if both want to.
    priority: Variable<M, bool>,
}

impl<M: Memory> Peterson<M> {
    pub(super) const REGISTERS: u64 = 3;

    /// Builds this process's view. Fails unless there are exactly two processes.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        let process = layout.process();
        check_size("the number of processes in Peterson's lock", process.count() as u64, 2, 2)?;
        Self::for_side(layout, process.id().index() == 1)
    }

    pub(super) fn for_side(layout: &mut Layout<M>, side: bool) -> Result<Self> {
        let (first, second) = (layout.variable()?, layout.variable()?);
        let (i_want, other_wants) = if side { (second, first) } else { (first, second) };
        let priority = layout.variable()?;
        Ok(Self { spinner: layout.spinner(), side, i_want, other_wants, priority })
    }
}

impl<M: Memory> Lock for Peterson<M> {
    async fn acquire(&self) -> Result<()> {
        self.i_want.write(true).await?;
        self.priority.write(!self.side).await?;
        let may_enter = || async {
            Ok(self.priority.read().await? == self.side || !self.other_wants.read().await?)
        };
        self.spinner.until(may_enter).await
    }

    async fn release(&self) -> Result<()> {
        self.i_want.write(false).await
    }
}
