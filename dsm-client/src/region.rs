//! The handle through which a process uses a region.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytemuck::Pod;
use dsm_consistency::log::{Atomic, LockMode, Operation};
use dsm_consistency::object::Kind;
use dsm_consistency::{Feature, LogIndex, Name, RegionId};

use crate::handle::Handle;
use crate::load::Load;
use crate::net::StreamClass;
use crate::process::Intent;
use crate::{
    Barrier, BulkReader, BulkWriter, Error, Guard, LockInfo, Model, Mutex, RegionInfo, Result,
    Transaction, View,
};

/// A named range of shared bytes, as one process sees it.
///
/// Each handle is one *process* in the sense of the consistency models: the order of its calls is
/// the program order that they speak of. A clone is another process, with its own write buffer and
/// the same page cache. Writes that are still buffered when a handle is dropped are discarded, with a
/// warning. To let several tasks act as one process, share one handle, by reference or in an [`Arc`].
pub struct Region(pub(crate) Arc<Handle>);

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Region")
            .field("name", &self.name())
            .field("size", &self.size())
            .field("model", &self.model())
            .field("pipelined", &self.0.pipelined)
            .finish_non_exhaustive()
    }
}

impl Clone for Region {
    fn clone(&self) -> Self {
        Self(self.0.new_process())
    }
}

/// A word as [`Region::load_link`] found it.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    region: RegionId,
    offset: u64,
    version: LogIndex,
    value: u64,
}

impl Link {
    /// The word's value.
    pub fn value(&self) -> u64 {
        self.value
    }
}

impl Region {
    /// The region's name.
    pub fn name(&self) -> &str {
        self.0.info.name.as_str()
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.0.info.spec.size
    }

    /// Its consistency model.
    pub fn model(&self) -> Model {
        self.0.info.spec.model
    }

    /// Its whole entry in the catalog.
    pub fn info(&self) -> RegionInfo {
        RegionInfo::of(&self.0.info, Kind::Bytes)
    }

    /// Fills `buffer` with the bytes at `offset`, up to [`MAX_ACCESS`](crate::MAX_ACCESS) of them.
    ///
    /// The read is atomic, across pages too; on a quorum region each cell is atomic by itself. After
    /// an error, the content of `buffer` is unspecified.
    #[inline]
    pub async fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if self.0.hit(offset, buffer) {
            return Ok(());
        }
        // Boxed, so that a hit does not pay for the size of this future.
        Box::pin(self.0.read(offset, buffer)).await
    }

    /// Reads a value, in this machine's byte order.
    #[inline]
    pub fn load<T: Pod>(&self, offset: u64) -> impl Future<Output = Result<T>> {
        Load::new(&self.0, offset)
    }

    /// Writes up to [`MAX_ACCESS`](crate::MAX_ACCESS) bytes at `offset`, atomically. On a quorum region the write must
    /// cover whole cells, and each is atomic by itself.
    ///
    /// When it returns, the write is durable, with two exceptions. On `weak`, `release` and
    /// `lazy-release` it is only buffered, until the handle's next release, barrier,
    /// [`sync`](Self::sync), [`flush`](Self::flush) or atomic. On a pipelined handle it is only queued.
    pub async fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.0.write(offset, data).await
    }

    /// Writes a value, in this machine's byte order.
    pub async fn store<T: Pod>(&self, offset: u64, value: T) -> Result<()> {
        self.write(offset, bytemuck::bytes_of(&value)).await
    }

    /// Starts to read a range of any length. It sees the handle's earlier writes, and on `weak`, `release`
    /// and `lazy-release` it begins with a [`sync`](Self::sync).
    pub async fn bulk_reader(&self, range: Range<u64>) -> Result<BulkReader> {
        BulkReader::start(&self.0, range).await
    }

    /// Starts to write any amount. The handle's buffered or pipelined writes go first.
    pub async fn bulk_writer(&self) -> Result<BulkWriter> {
        BulkWriter::start(&self.0).await
    }

    /// Fetches some bytes of a `weak`, `release` or `lazy-release` region, as a slice of `T`. They must start
    /// at a multiple of its alignment, and hold whole elements.
    ///
    /// The view has all that was published before this call. It does not see the handle's buffered writes.
    pub async fn view<T: Pod>(&self, bytes: Range<u64>) -> Result<View<T>> {
        View::fetch(&self.0, bytes).await
    }

    /// Zeroes a range of any length, atomically and exactly once, and frees the whole pages in it. It
    /// works at the memory limit. Quorum and gossip regions do not have it.
    ///
    /// It is never buffered or queued, and comes after the handle's earlier writes: it first waits for
    /// pipelined ones and publishes buffered ones, which stands even if the discard fails. Like an atomic,
    /// it is refused on bytes that one of the handle's guards has written and not yet published.
    ///
    /// On `entry` it needs no guard, and fails with [`Error::Unavailable`] while anyone holds a lock that
    /// has bytes in the range. The bindings stay.
    pub async fn discard(&self, range: Range<u64>) -> Result<()> {
        self.0.discard(range).await
    }

    /// Starts a transaction: writes to several ranges that happen together, if others hold the expected
    /// bytes. It is for `linearizable` and `sequential`, and comes after the handle's pipelined writes.
    pub fn transaction(&self) -> Transaction<'_> {
        Transaction::new(&self.0)
    }

    /// Adds to a word, wrapping around, and returns what it was.
    ///
    /// All atomics act on little-endian `u64`s at multiples of 8, and take effect exactly once
    /// however often the client has to retry. They are refused on a word that one of the handle's
    /// guards has written and not yet published.
    pub async fn fetch_add(&self, offset: u64, amount: u64) -> Result<u64> {
        Ok(self.0.atomic(offset, Atomic::FetchAdd(amount)).await?.0)
    }

    /// Replaces a word, and returns what it was.
    pub async fn swap(&self, offset: u64, new: u64) -> Result<u64> {
        Ok(self.0.atomic(offset, Atomic::Swap(new)).await?.0)
    }

    /// Replaces a word if it is `expected`. Returns what it was, which equals `expected` on success.
    pub async fn compare_and_swap(&self, offset: u64, expected: u64, new: u64) -> Result<u64> {
        Ok(self.0.atomic(offset, Atomic::CompareAndSwap { expected, new }).await?.0)
    }

    /// Sets a word to 1, and returns whether it was already other than 0.
    pub async fn test_and_set(&self, offset: u64) -> Result<bool> {
        Ok(self.swap(offset, 1).await? != 0)
    }

    /// Reads a word, for a later [`store_conditional`](Self::store_conditional).
    ///
    /// Buffered writes are first published by a [`sync`](Self::sync), which stands even if the read fails.
    pub async fn load_link(&self, offset: u64) -> Result<Link> {
        let range = self.0.check_word(Feature::Atomics, offset)?;
        let deadline = self.0.deadline();
        self.0.drain(Intent::Word { offset, atomic: None }, deadline).await?;
        let read = self
            .0
            .call(|this| async move { this.log().read_word(this.info.id, range, deadline).await });
        let (value, version) = read.await?;
        Ok(Link { region: self.0.info.id, offset, version, value })
    }

    /// Replaces the linked word, unless anything has been written to its 4 KiB page since the link
    /// was made, even the same value. Returns whether it stored.
    ///
    /// A [`discard`](Self::discard) counts as a write to its pages, and to every page of the region that
    /// takes no memory.
    pub async fn store_conditional(&self, link: Link, new: u64) -> Result<bool> {
        if link.region != self.0.info.id {
            return Err(Error::invalid(format!(
                "the link was not made on region {}; call `load_link` on it",
                self.0.info.name
            )));
        }
        let atomic = Atomic::StoreConditional { version: link.version, new };
        let (_, stored) = self.0.atomic(link.offset, atomic).await?;
        Ok(stored)
    }

    /// Sleeps until the word at `offset` differs from `value`, and returns it. Nothing is polled.
    ///
    /// Like a futex, it can miss a change that is undone at once. It begins with a
    /// [`sync`](Self::sync), which stands even if the wait fails. Like an atomic, it is refused on a
    /// word that one of the handle's guards has written and not yet published.
    pub async fn wait_while(&self, offset: u64, value: u64) -> Result<u64> {
        self.wait_while_timeout(offset, value, Duration::MAX).await?.ok_or_else(Error::unexpected)
    }

    /// As [`wait_while`](Self::wait_while), but returns `None` if the word is the same after `within`.
    pub async fn wait_while_timeout(
        &self,
        offset: u64,
        value: u64,
        within: Duration,
    ) -> Result<Option<u64>> {
        let range = self.0.check_word(Feature::Waiting, offset)?;
        let give_up_at = self.0.runtime().deadline(within);
        self.0.sync(Intent::Word { offset, atomic: None }, self.0.deadline()).await?;
        let wait = self.0.call(|this| async move {
            let region = this.info.id;
            let changed = this.log().wait_while(region, offset, value, this.timeout);
            if let Some(word) = give_up_at.within(changed).await {
                return word.map(Some);
            }
            // The node may have been out of reach, so its silence does not show that the word is
            // unchanged. Only a read does.
            let (word, _) = this.log().read_word(region, range, this.deadline()).await?;
            Ok((word != value).then_some(word))
        });
        wait.await
    }

    /// Publishes this handle's buffered writes as one, and brings in all that others have published.
    ///
    /// If it fails with [`Error::OutcomeUnknown`], the buffer is gone. After any other error it is
    /// kept for the next attempt.
    pub async fn sync(&self) -> Result<()> {
        self.0.require(Feature::Sync)?;
        self.0.sync(Intent::Sync, self.0.deadline()).await
    }

    /// Makes sure that the cluster has the writes that this handle has made so far.
    ///
    /// On `weak`, `release` and `lazy-release` it publishes the handle's buffered writes, and fails as
    /// [`sync`](Self::sync) does. It also fails, with [`Error::OutcomeUnknown`], if any other call has
    /// lost some of the handle's writes since the last flush, even if that call has returned an error
    /// to another task. A guard's writes wait for its [`release`](Guard::release).
    ///
    /// On a pipelined handle it waits for the queued writes, and reports the first that failed. The
    /// writes before that one took effect, and none after it did unless it did too. Until a failure
    /// has been reported here, every other call on the handle returns it as well.
    ///
    /// On a gossip region, a write is acknowledged once one node has it. There this also waits until
    /// a majority has every write that the client has made or seen.
    pub async fn flush(&self) -> Result<()> {
        self.0.flush().await
    }

    /// Loads the pages of a range into the cache, and exempts them from demotion and eviction.
    ///
    /// A page that a write or a failover takes out of the cache comes back when it is next read. The
    /// pages stay mapped until they are [unmapped](Self::unmap), or the client has no handle on the region.
    pub async fn map(&self, range: Range<u64>) -> Result<()> {
        self.0.map(range).await
    }

    /// Lets the cache treat the pages of a range like any others again.
    pub fn unmap(&self, range: Range<u64>) {
        if !self.0.origin.is_inherited() {
            self.0.core.cache.unpin(self.0.info.id, range.start..range.end.min(self.size()));
        }
    }

    /// Acquires one of the region's locks exclusively. Waiters are served in order of arrival.
    ///
    /// Locks are not reentrant: a task that acquires a lock which it holds waits for ever. A wait of
    /// five seconds logs a warning that names the holder.
    pub async fn acquire(&self, lock: &str) -> Result<Guard> {
        Guard::acquire(&self.0, lock, LockMode::Exclusive, None)
            .await?
            .ok_or_else(Error::unexpected)
    }

    /// Acquires a lock together with any other shared holders. The guard cannot write.
    pub async fn acquire_shared(&self, lock: &str) -> Result<Guard> {
        Guard::acquire(&self.0, lock, LockMode::Shared, None).await?.ok_or_else(Error::unexpected)
    }

    /// As [`acquire`](Self::acquire), but returns `None` if the lock is not granted `within` the
    /// given time. With [`Duration::ZERO`], it takes the lock only if it is free now.
    pub async fn try_acquire(&self, lock: &str, within: Duration) -> Result<Option<Guard>> {
        Guard::acquire(&self.0, lock, LockMode::Exclusive, Some(within)).await
    }

    /// As [`try_acquire`](Self::try_acquire), for a shared hold.
    pub async fn try_acquire_shared(&self, lock: &str, within: Duration) -> Result<Option<Guard>> {
        Guard::acquire(&self.0, lock, LockMode::Shared, Some(within)).await
    }

    /// Binds up to [`MAX_ACCESS`](crate::MAX_ACCESS) bytes of an `entry` region to a lock, for good.
    ///
    /// A lock has one binding, and bindings may not overlap. Making the same one again does nothing.
    pub async fn bind(&self, lock: &str, range: Range<u64>) -> Result<()> {
        self.0.require(Feature::Bindings)?;
        let bind = Operation::Bind {
            region: self.0.info.id,
            lock: lock.parse().map_err(Error::invalid)?,
            range,
        };
        self.0
            .call(|this| async move {
                this.log().call(bind, StreamClass::Main, this.deadline()).await.map(drop)
            })
            .await
    }

    /// The value at `offset`, guarded by a lock. On an `entry` region, this binds its bytes.
    pub async fn mutex<T: Pod>(&self, lock: &str, offset: u64) -> Result<Mutex<T>> {
        self.0.require(Feature::Locks)?;
        let name: Name = lock.parse().map_err(Error::invalid)?;
        let range =
            self.0.info.check_access(offset, size_of::<T>() as u64).map_err(Error::refused)?;
        if self.0.offers(Feature::Bindings) {
            self.bind(lock, range).await?;
        }
        Ok(Mutex::new(self.0.clone(), name, offset))
    }

    /// Joins a barrier as one of its `parties`. It does not wait for the others.
    pub async fn barrier(&self, name: &str, parties: u32) -> Result<Barrier> {
        Barrier::join(&self.0, name, parties).await
    }

    /// Who holds and who awaits each of the region's locks.
    pub async fn locks(&self) -> Result<Vec<LockInfo>> {
        self.0.require(Feature::Locks)?;
        let locks = self.0.call(|this| async move {
            let deadline = this.deadline();
            this.log().catch_up(deadline).await?;
            this.log().locks().list(this.info.id, deadline).await
        });
        Ok(locks.await?.into_iter().map(LockInfo::of).collect())
    }
}
