//! A machine's own idea of the time.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dsm_consistency::Moment;
use dsm_wire::Clock;

use crate::chance::Chance;

/// Clock rates, in thousandths of the true one. The ends are 5% apart, which is the stated bound.
const RATES: [u64; 5] = [980, 980, 1000, 1029, 1029];

#[derive(Debug)]
pub(super) struct Quartz {
    rate: u64,
    /// What `now` and `wall` said when the world began.
    boot: Duration,
    epoch: Duration,
    /// The nanoseconds that this clock has counted since.
    counted: AtomicU64,
}

impl Quartz {
    pub(super) fn new(drifts: bool, chance: &Chance) -> Self {
        let skew = if drifts { chance.millis(0..5000) } else { Duration::ZERO };
        Self {
            rate: if drifts { chance.pick(&RATES) } else { 1000 },
            boot: chance.millis(1000..1_000_000),
            epoch: Duration::from_secs(1_800_000_000) + skew,
            counted: AtomicU64::new(0),
        }
    }

    /// Moves on to a true time, and returns how much time this clock takes to have passed.
    pub(super) fn advance_to(&self, now: Duration) -> Duration {
        let counted = now.as_nanos() as u64 * self.rate / 1000;
        Duration::from_nanos(counted - self.counted.swap(counted, Ordering::Relaxed))
    }

    fn counted(&self) -> Duration {
        Duration::from_nanos(self.counted.load(Ordering::Relaxed))
    }
}

impl Clock for Quartz {
    fn now(&self) -> Moment {
        Moment(0) + (self.boot + self.counted())
    }

    fn wall(&self) -> Duration {
        self.epoch + self.counted()
    }
}
