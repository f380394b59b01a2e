//! Noticing that the process has forked.
//!
//! A child has a copy of the client's memory, and none of its threads. Nothing keeps its cache current
//! or runs its calls, and a lock that another thread held at the fork stays locked. So in a child, an
//! inherited client refuses every call, takes no lock, and is leaked instead of dropped.

use dsm_platform::fork;

use crate::{Error, Result};

/// The process in which something was made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin(u32);

impl Origin {
    pub(crate) fn here() -> Self {
        fork::start_counting();
        Self(fork::count())
    }

    /// Whether this process is a fork of that one.
    #[inline(always)]
    pub(crate) fn is_inherited(self) -> bool {
        self.0 != fork::count()
    }

    pub(crate) fn check(self) -> Result<()> {
        if self.is_inherited() { Err(Error::forked()) } else { Ok(()) }
    }
}
