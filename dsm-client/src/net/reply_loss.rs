//! A switch for users' tests, which loses the reply to a client's next change.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Error, Result};

#[derive(Debug, Default)]
pub(crate) struct ReplyLoss(AtomicBool);

impl ReplyLoss {
    pub(crate) fn arm(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_armed(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Follows each change that has taken effect. Once after each arming, it fails as a timeout would.
    pub(crate) fn check(&self) -> Result<()> {
        let is_lost = self.is_armed() && self.0.swap(false, Ordering::Relaxed);
        if is_lost { Err(Error::unanswered(true, "a test has lost the reply")) } else { Ok(()) }
    }
}
