//! A view while it holds a lock.

use std::fmt;
use std::ops::{Deref, RangeBounds};

use bytemuck::Pod;

use super::{Fence, View};
use crate::{Guard, Result};

/// A [`View`] that holds a lock. It dereferences to `[T]` too.
///
/// Its writes are *fenced*: [`release`](Self::release) publishes all of them, or none if the lock has been
/// lost. If it is dropped, the lock is freed and they are discarded. The view goes on showing discarded
/// writes, and refuses new ones in their place, until it next synchronizes.
#[must_use = "dropping a guard frees its lock and discards its writes; call `release`"]
pub struct ViewGuard<'a, T> {
    view: Locked<'a, T>,
    guard: Guard,
}

/// A view whose unpublished writes are discarded when this is dropped.
struct Locked<'a, T>(&'a mut View<T>);

impl<T> Drop for Locked<'_, T> {
    fn drop(&mut self) {
        self.0.writes.discard();
    }
}

impl<T> fmt::Debug for ViewGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ViewGuard").field("view", self.view.0).field("guard", &self.guard).finish()
    }
}

impl<T: Pod> Deref for ViewGuard<'_, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        self.view.0
    }
}

impl<'a, T: Pod> ViewGuard<'a, T> {
    pub(super) fn new(view: &'a mut View<T>, guard: Guard) -> Self {
        Self { view: Locked(view), guard }
    }

    /// As [`View::get_mut`]. The lock must be held exclusively, and one release takes up to 64 MiB.
    pub fn get_mut(&mut self, range: impl RangeBounds<usize>) -> Result<&mut [T]> {
        self.view.0.lend_under(&self.guard, range)
    }

    /// See [`Guard::token`].
    pub fn token(&self) -> u64 {
        self.guard.token()
    }

    /// See [`Guard::is_lost`].
    pub fn is_lost(&self) -> bool {
        self.guard.is_lost()
    }

    /// See [`Guard::lost`].
    pub fn lost(&self) -> impl Future<Output = ()> + Send + use<T> {
        self.guard.lost()
    }

    /// Publishes the writes as one, and frees the lock. It fails as [`Guard::release`] does.
    pub async fn release(self) -> Result<()> {
        let Self { view, guard } = self;
        let rider = view.0.writes.rider(&view.0.buffer, Fence::Lock);
        let released = guard.release_with(rider, None).await;
        let published = view.0.writes.settle().await;
        released.and(published)
    }
}
