//! The time and the memory that a check may take.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The clock is read once in this many ticks.
const TICKS_PER_READING: u32 = 64;

/// The most that any one table may take, if it can grow faster than the history does.
const TABLE_BYTES: usize = 256 << 20;

/// A check gave up for lack of time or memory, and has shown nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Exhausted;

/// Fails if a table of `entries` values of type `T` would be too large.
pub(crate) fn afford<T>(entries: usize) -> Result<(), Exhausted> {
    if entries.saturating_mul(size_of::<T>()) <= TABLE_BYTES { Ok(()) } else { Err(Exhausted) }
}

/// A time limit that is cheap enough to consult in an inner loop.
pub(crate) struct Budget {
    start: Instant,
    limit: Duration,
    ticks: Cell<u32>,
}

impl Budget {
    pub fn new(limit: Duration) -> Self {
        Self { start: Instant::now(), limit, ticks: Cell::new(0) }
    }

    /// Accounts for a small piece of work.
    pub fn tick(&self) -> Result<(), Exhausted> {
        let ticks = self.ticks.replace(self.ticks.get().wrapping_add(1));
        if ticks.is_multiple_of(TICKS_PER_READING) && self.is_spent() {
            return Err(Exhausted);
        }
        Ok(())
    }

    pub fn is_spent(&self) -> bool {
        self.remaining().is_zero()
    }

    /// A budget of one of `parts` equal parts of the time that is left.
    pub fn share(&self, parts: usize) -> Self {
        Self::new(self.remaining() / u32::try_from(parts.max(1)).unwrap_or(u32::MAX))
    }

    /// A budget of the time that is left, or of `limit` if that is less.
    pub fn at_most(&self, limit: Duration) -> Self {
        Self::new(self.remaining().min(limit))
    }

    fn remaining(&self) -> Duration {
        self.limit.saturating_sub(self.start.elapsed())
    }
}
