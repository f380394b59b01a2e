//! Holding a lock.

mod buffer;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use buffer::GuardBuffer;
use bytemuck::Pod;
use bytes::Bytes;
use dsm_consistency::log::{LockMode, Operation, Outcome};
use dsm_consistency::{Diff, Feature, Name, Refusal, Sequence};
use futures::TryFutureExt;

use crate::aligned::{ALIGNMENT, AlignedBytes};
use crate::engine::log::HeldLock;
use crate::entry_copies::EntryCopy;
use crate::handle::Handle;
use crate::net::{Deadline, StreamClass};
use crate::process::{GuardId, Intent};
use crate::rider::Rider;
use crate::view::check_elements;
use crate::{Error, Result};

/// A lock that is held, and the way to write under it.
///
/// Writes through a guard are *fenced*: the cluster refuses them once the lock has passed to someone
/// else, however long this process was paused. What else a guard promises depends on the model:
///
/// | Model | A write | A guard that is dropped |
/// |---|---|---|
/// | `linearizable`, `sequential` | goes out at once, and stands whatever happens next | frees the lock, and undoes nothing |
/// | `weak`, `release`, `lazy-release`, `entry` | is kept until [`release`](Self::release) publishes all or none | frees the lock, and discards its writes with a warning |
#[must_use = "dropping a guard frees its lock; call `release`, which on most models is what publishes its writes"]
pub struct Guard {
    buffer: Arc<GuardBuffer>,
    held: HeldLock,
    mode: LockMode,
    /// On an `entry` region, the bound bytes once they have been written to.
    edited: Option<AlignedBytes>,
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard")
            .field("region", &self.buffer.handle.info.name.as_str())
            .field("lock", &self.buffer.lock.as_str())
            .field("mode", &self.mode)
            .field("token", &self.token())
            .finish_non_exhaustive()
    }
}

impl Guard {
    pub(crate) async fn acquire(
        handle: &Arc<Handle>,
        lock: &str,
        mode: LockMode,
        within: Option<Duration>,
    ) -> Result<Option<Self>> {
        handle.require(Feature::Locks)?;
        let lock: Name = lock.parse().map_err(Error::invalid)?;
        let acquire = handle.call(|handle| async move {
            let deadline = handle.deadline();
            let grant_deadline = within.map(Deadline::after);
            handle.settle(deadline).await?;
            let locks = handle.log().locks();
            let held = locks.acquire(&handle.info, &lock, mode, grant_deadline, deadline).await?;
            let Some(held) = held else { return Ok(None) };
            let id = GuardId { epoch: held.epoch, token: held.token };
            Ok(Some(Self { buffer: GuardBuffer::new(handle, lock, id), held, mode, edited: None }))
        });
        acquire.await
    }

    /// The fencing token, which is higher than that of every earlier grant in a region of this name, or in the
    /// same [group](crate::RegionInfo::group).
    ///
    /// Pass it to any outside resource that the lock protects, and have that refuse a token lower
    /// than the highest it has seen. Only that makes the lock safe against a paused holder.
    pub fn token(&self) -> u64 {
        self.held.token.0
    }

    /// On an `entry` region, the bytes that are bound to the lock, if any are.
    pub fn bound(&self) -> Option<Range<u64>> {
        Some(self.held.copy.range.clone()).filter(|range| !range.is_empty())
    }

    /// Whether the lock must be taken for lost. Once true, it stays true.
    pub fn is_lost(&self) -> bool {
        self.buffer.handle.is_over(self.held.claim.session(), self.held.epoch)
    }

    /// Resolves when the lock must be taken for lost, which is before anyone else is granted it.
    ///
    /// It also resolves when the client hears that the region was deleted. By then someone may hold
    /// the lock of a new region with the same name, and only their [tokens](Self::token) order the two.
    ///
    /// The future does not borrow the guard, so it can be raced against work that uses the guard.
    pub fn lost(&self) -> impl Future<Output = ()> + Send + use<> {
        self.buffer.handle.end_of(&self.held.claim, self.held.epoch)
    }

    pub(crate) fn loss_probe(&self) -> impl Fn() -> bool + Send + Sync + use<> {
        let handle = self.buffer.handle.clone();
        let session = self.held.claim.session().clone();
        let epoch = self.held.epoch;
        move || handle.is_over(&session, epoch)
    }

    /// Frees the lock, and discards the guard's writes without a warning.
    pub(crate) fn give_up(self) {
        self.buffer.set_changed(false);
    }

    /// Notes that the program has changed something that only a release will publish.
    pub(crate) fn mark_changed(&self) {
        self.buffer.set_changed(true);
    }

    pub(crate) fn check_held(&self) -> Result<()> {
        self.buffer.handle.origin.check()?;
        if self.is_lost() { Err(self.buffer.lost()) } else { Ok(()) }
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.mode == LockMode::Shared {
            return Err(Error::refused(Refusal::SharedLock { lock: self.buffer.lock.clone() }));
        }
        self.check_held()
    }

    /// The bytes that are bound to an `entry` lock, with this guard's writes.
    fn copy(&self) -> &[u8] {
        self.edited.as_ref().unwrap_or(&self.held.copy.bytes)
    }

    fn copy_mut(&mut self) -> &mut [u8] {
        self.mark_changed();
        self.edited.get_or_insert_with(|| AlignedBytes::clone(&self.held.copy.bytes))
    }

    fn check_slice<T>(&self) -> Result<()> {
        self.check_held()?;
        self.buffer.handle.require(Feature::Bindings)?;
        let bound = self.bound().ok_or_else(|| {
            let lock = &self.buffer.lock;
            Error::invalid(format!("lock {lock} has no bytes; `bind` some, and acquire it again"))
        })?;
        check_elements::<T>(&bound, ALIGNMENT)
    }

    /// On an `entry` region, lends all the [bound](Self::bound) bytes as a slice. They must start at a
    /// multiple of the alignment of `T`, and hold whole elements.
    pub fn slice<T: Pod>(&self) -> Result<&[T]> {
        self.check_slice::<T>().map(|()| bytemuck::cast_slice(self.copy()))
    }

    /// As [`slice`](Self::slice), to write to. The release publishes what has changed.
    pub fn slice_mut<T: Pod>(&mut self) -> Result<&mut [T]> {
        self.check_writable()?;
        self.check_slice::<T>()?;
        Ok(bytemuck::cast_slice_mut(self.copy_mut()))
    }

    /// Where an access lies in the copy of an `entry` lock's bytes; `None` on other models.
    fn in_copy(&self, offset: u64, len: usize) -> Result<Option<Range<usize>>> {
        let handle = &self.buffer.handle;
        let bound = &self.held.copy.range;
        let range = handle.info.check_access(offset, len as u64).map_err(Error::refused)?;
        if !handle.offers(Feature::Bindings) {
            return Ok(None);
        }
        if range.start < bound.start || range.end > bound.end {
            return Err(Error::refused(Refusal::NotBound {
                lock: self.buffer.lock.clone(),
                range,
            }));
        }
        Ok(Some((range.start - bound.start) as usize..(range.end - bound.start) as usize))
    }

    /// Reads, and sees the writes that this guard, its handle and the handle's other guards have kept.
    pub async fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.in_copy(offset, buffer.len())? {
            Some(range) => buffer.copy_from_slice(&self.copy()[range]),
            None => match self.buffer.handle.read(offset, buffer).await {
                Err(Error::NotFound { .. }) => return Err(self.buffer.deleted()),
                read => read?,
            },
        }
        // If the lock was lost during the read, the bytes may be those of its next holder. So the check
        // comes after the read.
        self.check_held()
    }

    /// Reads a value, in this machine's byte order.
    pub async fn load<T: Pod>(&self, offset: u64) -> Result<T> {
        let mut value = T::zeroed();
        self.read(offset, bytemuck::bytes_of_mut(&mut value)).await.map(|()| value)
    }

    /// Writes under the lock, which must be held exclusively.
    pub async fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.write_by(offset, data, None).await
    }

    /// As [`Guard::write`], within the `deadline` of a larger call if there is one.
    async fn write_by(
        &mut self,
        offset: u64,
        data: &[u8],
        deadline: Option<Deadline>,
    ) -> Result<()> {
        self.check_writable()?;
        if let Some(range) = self.in_copy(offset, data.len())? {
            self.copy_mut()[range].copy_from_slice(data);
            return Ok(());
        }
        let handle = &self.buffer.handle;
        handle.check_past_header(offset)?;
        if handle.offers(Feature::BufferedWrites) {
            handle.process.buffer(Some(self.buffer.id), offset, data)?;
            self.mark_changed();
            return Ok(());
        }
        let deadline = deadline.unwrap_or_else(|| handle.deadline());
        handle.settle(deadline).await?;
        let data = Bytes::copy_from_slice(data);
        let write = |fence| Operation::Write { region: handle.info.id, offset, data, fence };
        self.call_fenced(handle, write, deadline).await.map(drop)
    }

    /// Performs an operation on the region of `target`, which the cluster refuses unless this guard still
    /// holds its lock. `operation` is given the fence.
    pub(crate) async fn call_fenced(
        &self,
        target: &Handle,
        operation: impl FnOnce(Option<Sequence>) -> Operation,
        deadline: Deadline,
    ) -> Result<Outcome> {
        let handle = &self.buffer.handle;
        if !handle.is_beside(target) {
            return Err(Error::invalid(format!(
                "a guard fences only writes to its own region, through its own client; acquire a lock \
                 of region {}",
                target.info.name
            )));
        }
        self.check_held()?;
        let session = self.held.claim.session().clone();
        let operation = operation(Some(self.held.claim.sequence()));
        let call = handle
            .runtime()
            .call(async move { Ok(session.call(operation, StreamClass::Main, deadline).await) });
        call.await?.map_err(|fault| self.buffer.explain(fault))
    }

    /// Writes a value, in this machine's byte order.
    pub async fn store<T: Pod>(&mut self, offset: u64, value: T) -> Result<()> {
        self.write(offset, bytemuck::bytes_of(&value)).await
    }

    /// Publishes the guard's writes and the handle's own buffered ones as one, and frees the lock.
    ///
    /// Whatever the error, the lock is freed and those writes are no longer buffered. After
    /// [`Error::OutcomeUnknown`] all of them may have been published, and after any other, none.
    /// Writes of the handle's that an overlapping call had taken already share that call's fate.
    pub async fn release(self) -> Result<()> {
        self.release_by(None).await
    }

    /// Writes and releases as one call.
    pub(crate) async fn write_and_release(mut self, offset: u64, data: &[u8]) -> Result<()> {
        let deadline = Some(self.buffer.handle.deadline());
        let writes_at_once = self.buffer.handle.offers(Feature::LoggedWrites);
        self.buffer.set_changed(false);
        match self.write_by(offset, data, deadline).await {
            // The write has taken effect, and an error would tell the program that it had not. A
            // release that fails still frees the lock.
            Ok(()) if writes_at_once => self.release_by(deadline).await.or(Ok(())),
            Ok(()) => self.release_by(deadline).await,
            // The handle's buffered writes were made under this lock, and must not be published
            // without it. The release is bound to fail, and that discards them.
            Err(lost @ Error::LockLost { .. }) => self.release_by(deadline).await.and(Err(lost)),
            Err(error) => Err(error),
        }
    }

    /// As [`Guard::release`], within the `deadline` of a larger call if there is one.
    async fn release_by(self, deadline: Option<Deadline>) -> Result<()> {
        self.release_with(Rider::default(), deadline).await
    }

    /// The same, and the `rider` shares the fate of the guard's own writes.
    pub(crate) async fn release_with(self, rider: Rider, deadline: Option<Deadline>) -> Result<()> {
        let buffer = self.buffer.clone();
        let handle = &buffer.handle;
        handle.origin.check()?;
        let result = if handle.runtime().is_stopped() {
            Err(buffer.lost())
        } else {
            let deadline = deadline.unwrap_or_else(|| handle.deadline());
            let send = move |_, writes| self.send_release(writes, rider, deadline);
            handle.publish(Intent::Release(buffer.id), deadline, send).await
        };
        buffer.set_changed(false);
        result.map(drop)
    }

    /// After a failure the claim is dropped, which frees the lock.
    async fn send_release(
        self,
        buffered: Result<Diff>,
        rider: Rider,
        deadline: Deadline,
    ) -> Result<Outcome> {
        self.check_held()?;
        let buffered = buffered?;
        let Self { buffer, held: HeldLock { claim, copy, .. }, edited, .. } = self;
        let writes = match &edited {
            Some(edited) => Diff::between(copy.range.start, &copy.bytes, edited),
            None => buffered,
        };
        let release = |changes| Operation::Release { claim: claim.sequence(), changes };
        let send =
            |writes| claim.publish(writes, release, deadline).map_err(|it| buffer.explain(it));
        let outcome = rider.ride(writes, send).await?;
        if let (&Outcome::Released(index), Some(edited)) = (&outcome, edited) {
            let copy = EntryCopy { range: copy.range, index, bytes: edited.into() };
            buffer.handle.log().locks().keep_copy(buffer.handle.info.id, &buffer.lock, copy);
        }
        claim.mark_consumed();
        buffer.set_changed(false);
        Ok(outcome)
    }
}
