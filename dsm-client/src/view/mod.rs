//! Views: a range of a region as a slice in the program's own memory.
//!
//! Release consistency asks only that a process's writes leave by its next release, and that others' arrive
//! by its next acquire. Between those calls a copy need not change, so it can be plain memory. The calls
//! take `&mut self`, and so no slice is alive while the copy changes.
//!
//! | Module | Job |
//! |---|---|
//! | [`buffer`] | holds the copy |
//! | [`writes`] | knows what has been written, and publishes it |
//! | [`refresh`] | fetches what has changed |
//! | [`guard`] | is the view while it holds a lock |
//! | [`loose`] | is a view for languages that cannot borrow |

mod buffer;
mod guard;
mod loose;
mod refresh;
mod writes;

use std::any::type_name;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Bound, Deref, Range, RangeBounds};
use std::sync::Arc;
use std::time::Duration;

use buffer::Buffer;
use bytemuck::Pod;
use dsm_consistency::log::LockMode;
use dsm_consistency::{Feature, PAGE_SIZE};
pub use guard::ViewGuard;
pub use loose::LooseView;
use refresh::Freshness;
use writes::{Fence, Writes};

use crate::handle::Handle;
use crate::rider::Rider;
use crate::{Barrier, Error, Guard, Result};

/// A range of a region, as a slice of `T` in this program's memory. Made by
/// [`Array::view`](crate::Array::view) and [`Region::view`](crate::Region::view).
///
/// It dereferences to `[T]`, and [`get_mut`](Self::get_mut) lends a part to write to. Others' writes arrive
/// only in [`sync`](Self::sync), [`wait`](Self::wait) and [`acquire`](Self::acquire), which fetch just the
/// pages that have changed. A program with no data race so reads the last write that happens before.
///
/// Each view is a process of its own. Unpublished writes are discarded with it, with a warning.
///
/// ```no_run
/// # async fn run(client: dsm_client::Client) -> Result<(), dsm_client::Error> {
/// let prices = client.array::<f64>("prices").shape([1_000_000]).open_or_create().await?;
/// let mut view = prices.view(..).await?;
/// view.get_mut(..1000)?.fill(1.5);
/// view.sync().await?;
/// println!("{}", view.iter().sum::<f64>());
/// # Ok(()) }
/// ```
pub struct View<T> {
    handle: Arc<Handle>,
    buffer: Buffer,
    writes: Writes,
    freshness: Freshness,
    element: PhantomData<T>,
}

impl<T> fmt::Debug for View<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View")
            .field("region", &self.handle.info.name.as_str())
            .field("bytes", &self.buffer.range())
            .finish_non_exhaustive()
    }
}

impl<T: Pod> Deref for View<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(self.buffer.bytes())
    }
}

/// The indices that some bounds select among `len`, or an error in which `what` names those.
pub(crate) fn indices(
    bounds: impl RangeBounds<usize>,
    len: usize,
    what: impl fmt::Display,
) -> Result<Range<usize>> {
    let start = match bounds.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match bounds.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => len,
    };
    if start > end || end > len {
        return Err(Error::invalid(format!(
            "{start}..{end} is not a range of the {len} {what}; choose one within 0..{len}"
        )));
    }
    Ok(start..end)
}

/// Checks that some bytes of a region can be seen as `[T]`, in memory that is aligned to `max_align`.
pub(crate) fn check_elements<T>(bytes: &Range<u64>, max_align: usize) -> Result<()> {
    let (name, size, align) = (type_name::<T>(), size_of::<T>(), align_of::<T>());
    let problem = if size == 0 || align > max_align {
        format!("an element must have a size, and an alignment of at most {max_align}")
    } else if !bytes.start.is_multiple_of(align as u64) {
        format!("they must start at a multiple of its alignment, {align}")
    } else if !(bytes.end - bytes.start).is_multiple_of(size as u64) {
        format!("their length must be a multiple of its size, {size}")
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!("bytes {bytes:?} cannot be a slice of {name}: {problem}")))
}

impl<T: Pod> View<T> {
    pub(crate) async fn fetch(handle: &Arc<Handle>, bytes: Range<u64>) -> Result<Self> {
        handle.require(Feature::Views)?;
        handle.check_range(&bytes)?;
        check_elements::<T>(&bytes, PAGE_SIZE)?;
        let handle = handle.new_process();
        let mut view = Self {
            buffer: Buffer::zeroed(bytes)?,
            writes: Writes::new(handle.clone()),
            freshness: Freshness::default(),
            element: PhantomData,
            handle,
        };
        view.sync().await.map(|()| view)
    }

    /// Lends some elements to write to. All of them count as written, changed or not, so two processes
    /// must not take the same element between the same synchronizations. They may share a page.
    pub fn get_mut(&mut self, range: impl RangeBounds<usize>) -> Result<&mut [T]> {
        self.lend(range, Fence::None)
    }

    /// Publishes the view's writes, and brings in all that others have published.
    ///
    /// Up to 64 MiB are published as one, and more in pieces. If the future is dropped, the writes that have
    /// left go on, and the next call reports their failure.
    ///
    /// After [`Error::OutcomeUnknown`], the writes whose fate is unknown are not published again, and the
    /// next synchronization reads those elements afresh. All others are kept for the next attempt.
    pub async fn sync(&mut self) -> Result<()> {
        self.handle.check_usable()?;
        // The reply to a publication shows how far the log has come, just as catching up does.
        if self.writes.publish(&self.buffer).await? {
            return self.refresh().await.map_err(|it| it.after("the view's writes were published"));
        }
        self.handle.catch_up().await?;
        self.refresh().await
    }

    /// Publishes the view's writes as [`sync`](Self::sync) does, waits until every party has arrived at a
    /// barrier, and brings in their writes. It fails as [`Barrier::wait`] does, and may be dropped likewise.
    ///
    /// The barrier may be of any region. Another view needs a `sync` before the barrier to publish its
    /// writes, and one after it to fetch the others'.
    pub async fn wait(&mut self, barrier: &Barrier) -> Result<()> {
        self.wait_timeout(barrier, Duration::MAX).await
    }

    /// As [`wait`](Self::wait), but breaks the barrier if the others have not arrived `within` the given time.
    pub async fn wait_timeout(&mut self, barrier: &Barrier, within: Duration) -> Result<()> {
        let can_ride = barrier.can_carry_for(&self.handle);
        let rider = self.prepare_arrival(can_ride).await.map_err(|error| barrier.give_up(error))?;
        let met = barrier.meet(within, rider).await;
        let published = self.writes.settle().await;
        let round = met?;
        let refresh = async {
            published?;
            if !can_ride {
                self.handle.catch_up().await?;
            }
            self.refresh().await
        };
        refresh.await.map_err(|error| barrier.give_up(error.after("the barrier was passed")))?;
        barrier.mark_passed(round);
        Ok(())
    }

    /// Publishes the view's writes as [`sync`](Self::sync) does, acquires one of the region's locks
    /// exclusively, and brings in all that its earlier holders published. The publication stands even if
    /// the rest of the call fails.
    pub async fn acquire(&mut self, lock: &str) -> Result<ViewGuard<'_, T>> {
        self.hold(lock, LockMode::Exclusive, None).await?.ok_or_else(Error::unexpected)
    }

    /// As [`acquire`](Self::acquire), together with any other shared holders. The guard cannot write.
    pub async fn acquire_shared(&mut self, lock: &str) -> Result<ViewGuard<'_, T>> {
        self.hold(lock, LockMode::Shared, None).await?.ok_or_else(Error::unexpected)
    }

    /// As [`acquire`](Self::acquire), but returns `None` if the lock is not granted `within` the given time.
    pub async fn try_acquire(
        &mut self,
        lock: &str,
        within: Duration,
    ) -> Result<Option<ViewGuard<'_, T>>> {
        self.hold(lock, LockMode::Exclusive, Some(within)).await
    }

    async fn hold(
        &mut self,
        lock: &str,
        mode: LockMode,
        within: Option<Duration>,
    ) -> Result<Option<ViewGuard<'_, T>>> {
        let guard = self.lock(lock, mode, within).await?;
        Ok(guard.map(|guard| ViewGuard::new(self, guard)))
    }

    /// The earlier writes are published first. So all that are unpublished under a guard were made under
    /// it, and can be discarded with it.
    async fn lock(
        &mut self,
        lock: &str,
        mode: LockMode,
        within: Option<Duration>,
    ) -> Result<Option<Guard>> {
        self.handle.check_usable()?;
        self.writes.publish(&self.buffer).await?;
        let Some(guard) = Guard::acquire(&self.handle, lock, mode, within).await? else {
            return Ok(None);
        };
        self.refresh().await?;
        // If the lock was lost during the refresh, the view may have some of its next holder's writes.
        guard.check_held()?;
        Ok(Some(guard))
    }

    /// Publishes whatever cannot ride with the arrival at a barrier, and returns the rest.
    async fn prepare_arrival(&mut self, can_ride: bool) -> Result<Rider> {
        self.handle.check_usable()?;
        if can_ride {
            self.writes.publish_surplus(&self.buffer).await?;
        } else {
            self.writes.publish(&self.buffer).await?;
        }
        Ok(self.writes.rider(&self.buffer, Fence::None))
    }

    fn lend(&mut self, range: impl RangeBounds<usize>, fence: Fence) -> Result<&mut [T]> {
        self.handle.check_usable()?;
        let Range { start, end } =
            indices(range, self.len(), "elements of the view, which count from its own start")?;
        let offset = |index| self.buffer.range().start + (index * size_of::<T>()) as u64;
        let bytes = offset(start)..offset(end);
        self.handle.check_past_header(bytes.start)?;
        self.writes.declare(bytes.clone(), fence)?;
        Ok(bytemuck::cast_slice_mut(self.buffer.get_mut(bytes)))
    }

    fn lend_under(&mut self, guard: &Guard, range: impl RangeBounds<usize>) -> Result<&mut [T]> {
        guard.check_writable()?;
        let elements = self.lend(range, Fence::Lock)?;
        guard.mark_changed();
        Ok(elements)
    }

    async fn refresh(&mut self) -> Result<()> {
        self.freshness.refresh(&self.handle, &mut self.buffer, self.writes.doubtful()).await?;
        self.writes.handle_refreshed();
        Ok(())
    }
}
