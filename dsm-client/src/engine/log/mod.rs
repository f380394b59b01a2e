//! The client's side of the log engine: reads, and calls that take effect exactly once.
//!
//! A client that gets no reply cannot know whether its request was logged, so it sends the request
//! again, perhaps to another node. That is harmless for a read. A *call* changes the state machine,
//! so it carries a session and a sequence number, by which the state machine recognizes a repeat.
//!
//! | Module | Job |
//! |---|---|
//! | [`route`] | picks a node, and repeats requests until they are answered |
//! | [`session`] | numbers the calls of one session, and keeps it alive |
//! | [`sessions`] | opens a session when there is none, and closes the last |
//! | [`claim`] | what a call leaves behind in the cluster, and the duty to give it up |
//! | [`staging`] | publishes buffered writes that are too large for one log entry |
//! | [`locks`] | acquires and lists locks |
//! | [`region`] | turns one region's reads and writes into requests, in batches where it can |
//! | [`map`], [`queue`] | do the same for objects |

mod claim;
mod locks;
mod long_wait;
mod map;
mod queue;
mod region;
mod replica;
mod route;
mod session;
mod sessions;
mod staging;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub(crate) use claim::Claim;
use dsm_consistency::log::{Changes, Operation, Outcome};
use dsm_consistency::{ChangedPages, Diff, LogIndex, Name, PageNumber, Refusal, RegionId};
use dsm_wire::{Clock, Reply, Request, objects};
pub(crate) use locks::{HeldLock, Locks};
pub(crate) use map::{LogMap, News, Snapshot, results_of};
pub(crate) use queue::{HeldJob, LogQueue};
pub(crate) use region::LogRegion;
pub(crate) use replica::Replica;
pub(crate) use route::Fault;
use route::Router;
pub(crate) use session::{Session, SessionEpoch};
use sessions::Sessions;
use tokio::sync::MutexGuard;

use crate::cache::Cache;
use crate::entry_copies::EntryCopies;
use crate::net::{Deadline, Links, StreamClass};
use crate::open_regions::OpenRegions;
use crate::{Config, Error, Result};

/// Everything that a client keeps for one replicated log.
#[derive(Debug)]
pub(crate) struct LogEngine {
    router: Arc<Router>,
    sessions: Arc<Sessions>,
    locks: Locks,
    clock: Clock,
}

impl LogEngine {
    /// Starts looking for a route. No session is opened until a call needs one.
    pub(crate) fn start(
        config: &Config,
        label: Name,
        links: &Arc<Links>,
        cache: &Arc<Cache>,
        regions: &Arc<OpenRegions>,
        copies: Arc<EntryCopies>,
    ) -> Arc<Self> {
        let router = Router::start(links.clone(), cache.clone(), regions.clone());
        let sessions =
            Arc::new(Sessions::new(links, router.clone(), label, config.session_timeout));
        let locks = Locks::new(router.clone(), sessions.clone(), copies, config.timeout);
        Arc::new(Self { router, sessions, locks, clock: links.host.clock.clone() })
    }

    pub(crate) fn locks(&self) -> &Locks {
        &self.locks
    }

    pub(crate) fn has_route(&self) -> bool {
        self.router.is_up()
    }

    /// The connection that the route runs over.
    pub(crate) async fn connection(&self, deadline: Deadline) -> Result<quinn::Connection> {
        self.router.connection(deadline).await
    }

    /// The one session epoch that is not over, if there is one. A lock from any other is lost.
    pub(crate) fn current_epoch(&self) -> Option<SessionEpoch> {
        self.sessions.current()?.current_epoch()
    }

    /// Ends the session. No other is opened while the result is held.
    pub(crate) async fn close_session(&self, deadline: Deadline) -> Option<MutexGuard<'_, ()>> {
        self.sessions.close(deadline).await
    }

    /// Ends the session. The next call opens another.
    pub(crate) async fn end_session(&self, deadline: Deadline) -> Result<()> {
        self.sessions.end(deadline).await
    }

    /// Sends a request that changes nothing, until it is answered.
    pub(crate) async fn ask(&self, request: Request, deadline: Deadline) -> Result<Reply> {
        self.router.ask(request, StreamClass::Main, deadline).await.map_err(Fault::into_error)
    }

    /// Sends a request that changes something, outside any session, until it is answered. Nothing
    /// filters out the repeats, so the request must be idempotent.
    pub(crate) async fn submit(
        &self,
        request: Request,
        deadline: Deadline,
    ) -> Result<Reply, Fault> {
        self.router.submit(&[request], StreamClass::Main, deadline).await
    }

    /// Brings the route's node, and with it the cache, up to everything committed so far.
    pub(crate) async fn catch_up(&self, deadline: Deadline) -> Result<()> {
        self.ask(Request::CatchUp, deadline).await.map(drop)
    }

    /// Reads a word, and the version of its page, past the cache.
    pub(crate) async fn read_word(
        &self,
        region: RegionId,
        word: Range<u64>,
        deadline: Deadline,
    ) -> Result<(u64, LogIndex)> {
        let (bytes, version) = self.read(region, word, false, StreamClass::Main, deadline).await?;
        Ok((u64::from_le_bytes(bytemuck::pod_read_unaligned(&bytes)), version))
    }

    /// A log index that covers every grant, barrier, publication and catching up that the client has had.
    pub(crate) fn seen(&self) -> LogIndex {
        self.router.seen()
    }

    /// The first few of some pages that have changed `since`, as of an index that is at least `floor`.
    pub(crate) async fn changes(
        &self,
        region: RegionId,
        pages: Range<PageNumber>,
        since: Option<LogIndex>,
        floor: LogIndex,
        deadline: Deadline,
    ) -> Result<(ChangedPages, LogIndex)> {
        let search = Request::Changes { region, pages: pages.clone(), since, floor };
        let reply = self.router.ask(search, StreamClass::Bulk, deadline).await;
        match reply.map_err(Fault::into_error)? {
            Reply::Changes(changes, index) if changes.answers(&pages) => Ok((changes, index)),
            _ => Err(Error::unexpected()),
        }
    }

    /// Waits until the word at `offset` differs from `value`, and returns it. It fails once there has
    /// been no route for `timeout`.
    pub(crate) async fn wait_while(
        &self,
        region: RegionId,
        offset: u64,
        value: u64,
        timeout: Duration,
    ) -> Result<u64> {
        let request = Request::WaitWhile { region, offset, value };
        match self
            .router
            .long_poll(request, StreamClass::Main, timeout)
            .await
            .map_err(Fault::into_error)?
        {
            Reply::Word(word) => Ok(word),
            _ => Err(Error::unexpected()),
        }
    }

    /// How many entries or jobs an object has.
    pub(crate) async fn count(&self, region: RegionId, deadline: Deadline) -> Result<u64> {
        match self.query(region, objects::Query::Count, StreamClass::Main, deadline).await? {
            objects::Reply::Count(count) => Ok(count),
            _ => Err(Error::unexpected()),
        }
    }

    async fn query(
        &self,
        region: RegionId,
        query: objects::Query,
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<objects::Reply> {
        let reply = self.router.ask(Request::Object { region, query }, class, deadline).await;
        match reply.map_err(Fault::into_error)? {
            Reply::Items(reply) => Ok(reply),
            _ => Err(Error::unexpected()),
        }
    }

    /// Performs an operation exactly once. It must depend on no claim, for it may run in a new session.
    pub(crate) async fn call(
        &self,
        operation: Operation,
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<Outcome> {
        loop {
            let session = self.sessions.live(deadline).await?;
            match session.call(operation.clone(), class, deadline).await {
                // A refusal means that no attempt took effect. So the operation can start again as a
                // new call in a new session, and still takes effect at most once.
                Err(Fault::Refused(Refusal::SessionEnded)) => {}
                result => return result.map_err(Fault::into_error),
            }
        }
    }

    /// Performs an operation that depends on no claim, and publishes buffered writes with it.
    pub(crate) async fn publish(
        &self,
        writes: Diff,
        operation: impl FnOnce(Changes) -> Operation,
        deadline: Deadline,
    ) -> Result<Outcome> {
        if writes.0.is_empty() {
            return self.call(operation(Changes::default()), StreamClass::Main, deadline).await;
        }
        let session = self.sessions.live(deadline).await?;
        staging::publish(&session, writes, operation, deadline).await.map_err(Fault::into_error)
    }

    /// Joins a barrier as one of its `parties`. The claim is this party's place at it.
    pub(crate) async fn join_barrier(
        &self,
        region: RegionId,
        barrier: Name,
        parties: u32,
        deadline: Deadline,
    ) -> Result<Claim> {
        let session = self.sessions.live(deadline).await?;
        let join = Operation::Join { region, barrier, parties };
        Claim::make(&session, join, StreamClass::Main, deadline).await.map_err(Fault::into_error)
    }

    /// Reads from the route's node, and with `keep` asks it to fill the cache too.
    async fn read(
        &self,
        region: RegionId,
        range: Range<u64>,
        keep: bool,
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<(Bytes, LogIndex)> {
        let len = range.end - range.start;
        // A lease that comes with the pages runs from when they were asked for, by the client's clock.
        let keep = keep.then(|| self.clock.now().0);
        let read = Request::Read { region, offset: range.start, len: len as u32, keep };
        match self.router.ask(read, class, deadline).await.map_err(Fault::into_error)? {
            Reply::Data { bytes, version } if bytes.len() as u64 == len => Ok((bytes, version)),
            _ => Err(Error::unexpected()),
        }
    }
}
