//! The seam through which nodes and clients read the time.
//!
//! It is an enum and not a trait, because every cache hit under a lease reads it. Sleeping goes
//! through tokio, whose timers a simulation already controls.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use dsm_consistency::Moment;

/// Tells the time.
#[derive(Clone, Debug)]
pub enum Clock {
    /// This machine's.
    Real,
    /// One that a simulation or a test moves.
    Manual(Arc<ManualClock>),
}

impl Clock {
    /// A time that never goes back and never stands still, even while the machine sleeps. Leases
    /// depend on it. Only a hypervisor can stop it, by pausing a virtual machine.
    #[inline(always)]
    pub fn now(&self) -> Moment {
        match self {
            Self::Real => Moment(dsm_platform::clock::nanoseconds()),
            Self::Manual(clock) => clock.now(),
        }
    }

    /// The time since 1970. It may jump, and no guarantee depends on it.
    pub fn wall(&self) -> Duration {
        match self {
            Self::Real => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            Self::Manual(clock) => clock.epoch + clock.elapsed(),
        }
    }
}

/// A clock that moves only when it is told to.
#[derive(Debug, Default)]
pub struct ManualClock {
    boot: Moment,
    epoch: Duration,
    /// In nanoseconds.
    elapsed: AtomicU64,
}

impl ManualClock {
    /// One at which [`Clock::now`] starts at `boot`, and [`Clock::wall`] at `epoch`.
    pub fn new(boot: Moment, epoch: Duration) -> Self {
        Self { boot, epoch, elapsed: AtomicU64::new(0) }
    }

    /// Moves it on.
    pub fn advance(&self, by: Duration) {
        self.elapsed.fetch_add(by.as_nanos() as u64, Ordering::Relaxed);
    }

    /// How far it has been moved.
    pub fn elapsed(&self) -> Duration {
        Duration::from_nanos(self.elapsed.load(Ordering::Relaxed))
    }

    /// What it says.
    #[cold]
    pub fn now(&self) -> Moment {
        self.boot + self.elapsed()
    }
}
