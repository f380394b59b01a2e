//! A client's attachment to one replica of a gossip region.
//!
//! All of the client's handles on the region share one ordered stream, which feeds its mirror. The
//! client remembers the furthest position that it has been shown, and when the stream breaks:
//!
//! - on `causal`, it goes on at any node that has come at least that far;
//! - on the other models, where replicas may differ for good, only at the same node, and only if that
//!   node's order of updates was not broken by a state transfer.
//!
//! If it cannot go on although a new process could, the attachment is *lost*. Its handles then fail
//! with [`Error::ContinuityLost`], and the program must open the region again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dsm_consistency::gossip::Position;
use dsm_consistency::{Model, Name, NodeId, RegionId, RegionInfo};
use dsm_wire::gossip::Request as GossipRequest;
use dsm_wire::{Channel, Failure, Reply, Request};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Semaphore;

use super::MAX_BYTES_IN_FLIGHT;
use super::ranking::Ranking;
use super::stream::ReplicaStream;
use crate::cache::Cache;
use crate::net::{Deadline, Link, Links, Nodes, SEND_QUEUE};
use crate::{Error, Result};

/// The pause before a request is repeated, or the nodes are tried again.
const RETRY_DELAY: Duration = Duration::from_millis(20);
/// How long the best node has to connect, before a new attachment settles for another.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(100);
/// How long one node has to report its position, before the next is tried.
const ATTACH_TIMEOUT: Duration = Duration::from_millis(500);
/// A write that has been turned away is not sent again with less than this left, or half its timeout.
const LAST_ATTEMPT_MARGIN: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Attachment {
    links: Arc<Links>,
    cache: Arc<Cache>,
    write_budget: Arc<Semaphore>,
    region: RegionId,
    name: Name,
    converges: bool,
    /// Never cleared. Once it is set, the region's cached pages may be another attachment's.
    lost: AtomicBool,
    /// Covers everything that any of the attachment's processes has read or written.
    seen: Arc<Mutex<Position>>,
    /// The last stream. It stays here after it has ended, to tell which node was in use.
    stream: tokio::sync::Mutex<Option<ReplicaStream>>,
}

impl Attachment {
    pub(super) fn new(
        links: Arc<Links>,
        cache: Arc<Cache>,
        write_budget: Arc<Semaphore>,
        region: &RegionInfo,
    ) -> Self {
        Self {
            links,
            cache,
            write_budget,
            region: region.id,
            name: region.name.clone(),
            converges: region.spec.model == Model::Causal,
            lost: AtomicBool::new(false),
            seen: Arc::default(),
            stream: tokio::sync::Mutex::default(),
        }
    }

    pub(super) fn region(&self) -> RegionId {
        self.region
    }

    /// Whether writes carry stamps, so that replicas with the same updates have the same bytes.
    pub(super) fn converges(&self) -> bool {
        self.converges
    }

    pub(super) fn seen(&self) -> MutexGuard<'_, Position> {
        self.seen.lock()
    }

    #[inline]
    pub(super) fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Acquire)
    }

    /// Marks the attachment as lost, and returns the error that says so.
    fn mark_lost(&self) -> Error {
        self.lost.store(true, Ordering::Release);
        let cause = if self.converges {
            "no node in reach has all that this process has seen"
        } else {
            "its node is out of reach, or has had its replica replaced"
        };
        let region = &self.name;
        let message =
            format!("cannot go on with region {region}: {cause}; open it again, as a new process");
        Error::ContinuityLost { message }
    }

    /// An open stream to a replica at which this attachment can go on.
    pub(super) async fn channel(&self, deadline: Deadline) -> Result<(NodeId, Arc<Channel>)> {
        let mut could_serve_new_process = false;
        let attach = async {
            let mut stream = self.stream.lock().await;
            while !self.is_lost() {
                if let Some(open) = stream.as_ref().filter(|stream| stream.is_open()) {
                    return Ok((open.node, open.channel.clone()));
                }
                let last_node = stream.as_ref().map(|stream| stream.node);
                if let Some(new) = self.try_nodes(last_node, &mut could_serve_new_process).await? {
                    *stream = Some(new);
                }
                if !stream.as_ref().is_some_and(ReplicaStream::is_open) {
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
            Err(self.mark_lost())
        };
        match self.links.runtime.within(deadline, attach).await {
            Some(attached) => attached,
            None if could_serve_new_process => Err(self.mark_lost()),
            // Opening the region again would not help, so the attachment stays usable.
            None => Err(self.timed_out(false, None, deadline)),
        }
    }

    /// Tries each node once, and returns a stream to the first at which the attachment can go on.
    ///
    /// `could_serve_new_process` is set if some node is in reach that a new attachment could use. It
    /// is not part of the result, because the caller needs it when the deadline cuts this short.
    async fn try_nodes(
        &self,
        last_node: Option<NodeId>,
        could_serve_new_process: &mut bool,
    ) -> Result<Option<ReplicaStream>> {
        let candidates = self.candidates(last_node).await;
        *could_serve_new_process = false;
        for link in candidates {
            if !self.converges && last_node.is_some_and(|last| last != link.id) {
                *could_serve_new_process = true;
                continue;
            }
            let cache = self.cache.clone();
            let open =
                ReplicaStream::open(&self.links, &link, self.region, cache, self.seen.clone());
            let opened = Deadline::after(ATTACH_TIMEOUT).within(open).await.transpose()?;
            let Some((stream, position)) = opened.flatten() else { continue };
            let mut seen = self.seen.lock();
            if !self.converges && last_node.is_some() && position.incarnation != seen.incarnation {
                return Err(self.mark_lost());
            }
            *could_serve_new_process = true;
            if position.applied.covers(&seen.applied) {
                *seen = Position { time: position.time.max(seen.time), ..position };
                return Ok(Some(stream));
            }
        }
        Ok(None)
    }

    /// The nodes to try, in order. The one whose stream has just broken comes last.
    async fn candidates(&self, last_node: Option<NodeId>) -> Vec<Arc<Link>> {
        let affinity = &self.links.affinity;
        // A client that has just started would otherwise take whichever node connected first.
        let once_best_is_known = |nodes: &Nodes| {
            let ranking = Ranking::new(nodes, affinity, self.region);
            (last_node.is_some() || !ranking.is_best_connecting()).then(|| ranking.links())
        };
        let ranked = self.links.wait(Deadline::after(CONNECT_TIMEOUT), once_best_is_known).await;
        let mut ranked = ranked.unwrap_or_else(|| {
            Ranking::new(&self.links.nodes.borrow(), affinity, self.region).links()
        });
        ranked.sort_by_key(|link| Some(link.id) == last_node);
        ranked
    }

    /// Sends a request until it is answered. `request` makes each attempt, given the node that it is
    /// for and whether an earlier attempt may have arrived.
    ///
    /// With `has_effects`, the error tells whether some attempt may have taken effect.
    pub(super) async fn ask(
        &self,
        has_effects: bool,
        deadline: Deadline,
        mut request: impl FnMut(NodeId, bool) -> GossipRequest,
    ) -> Result<Reply> {
        let mut may_have_arrived = false;
        let mut last_failure = None;
        loop {
            let (node, channel) = match self.channel(deadline).await {
                Err(error) if has_effects && may_have_arrived => {
                    return Err(Error::unanswered(true, error.cause()));
                }
                attached => attached?,
            };
            let request = request(node, may_have_arrived);
            let bytes = budgeted_bytes(&request);
            let room = async {
                let permit = self.write_budget.acquire_many(bytes).await;
                channel.outbox().room(SEND_QUEUE).await.then_some(permit)
            };
            if let Some(_permit) = deadline.within(room).await.flatten() {
                let request = Request::Gossip { region: self.region, request };
                match deadline.within(channel.call(&request)).await {
                    Some(Ok(Ok(reply))) => return Ok(reply),
                    Some(Ok(Err(Failure::Refused(refusal)))) if has_effects && may_have_arrived => {
                        return Err(Error::unanswered(true, refusal));
                    }
                    Some(Ok(Err(Failure::Refused(refusal)))) => {
                        return Err(Error::refused(refusal));
                    }
                    Some(Ok(Err(failure))) => last_failure = Some(failure),
                    Some(Err(_)) | None => may_have_arrived = true,
                }
            }
            // While every attempt has been turned away, the caller can be told that nothing changed.
            // One more attempt that the deadline cut short would make the outcome unknown instead, so
            // the retries stop early.
            let margin = if has_effects && !may_have_arrived && last_failure.is_some() {
                LAST_ATTEMPT_MARGIN.min(deadline.timeout / 2)
            } else {
                Duration::ZERO
            };
            let last_attempt = Deadline { at: deadline.at - margin, ..deadline };
            if last_attempt.within(tokio::time::sleep(RETRY_DELAY)).await.is_none() {
                return Err(self.timed_out(
                    has_effects && may_have_arrived,
                    last_failure,
                    deadline,
                ));
            }
        }
    }

    pub(super) fn timed_out(
        &self,
        may_have_happened: bool,
        last_failure: Option<Failure>,
        deadline: Deadline,
    ) -> Error {
        let remedy = match last_failure {
            Some(failure) => failure.to_string(),
            None => "start or reconnect its node".to_owned(),
        };
        let cause = format!(
            "region {} was not served within {:?}; {remedy} ({})",
            self.name,
            deadline.timeout,
            self.links.nodes.borrow().describe()
        );
        Error::unanswered(may_have_happened, cause)
    }
}

/// How much of the client's write budget a request takes while it is in flight.
fn budgeted_bytes(request: &GossipRequest) -> u32 {
    match request {
        GossipRequest::Write { write, .. } => write.approx_bytes().min(MAX_BYTES_IN_FLIGHT) as u32,
        GossipRequest::Attach | GossipRequest::Read { .. } | GossipRequest::Flush(_) => 0,
    }
}
