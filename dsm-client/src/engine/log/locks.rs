//! Acquiring locks, and finding out who holds them.
//!
//! An acquisition takes two requests. A call puts a [`Claim`] in the lock's queue, and a long poll
//! waits until that claim is granted. The long poll changes nothing, so it can be repeated at any node.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::{ClaimState, Grant, LockEntry, LockMode, LockReport, Operation};
use dsm_consistency::{FencingToken, LogIndex, Name, RegionId, RegionInfo};
use dsm_wire::{Reply, Request};

use super::claim::{Claim, Settled};
use super::long_wait::{LONG_WAIT, LongWaits, describe_holders};
use super::route::{Fault, Router};
use super::session::SessionEpoch;
use super::sessions::Sessions;
use crate::entry_copies::{EntryCopies, EntryCopy};
use crate::net::{Deadline, StreamClass};
use crate::{Error, Result};

/// A granted lock. Dropping it frees the lock.
#[derive(Debug)]
pub(crate) struct HeldLock {
    pub(crate) claim: Claim,
    /// The lock must be taken for lost once this epoch is over.
    pub(crate) epoch: SessionEpoch,
    pub(crate) token: FencingToken,
    /// The bytes bound to the lock, as they were when it was granted.
    pub(crate) copy: EntryCopy,
}

#[derive(Debug)]
pub(crate) struct Locks {
    router: Arc<Router>,
    sessions: Arc<Sessions>,
    copies: Arc<EntryCopies>,
    long_waits: LongWaits,
    /// How long a warning of a long wait may take to find the lock's holders.
    lookup_timeout: Duration,
}

impl Locks {
    pub(super) fn new(
        router: Arc<Router>,
        sessions: Arc<Sessions>,
        copies: Arc<EntryCopies>,
        lookup_timeout: Duration,
    ) -> Self {
        Self { router, sessions, copies, long_waits: LongWaits::default(), lookup_timeout }
    }

    /// Acquires a lock, and logs a warning if that takes long. The deadlines are as in [`Claim::settle`].
    pub(crate) async fn acquire(
        &self,
        region: &RegionInfo,
        lock: &Name,
        mode: LockMode,
        grant_deadline: Option<Deadline>,
        deadline: Deadline,
    ) -> Result<Option<HeldLock>> {
        tokio::select! {
            biased;
            held = self.claim(region.id, lock, mode, grant_deadline, deadline) => {
                held.map_err(Fault::into_error)
            }
            never = self.warn_of_long_wait(region, lock) => match never {},
        }
    }

    async fn claim(
        &self,
        region: RegionId,
        lock: &Name,
        mode: LockMode,
        grant_deadline: Option<Deadline>,
        deadline: Deadline,
    ) -> Result<Option<HeldLock>, Fault> {
        let session = self.sessions.live(deadline).await?;
        let copy = self.copies.get(region, lock);
        let acquire = |wait| Operation::Acquire { region, lock: lock.clone(), mode, wait };
        let settled =
            Claim::settle(&session, region, acquire, || {}, copy.index.0, grant_deadline, deadline)
                .await?;
        let Some(Settled { claim, epoch, state, index }) = settled else { return Ok(None) };
        let ClaimState::Granted(grant) = state else { return Err(Error::unexpected().into()) };
        let token = grant.token;
        let copy = self.update_copy(region, lock, copy, grant, index);
        Ok(Some(HeldLock { claim, epoch, token, copy }))
    }

    /// Applies a grant's changes to the client's copy of the bound bytes, which is then as of `index`.
    fn update_copy(
        &self,
        region: RegionId,
        lock: &Name,
        old: EntryCopy,
        grant: Grant,
        index: LogIndex,
    ) -> EntryCopy {
        if grant.bound.is_empty() {
            return old;
        }
        let mut bytes = Arc::unwrap_or_clone(old.bytes);
        bytes.grow_to((grant.bound.end - grant.bound.start) as usize);
        grant.changes.overlay(grant.bound.start, &mut bytes);
        let copy = EntryCopy { range: grant.bound, index, bytes: bytes.into() };
        self.keep_copy(region, lock, copy.clone());
        copy
    }

    /// Keeps the bytes bound to a lock, so that its next grant need carry only later changes.
    pub(crate) fn keep_copy(&self, region: RegionId, lock: &Name, copy: EntryCopy) {
        self.copies.put(region, lock, copy);
    }

    /// Runs beside a wait for a lock, and warns once if that wait is long.
    async fn warn_of_long_wait(&self, region: &RegionInfo, lock: &Name) -> Infallible {
        tokio::time::sleep(LONG_WAIT).await;
        let warning = self.long_waits.begin(region.id, lock);
        if warning.is_some() {
            let deadline = Deadline::after(self.lookup_timeout);
            let queue =
                Box::pin(self.queue_of(region.id, lock, deadline)).await.unwrap_or_default();
            let own_session = self.sessions.current().map(|session| session.id());
            tracing::warn!(
                "still waiting for lock {lock} of region {} after {LONG_WAIT:?}; it is held by {}",
                region.name,
                describe_holders(&queue, own_session)
            );
        }
        std::future::pending().await
    }

    /// The locks of a region that are held or bound, as far as the route's node knows.
    pub(crate) async fn list(
        &self,
        region: RegionId,
        deadline: Deadline,
    ) -> Result<Vec<LockReport>> {
        let mut locks: Vec<LockReport> = Vec::new();
        loop {
            let after = locks.last().map(|last| last.name.clone());
            let more = self.list_after(region, after, deadline).await?;
            if more.is_empty() {
                return Ok(locks);
            }
            locks.extend(more);
        }
    }

    /// The holders and waiters of one lock, as far as the route's node knows.
    async fn queue_of(
        &self,
        region: RegionId,
        lock: &Name,
        deadline: Deadline,
    ) -> Result<Vec<LockEntry>> {
        // A node lists locks in order of name, starting after a given one. The lock's name without its
        // last character sorts shortly before it, so the listing starts there.
        let mut shortened = lock.as_str().chars();
        shortened.next_back();
        let mut after: Option<Name> = shortened.as_str().parse().ok();
        loop {
            let mut reports = self.list_after(region, after, deadline).await?;
            if let Some(at) = reports.iter().position(|report| report.name == *lock) {
                return Ok(reports.swap_remove(at).line);
            }
            match reports.pop() {
                Some(last) if last.name < *lock => after = Some(last.name),
                Some(_) | None => return Ok(Vec::new()),
            }
        }
    }

    async fn list_after(
        &self,
        region: RegionId,
        after: Option<Name>,
        deadline: Deadline,
    ) -> Result<Vec<LockReport>> {
        let request = Request::Locks { region, after };
        let reply = self.router.ask(request, StreamClass::Main, deadline).await;
        match reply.map_err(Fault::into_error)? {
            Reply::Locks(locks) => Ok(locks),
            _ => Err(Error::unexpected()),
        }
    }
}
