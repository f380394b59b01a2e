//! What a [`Region`](crate::Region) shares with its guards and barriers: one process's access to one
//! region. It puts the page cache and the process's unpublished writes in front of the region's engine.
//!
//! A read looks in the [cache](crate::cache) first, then [asks the engine](fetch), and lays the
//! process's own writes over the result. A [write](mod@write) goes to the engine at once, or waits in the
//! [`Process`] until a later call [publishes](publish) it.

mod fetch;
mod publish;
mod write;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{Feature, Model, Refusal, RegionInfo};

use crate::cache::{Cache, PinScope};
use crate::client::Connection;
use crate::core::Core;
use crate::engine::RegionEngine;
use crate::engine::log::{Claim, LogEngine, Session, SessionEpoch};
use crate::fork::Origin;
use crate::group::Group;
use crate::net::Deadline;
use crate::open_regions::OpenRegion;
use crate::process::Process;
use crate::runtime::{Call, Runtime};
use crate::{Error, Result};

/// How many more times a read tries the cache, in case an update got in its way, before it asks a node.
const CACHE_ATTEMPTS: usize = 2;

pub(crate) struct Handle {
    /// A copy of the runtime's, so that a cache hit need not follow pointers to it.
    pub(crate) origin: Origin,
    /// The core's cache, held here for the same reason.
    cache: Arc<Cache>,
    /// The bytes that the cache may serve: the whole region, or none.
    cacheable: u64,
    is_leased: bool,
    /// The bytes at the start that are an array's header, and that this handle must not write to.
    header_bytes: u64,
    pub(crate) engine: RegionEngine,
    pub(crate) core: Arc<Core>,
    pub(crate) group: Arc<Group>,
    pub(crate) info: RegionInfo,
    pub(crate) open: Arc<OpenRegion>,
    pub(crate) process: Arc<Process>,
    pub(crate) timeout: Duration,
    pub(crate) pipelined: bool,
    /// Keeps the region's mapped pages pinned.
    pin_scope: Arc<PinScope>,
    /// Keeps the client open.
    connection: Arc<Connection>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.origin.is_inherited() {
            // Dropping these would take locks, which a forked child must not. A leaked clone of each
            // keeps the count of references above zero.
            return std::mem::forget((self.pin_scope.clone(), self.engine.clone()));
        }
        if self.open.is_deleted() {
            return;
        }
        let region = &self.info.name;
        if let Some(failure) = self.process.unreported_failure() {
            tracing::warn!(
                "a handle of region {region} was dropped before any call had reported that its \
                 writes failed: {failure}"
            );
        }
        if let bytes @ 1.. = self.process.unpublished_bytes() {
            tracing::warn!(
                "a handle of region {region} was dropped, and its {bytes} bytes of buffered writes \
                 with it; each handle has a buffer of its own, so `flush` before dropping one"
            );
        }
    }
}

impl Handle {
    pub(crate) fn new(
        connection: Arc<Connection>,
        group: Arc<Group>,
        info: RegionInfo,
        open: Arc<OpenRegion>,
        engine: RegionEngine,
        timeout: Duration,
        pipelined: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            origin: connection.core.links.runtime.origin,
            open,
            cache: connection.core.cache.clone(),
            cacheable: if info.spec.cached { info.spec.size } else { 0 },
            is_leased: info.is_leased(),
            header_bytes: 0,
            engine,
            core: connection.core.clone(),
            group,
            pin_scope: Arc::new(PinScope::new(connection.core.cache.clone(), info.id)),
            info,
            process: Arc::default(),
            timeout,
            pipelined,
            connection,
        })
    }

    /// Another process on the same region.
    pub(crate) fn new_process(&self) -> Arc<Self> {
        self.new_process_behind(self.header_bytes)
    }

    /// The same, which leaves a header of this size alone.
    pub(crate) fn new_process_behind(&self, header_bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            header_bytes,
            cache: self.cache.clone(),
            engine: self.engine.new_process(),
            core: self.core.clone(),
            group: self.group.clone(),
            info: self.info.clone(),
            open: self.open.clone(),
            process: Arc::default(),
            pin_scope: self.pin_scope.clone(),
            connection: self.connection.clone(),
            ..*self
        })
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        &self.group.links.runtime
    }

    /// The log that orders this region's locks, barriers, atomics and publications. The caller has
    /// checked that the region's model offers the feature, which only log models do.
    pub(crate) fn log(&self) -> &LogEngine {
        debug_assert!(matches!(self.engine, RegionEngine::Log(_)));
        &self.group.engines.log
    }

    /// Whether another handle is on the same region, through the same client.
    pub(crate) fn is_beside(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.core, &other.core) && self.info.id == other.info.id
    }

    pub(crate) fn offers(&self, feature: Feature) -> bool {
        feature.offered_by(self.info.spec.model)
    }

    /// Every call begins here, or at a check that includes this one.
    pub(crate) fn check_usable(&self) -> Result<()> {
        self.origin.check()?;
        if self.open.is_deleted() { Err(Error::refused(Refusal::RegionDeleted)) } else { Ok(()) }
    }

    pub(crate) fn require(&self, feature: Feature) -> Result<()> {
        self.check_usable()?;
        self.info.require(feature).map_err(Error::refused)
    }

    pub(crate) fn deadline(&self) -> Deadline {
        self.runtime().deadline(self.timeout)
    }

    /// Resolves at a deadline, with the error of a call that has waited until then for the handle's
    /// earlier calls. Any executor can poll it.
    pub(crate) async fn expiry(&self, deadline: Deadline, may_have_happened: bool) -> Error {
        let sleep = self.runtime().call(async move {
            tokio::time::sleep_until(deadline.at).await;
            Ok(())
        });
        match sleep.await {
            Ok(()) => self.engine.timed_out(may_have_happened, deadline),
            Err(_) if may_have_happened => Error::interrupted(),
            Err(_) => self.runtime().explain(Error::closed()),
        }
    }

    /// Waits until the cluster has the handle's pipelined writes, and fails if one of them did.
    pub(crate) async fn settle(&self, deadline: Deadline) -> Result<()> {
        self.process.settle(self.expiry(deadline, false)).await
    }

    /// Runs a call on the client's thread.
    pub(crate) fn call<T: Send + 'static, F>(
        self: &Arc<Self>,
        call: impl FnOnce(Arc<Self>) -> F,
    ) -> Call<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.runtime().call(call(self.clone()))
    }

    /// Whether a claim on this region, which was granted in `epoch`, must be taken for lost.
    pub(crate) fn is_over(&self, session: &Session, epoch: SessionEpoch) -> bool {
        self.check_usable().is_err() || session.remaining(epoch).is_none()
    }

    /// Resolves once it must.
    pub(crate) fn end_of(
        self: &Arc<Self>,
        claim: &Claim,
        epoch: SessionEpoch,
    ) -> impl Future<Output = ()> + Send + use<> {
        let session = claim.session().clone();
        let this = self.clone();
        async move {
            let region = this.open.clone();
            let watch = this.runtime().call(async move {
                tokio::select! {
                    biased;
                    () = region.deleted() => {}
                    () = session.await_end_of(epoch) => {}
                }
                Ok(())
            });
            // It fails only if the client is closed, and then the claim is lost too.
            watch.await.ok();
        }
    }

    /// How many entries or jobs the region has, which is a map or a queue.
    pub(crate) async fn count_items(self: &Arc<Self>) -> Result<u64> {
        self.check_usable()?;
        self.call(|this| async move { this.log().count(this.info.id, this.deadline()).await }).await
    }

    /// Checks an access to one word, for an atomic or a wait.
    pub(crate) fn check_word(&self, feature: Feature, offset: u64) -> Result<Range<u64>> {
        self.check_usable()?;
        self.info.check_word(feature, offset).map_err(Error::refused)
    }

    /// Checks that the region's bytes can be reached with no `entry` guard.
    pub(crate) fn check_unguarded(&self) -> Result<()> {
        self.check_usable()?;
        if self.info.spec.model == Model::Entry {
            return Err(Error::refused(Refusal::LockRequired { region: self.info.name.clone() }));
        }
        Ok(())
    }

    /// Checks one read or write that does not go through an `entry` guard.
    pub(crate) fn check(&self, offset: u64, len: usize) -> Result<Range<u64>> {
        self.check_unguarded()?;
        self.info.check_access(offset, len as u64).map_err(Error::refused)
    }

    /// Checks that a write at `offset` would spare an array's header.
    pub(crate) fn check_past_header(&self, offset: u64) -> Result<()> {
        if offset >= self.header_bytes {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "offset {offset} is in the header of array {}; its elements start at `offset_of(0)`, which is {}",
            self.info.name, self.header_bytes
        )))
    }

    /// Checks a range of any length, and returns that length.
    pub(crate) fn check_range(&self, range: &Range<u64>) -> Result<u64> {
        let len = range.end.checked_sub(range.start).ok_or_else(|| {
            Error::invalid(format!("the range {range:?} ends before it starts; swap its ends"))
        })?;
        self.info.check_range(range.start, len).map(|_| len).map_err(Error::refused)
    }

    /// Brings the client's node, and with it the cache, up to everything committed so far.
    pub(crate) async fn catch_up(self: &Arc<Self>) -> Result<()> {
        self.call(|this| async move { this.log().catch_up(this.deadline()).await }).await
    }

    /// The fast path: a read that the cache can serve with nothing to lay over it.
    #[inline(always)]
    pub(crate) fn hit(&self, offset: u64, buffer: &mut [u8]) -> bool {
        !self.origin.is_inherited() && !self.process.is_pending() && self.cached(offset, buffer)
    }

    #[inline(always)]
    fn cached(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let len = buffer.len();
        (1..=crate::MAX_ACCESS).contains(&len)
            && offset.checked_add(len as u64).is_some_and(|end| end <= self.cacheable)
            && self.cache.read(self.info.id, self.is_leased, offset, buffer)
            && self.may_use_cache()
    }

    /// Asked after a copy from the cache, so that the answer covers the bytes that were copied.
    #[inline(always)]
    fn may_use_cache(&self) -> bool {
        self.engine.may_use_cache(|| self.open.is_deleted())
    }

    /// Reads, and sees the unpublished writes of the handle and of all its guards.
    pub(crate) async fn read(self: &Arc<Self>, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let range = self.check(offset, buffer.len())?;
        if range.is_empty() {
            return Ok(());
        }
        let deadline = self.deadline();
        if !self.offers(Feature::BufferedWrites) {
            self.settle(deadline).await?;
            return self.read_published(range, buffer, deadline).await;
        }
        let epoch = || self.log().current_epoch();
        let read = self.process.read(range.clone());
        read.ready(self.expiry(deadline, false)).await?;
        let is_complete = read.overlay(buffer, epoch);
        if !is_complete {
            self.read_published(range, buffer, deadline).await?;
            read.overlay(buffer, epoch);
        }
        Ok(())
    }

    /// Reads what the cluster has, from the cache if it can.
    async fn read_published(
        self: &Arc<Self>,
        range: Range<u64>,
        buffer: &mut [u8],
        deadline: Deadline,
    ) -> Result<()> {
        for _ in 0..CACHE_ATTEMPTS {
            if self.cached(range.start, buffer) {
                return Ok(());
            }
        }
        buffer.copy_from_slice(&self.fetch(range, deadline).await?);
        Ok(())
    }
}
