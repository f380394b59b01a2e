//! What a run of the load driver found.

use std::ops::Range;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use crate::Access;

/// The latencies of some operations, to three significant digits.
#[derive(Clone, Debug)]
pub struct Latencies(Histogram<u64>);

impl Latencies {
    fn new() -> Self {
        const DAY: u64 = 24 * 3600 * 1_000_000_000;
        Self(Histogram::new_with_max(DAY, 3).expect("these bounds are valid"))
    }

    /// How many operations there were.
    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// The time within which this percentage of them ended, or zero if there were none.
    pub fn percentile(&self, percent: f64) -> Duration {
        Duration::from_nanos(self.0.value_at_percentile(percent))
    }
}

/// The operations of a run that failed.
#[derive(Clone, Debug)]
pub struct Failures<E> {
    /// How many did.
    pub count: u64,
    /// Why the first did.
    pub first: E,
}

/// The result of [`Load::run`](crate::Load::run).
#[derive(Clone, Debug)]
#[must_use = "it holds the failures of the run"]
pub struct Measurement<E> {
    /// The reads that succeeded.
    pub reads: Latencies,
    /// The writes that succeeded.
    pub writes: Latencies,
    /// The operations that failed, in the warm-up too.
    pub failures: Option<Failures<E>>,
    /// In an open loop, the operations that were still waiting for a worker a second after the end.
    pub unsent: u64,
    /// From the end of the warm-up until the last worker had finished.
    pub elapsed: Duration,
    /// The longest part of that time in which no operation succeeded.
    pub longest_pause: Duration,
    start: Instant,
    last_success: Instant,
}

impl<E> Measurement<E> {
    pub(super) fn new(start: Instant) -> Self {
        Self {
            reads: Latencies::new(),
            writes: Latencies::new(),
            failures: None,
            unsent: 0,
            elapsed: Duration::ZERO,
            longest_pause: Duration::ZERO,
            start,
            last_success: start,
        }
    }

    pub(super) fn add(&mut self, access: Access, span: Range<Instant>) {
        let Latencies(histogram) = match access {
            Access::Read => &mut self.reads,
            Access::Write => &mut self.writes,
        };
        histogram.saturating_record((span.end - span.start).as_nanos() as u64);
        self.end_pause(span.end);
    }

    pub(super) fn fail(&mut self, error: E) {
        self.failures.get_or_insert(Failures { count: 0, first: error }).count += 1;
    }

    pub(super) fn close(&mut self, end: Instant, unsent: u64) {
        (self.elapsed, self.unsent) = (end - self.start, unsent);
        self.end_pause(end);
    }

    fn end_pause(&mut self, now: Instant) {
        self.longest_pause = self.longest_pause.max(now - self.last_success);
        self.last_success = now;
    }

    /// Successful operations a second.
    pub fn rate(&self) -> f64 {
        (self.reads.count() + self.writes.count()) as f64 / self.elapsed.as_secs_f64()
    }
}
