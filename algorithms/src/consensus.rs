//! Wait-free consensus from read-modify-write primitives.
//!
//! Each process proposes a value. All decide the same one (*agreement*), it is one of the proposals
//! (*validity*), and each decides in a bounded number of its own steps even if the others crash.
//! Reads and writes cannot do this even for two processes. An object decides once, and a proposal
//! is any number below `u64::MAX`.

use crate::error::check_size;
use crate::{Array, Layout, Process, ProcessId, ReadModifyWrite, Result, Variable};

/// Consensus for two processes: announce a proposal, then race for one bit.
///
/// The loser adopts the winner's proposal, which was announced before the race was won. With a
/// third process a loser could not tell who had won, and no other use of test-and-set does better.
///
/// - **Guarantees** agreement, validity and wait-freedom.
/// - **Needs** one test-and-set bit and two atomic single-writer registers.
/// - **Costs** 2 steps for the winner and 3 for the loser.
#[derive(Debug)]
pub struct TestAndSetConsensus<M> {
    process: Process,
    proposals: Array<M, Option<u64>>,
    won: Variable<M, bool>,
}

impl<M: ReadModifyWrite> TestAndSetConsensus<M> {
    /// Builds this process's view. Fails unless there are exactly two processes.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        let process = layout.process();
        check_size(
            "the number of processes that test-and-set serves",
            process.count() as u64,
            2,
            2,
        )?;
        Ok(Self { process, proposals: layout.array()?, won: layout.variable()? })
    }

    /// Proposes a value, and returns the one decided.
    pub async fn decide(self, proposal: u64) -> Result<u64> {
        self.proposals.mine().write(Some(proposal)).await?;
        if !self.won.test_and_set().await? {
            return Ok(proposal);
        }
        let winner = ProcessId::new(1 - self.process.id().index());
        Ok(self.proposals.of(winner)?.read().await?.unwrap_or(proposal))
    }
}

/// Consensus for any number of processes: the first to replace "undecided" decides for all.
///
/// - **Guarantees** agreement, validity and wait-freedom.
/// - **Needs** one compare-and-swap register.
/// - **Costs** 1 step.
#[derive(Debug)]
pub struct CompareAndSwapConsensus<M> {
    decision: Variable<M, Option<u64>>,
}

impl<M: ReadModifyWrite> CompareAndSwapConsensus<M> {
    /// Builds this process's view.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        Ok(Self { decision: layout.variable()? })
    }

    /// Proposes a value, and returns the one decided.
    pub async fn decide(self, proposal: u64) -> Result<u64> {
        let earlier = self.decision.compare_and_swap(None, Some(proposal)).await?;
        Ok(earlier.unwrap_or(proposal))
    }
}
