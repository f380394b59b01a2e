//! A machine's own idea of the time.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::Moment;
use dsm_wire::{Clock, ManualClock};

use crate::chance::Chance;

/// Clock rates, in thousandths of the true one. The ends are 5% apart, which is the stated bound.
const RATES: [u64; 5] = [980, 980, 1000, 1029, 1029];

#[derive(Debug)]
pub(super) struct Quartz {
    rate: u64,
    face: Arc<ManualClock>,
}

impl Quartz {
    pub(super) fn new(drifts: bool, chance: &Chance) -> Self {
        let skew = if drifts { chance.millis(0..5000) } else { Duration::ZERO };
        let rate = if drifts { chance.pick(&RATES) } else { 1000 };
        let boot = Moment(0) + chance.millis(1000..1_000_000);
        let epoch = Duration::from_secs(1_800_000_000) + skew;
        Self { rate, face: Arc::new(ManualClock::new(boot, epoch)) }
    }

    pub(super) fn clock(&self) -> Clock {
        Clock::Manual(self.face.clone())
    }

    /// Moves on to a true time, and returns how much time this clock takes to have passed.
    pub(super) fn advance_to(&self, now: Duration) -> Duration {
        let counted = Duration::from_nanos(now.as_nanos() as u64 * self.rate / 1000);
        let passed = counted - self.face.elapsed();
        self.face.advance(passed);
        passed
    }
}
