//! The schedule of an open loop.
//!
//! tokio's timer ticks once a millisecond, and an operation that it started late would be charged
//! for the delay, which can be longer than the operation. So the schedule has a finer timer.

use std::cell::Cell;
use std::io;
use std::num::NonZeroU32;
use std::ops::Range;
use std::time::{Duration, Instant};

use dsm_platform::ticker::Ticker;
use tokio::sync::Semaphore;

/// At rates above one operation in this time, each tick lets several go.
const SHORTEST_TICK: Duration = Duration::from_micros(20);
/// How long past the end a backlog is still worked off.
const GRACE: Duration = Duration::from_secs(1);

pub(super) struct Pacer {
    span: Range<Instant>,
    /// The nanoseconds between two operations.
    period: u64,
    total: u64,
    timer: Ticker,
    /// A permit for each operation that is due and not taken. Closed when no more may be taken.
    due: Semaphore,
    taken: Cell<u64>,
}

impl Pacer {
    pub(super) fn new(end: Instant, rate: NonZeroU32) -> io::Result<Self> {
        let period = (Duration::from_secs(1) / rate.get()).max(Duration::from_nanos(1));
        // The schedule starts just before the timer does, so that each tick finds its operation due.
        let span = Instant::now()..end;
        let timer = Ticker::start(period.max(SHORTEST_TICK))?;
        let total = (span.end - span.start).as_nanos().div_ceil(period.as_nanos()).max(1) as u64;
        let period = period.as_nanos() as u64;
        Ok(Self { span, period, total, timer, due: Semaphore::new(0), taken: Cell::new(0) })
    }

    /// Lets each operation go when it is due, and returns after the last.
    pub(super) async fn tick(&self) -> io::Result<()> {
        let mut released = 0;
        loop {
            let due = self.total.min(self.span.start.elapsed().as_nanos() as u64 / self.period + 1);
            self.due.add_permits((due - released) as usize);
            released = due;
            if released == self.total {
                return Ok(());
            }
            // A timer that is always ready must not keep the workers from their turn.
            tokio::task::coop::consume_budget().await;
            self.timer.tick().await?;
        }
    }

    /// Waits for an operation to fall due, and returns when it did. `None` ends the run.
    pub(super) async fn next(&self, now: Instant) -> Option<Instant> {
        if now > self.span.end + GRACE {
            self.due.close();
        }
        self.due.acquire().await.ok()?.forget();
        let index = self.taken.replace(self.taken.get() + 1);
        if index + 1 == self.total {
            self.due.close();
        }
        Some(self.span.start + Duration::from_nanos(index * self.period))
    }

    /// The operations that no worker has taken.
    pub(super) fn unsent(&self) -> u64 {
        self.total - self.taken.get()
    }
}
