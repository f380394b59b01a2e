//! The seeded source of every choice in a run.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dsm_wire::Entropy;
use parking_lot::Mutex;
use rand::distr::uniform::SampleUniform;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// A stream of random choices. Clones draw from the same stream.
#[derive(Clone, Debug)]
pub(crate) struct Chance(Arc<Mutex<Xoshiro256PlusPlus>>);

impl Chance {
    pub(crate) fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed))))
    }

    /// A stream of its own, so that one part's draws do not shift another's.
    pub(crate) fn fork(&self) -> Self {
        Self::new(self.draw())
    }

    pub(crate) fn within<T: SampleUniform + PartialOrd>(&self, range: Range<T>) -> T {
        self.0.lock().random_range(range)
    }

    /// True this many times in a hundred.
    pub(crate) fn percent(&self, percent: u32) -> bool {
        self.within(0..100) < percent
    }

    pub(crate) fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.within(0..choices.len())].clone()
    }

    pub(crate) fn millis(&self, range: Range<u64>) -> Duration {
        Duration::from_millis(self.within(range))
    }
}

impl Entropy for Chance {
    fn draw(&self) -> u64 {
        self.0.lock().random()
    }
}
