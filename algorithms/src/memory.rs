//! The two traits that the algorithms are written against.

use crate::spinner::give_way;
use crate::{Result, Spin};

/// Names one register. A [`Layout`](crate::Layout) makes these and a [`Memory`] receives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Location {
    pub(crate) index: u64,
    /// The largest value it holds, which bounds what a safe register may make up.
    pub(crate) max: u64,
    /// Whether load-link is used on it, so that its writes must be counted.
    pub(crate) linked: bool,
}

impl Location {
    /// The register's number, which is below the memory's [capacity](Memory::capacity).
    pub fn index(self) -> u64 {
        self.index
    }
}

/// One process's handle to an array of read/write registers.
///
/// Every register is zero at first, and holds [`width`](Self::width) 64-bit words that are read and
/// written together. All accesses to one register use the same number of words, which is one for
/// everything but the [snapshot](crate::snapshot).
///
/// Unless its module says otherwise, an algorithm keeps its promise only if the registers are
/// atomic, or at least sequentially consistent as a whole. A weaker memory may implement this trait
/// in order to show what breaks. Report failures with [`Error::memory`](crate::Error::memory).
pub trait Memory: Send + Sync {
    /// How many registers there are.
    fn capacity(&self) -> u64;

    /// How many words each register can hold; at least 1.
    fn width(&self) -> usize;

    /// Fills `words` with the first words of a register.
    fn read(&self, at: Location, words: &mut [u64]) -> impl Future<Output = Result<()>> + Send;

    /// Replaces the first words of a register. What becomes of the rest does not matter.
    fn write(&self, at: Location, words: &[u64]) -> impl Future<Output = Result<()>> + Send;

    /// Told of each turn of a [spin loop](crate::Spinner). This is not a step.
    ///
    /// The default yields to other tasks and threads before each retry. A memory may back off here
    /// instead, or fail in order to end a wait. One that wraps another must pass the call on.
    fn spin(&self, point: Spin) -> impl Future<Output = Result<()>> + Send {
        async move {
            if point == Spin::Retry {
                give_way().await;
            }
            Ok(())
        }
    }
}

/// A memory that can also read a one-word register and change it in a single step.
///
/// The primitives differ in *consensus number*, the most processes that can reach wait-free
/// [consensus](crate::consensus) with them: 1 for reads and writes; 2 for test-and-set,
/// fetch-and-add and swap; any number for compare-and-swap and for load-link/store-conditional.
pub trait ReadModifyWrite: Memory {
    /// What a load-link hands to its store-conditional.
    type Link: Send;

    /// Sets the register to 1, and returns whether it was non-zero before.
    fn test_and_set(&self, at: Location) -> impl Future<Output = Result<bool>> + Send;

    /// Adds `amount`, wrapping on overflow, and returns the value before.
    fn fetch_add(&self, at: Location, amount: u64) -> impl Future<Output = Result<u64>> + Send;

    /// Writes `value`, and returns the value before.
    fn swap(&self, at: Location, value: u64) -> impl Future<Output = Result<u64>> + Send;

    /// Writes `new` if the register holds `expected`. Returns the value before in either case.
    fn compare_and_swap(
        &self,
        at: Location,
        expected: u64,
        new: u64,
    ) -> impl Future<Output = Result<u64>> + Send;

    /// Reads the register, and starts watching it for writes.
    fn load_link(&self, at: Location) -> impl Future<Output = Result<(u64, Self::Link)>> + Send;

    /// Tries to write `value`, and returns whether it did.
    ///
    /// It must fail if the register was written since `link` was made, even with the value it
    /// already had. It may also fail because a neighbouring register was.
    fn store_conditional(
        &self,
        at: Location,
        link: Self::Link,
        value: u64,
    ) -> impl Future<Output = Result<bool>> + Send;
}
