//! The splitter, plain and randomized.

use crate::random::Random;
use crate::{Layout, Memory, ProcessId, Result, Variable};

/// How a process leaves a [`Splitter`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// It has won the splitter.
    Stop,
    /// It got through the door, but another process arrived after it.
    Left,
    /// It found the door shut.
    Right,
}

/// Breaks up a crowd: the k processes that enter cannot all go left, and cannot all go right.
///
/// The first to look finds the door open, so it does not go right. The last to sign in sees its own
/// name, so it does not go left. Two cannot stop, because the earlier one shut the door before the
/// later one signed in. When several enter, it may be that none stops.
///
/// - **Guarantees** that at most one stops, at most k − 1 go left and at most k − 1 go right. So a
///   process that is alone stops. It is wait-free.
/// - **Needs** two atomic multi-writer registers.
/// - **Costs** at most 4 steps.
#[derive(Debug)]
pub struct Splitter<M> {
    me: ProcessId,
    arrived: Variable<M, Option<ProcessId>>,
    shut: Variable<M, bool>,
    /// Where a randomized splitter sends this process if it does not stop.
    coin: Option<Direction>,
}

impl<M: Memory> Splitter<M> {
    pub(super) const REGISTERS: u64 = 2;

    /// Builds this process's view.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        let me = layout.process().id();
        Ok(Self { me, arrived: layout.variable()?, shut: layout.variable()?, coin: None })
    }

    /// A splitter in which each process that does not stop tosses a coin for left or right.
    ///
    /// At most one stops, and one that is alone does, but all may go the same way. In return the
    /// crowd is halved on average. The coin is drawn from `seed`, the process's id and the
    /// splitter's place in memory, so one seed can serve them all.
    pub fn randomized(layout: &mut Layout<M>, seed: u64) -> Result<Self> {
        let seed = Random::stream(seed, layout.used()).up_to(u64::MAX);
        let heads = Random::stream(seed, layout.process().id().index() as u64).up_to(1) == 1;
        let coin = Some(if heads { Direction::Left } else { Direction::Right });
        Ok(Self { coin, ..Self::new(layout)? })
    }

    /// Passes through. A process does this once.
    pub async fn enter(self) -> Result<Direction> {
        self.arrived.write(Some(self.me)).await?;
        if self.shut.read().await? {
            return Ok(self.coin.unwrap_or(Direction::Right));
        }
        self.shut.write(true).await?;
        if self.arrived.read().await? == Some(self.me) {
            Ok(Direction::Stop)
        } else {
            Ok(self.coin.unwrap_or(Direction::Left))
        }
    }
}
