//! A view whose guard does not borrow it.

use std::ops::Range;
use std::time::Duration;

use dsm_consistency::log::LockMode;

use super::{View, ViewGuard};
use crate::{Guard, Result};

/// The caller keeps the rule that a [`ViewGuard`] keeps by its borrow. From an [`acquire`](Self::acquire)
/// until a [`release`](Self::release) or a [`discard`](Self::discard), it must publish in no other way.
#[derive(Debug)]
pub struct LooseView(pub View<u8>);

impl LooseView {
    /// As [`View::try_acquire`], or with no limit as [`View::acquire`].
    pub async fn acquire(
        &mut self,
        lock: &str,
        is_shared: bool,
        within: Option<Duration>,
    ) -> Result<Option<Guard>> {
        let mode = if is_shared { LockMode::Shared } else { LockMode::Exclusive };
        self.0.lock(lock, mode, within).await
    }

    /// As [`ViewGuard::get_mut`].
    pub fn get_mut_under(&mut self, guard: &Guard, range: Range<usize>) -> Result<&mut [u8]> {
        self.0.lend_under(guard, range)
    }

    /// As [`ViewGuard::release`].
    pub async fn release(&mut self, guard: Guard) -> Result<()> {
        ViewGuard::new(&mut self.0, guard).release().await
    }

    /// As [`View::sync`], and brings nothing in.
    pub async fn publish(&mut self) -> Result<()> {
        let View { handle, writes, buffer, .. } = &mut self.0;
        handle.check_usable()?;
        writes.publish(buffer).await.map(drop)
    }

    /// Gives up the unpublished writes. The next synchronization reads those bytes again.
    pub fn discard(&mut self) {
        self.0.writes.discard();
    }
}
