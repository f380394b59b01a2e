//! The route to the log engine: one ordered stream to one node, normally the leader.
//!
//! Fills, updates and replies share that stream, in the order in which the node applied them, and
//! each takes effect before the next is looked at. So the cache is always one past state of that
//! node. When the route moves, its streams are closed, so that no late reply can come by the old
//! one; the cache is dropped; and the new node first catches up with all that the client has seen.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dsm_consistency::{GroupId, LogIndex, NodeId, Refusal};
use dsm_wire::{
    Channel, DialError, Failure, MemberRefusal, PendingReply, Push, Reply, Request, StreamKind,
    watch,
};
use tokio::time::Instant;

use crate::cache::{Cache, Feed};
use crate::config::Affinity;
use crate::net::{Deadline, Link, Links, Nodes, SEND_QUEUE, StreamClass};
use crate::open_regions::OpenRegions;
use crate::{Error, Result};

/// The pause before a request is repeated, or a route that broke is made again.
const RETRY_DELAY: Duration = Duration::from_millis(20);

#[derive(Debug)]
struct Route {
    connection: quinn::Connection,
    ordered: Arc<Channel>,
    bulk: Arc<Channel>,
}

/// Why a request failed. A refusal is kept apart so that callers can act on its exact cause.
#[derive(Debug)]
pub(crate) enum Fault {
    /// The cluster turned it down, and no attempt took effect.
    Refused(Refusal),
    Failed(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Fault {
    pub(crate) fn into_error(self) -> Error {
        match self {
            Self::Refused(refusal) => Error::refused(refusal),
            Self::Failed(error) => error,
        }
    }
}

#[derive(Debug)]
pub(super) struct Router {
    links: Arc<Links>,
    /// `None` between routes.
    route: watch::Sender<Option<Arc<Route>>>,
    /// See [`Router::seen`].
    seen: AtomicU64,
}

/// The best node to talk through, among those that know of a leader.
///
/// The latest term comes first, because the leader of an earlier one is deposed. Then come the node
/// that the program asked for, the leader itself, and the node that is in use already.
fn choose(nodes: &Nodes, affinity: &Affinity, current: Option<NodeId>) -> Option<Arc<Link>> {
    let healthy =
        nodes.linked().filter(|(name, _, view)| affinity.allows(name) && view.leader.is_some());
    let best = healthy.max_by_key(|(name, link, view)| {
        (
            view.term,
            affinity.node() == Some(name.as_str()),
            view.leader == Some(link.id),
            current == Some(link.id),
        )
    });
    best.map(|(_, link, _)| link.clone())
}

impl Router {
    pub(super) fn start(
        links: Arc<Links>,
        cache: Arc<Cache>,
        regions: Arc<OpenRegions>,
    ) -> Arc<Self> {
        let router =
            Arc::new(Self { links, route: watch::Sender::default(), seen: AtomicU64::new(0) });
        router.links.runtime.background(router.clone().maintain(cache, regions));
        router
    }

    /// Keeps a route through the best node. It never returns.
    async fn maintain(self: Arc<Self>, cache: Arc<Cache>, regions: Arc<OpenRegions>) {
        let links = &self.links;
        loop {
            let link = links.until(|nodes| choose(nodes, &links.affinity, None)).await;
            let is_best = |nodes: &Nodes| {
                choose(nodes, &links.affinity, Some(link.id))
                    .is_some_and(|best| Arc::ptr_eq(&best, &link))
            };
            let broke = tokio::select! {
                biased;
                () = links.until(|nodes| (!is_best(nodes)).then_some(())) => false,
                _ = self.serve(&link, &cache, &regions) => true,
            };
            self.route.send_replace(None);
            cache.clear(Feed::Log(links.group));
            if broke {
                tokio::time::sleep(RETRY_DELAY).await;
            }
        }
    }

    /// Opens a route through one node, and reads its streams until one of them ends.
    async fn serve(
        &self,
        link: &Link,
        cache: &Cache,
        regions: &OpenRegions,
    ) -> Result<(), DialError> {
        let (ordered, ordered_inbox) =
            self.links.open(&link.connection, StreamKind::Ordered(self.seen())).await?;
        let (bulk, bulk_inbox) = self.links.open(&link.connection, StreamKind::Calls).await?;
        self.route.send_replace(Some(Arc::new(Route {
            connection: link.connection.clone(),
            ordered: ordered.clone(),
            bulk: bulk.clone(),
        })));
        regions.handle_new_route();
        let handle_push = |push: Push| match (push.deleted_region(), push) {
            (Some(region), _) => regions.handle_deleted(region),
            (None, Push::Reached(index)) => drop(self.seen.fetch_max(index.0, Ordering::Relaxed)),
            (None, push) => cache.handle_push(push, Feed::Log(self.links.group), &ordered),
        };
        tokio::select! {
            biased;
            _ = ordered.receive(ordered_inbox, handle_push) => {}
            _ = bulk.receive(bulk_inbox, drop) => {}
            () = cache.renew_leases(self.links.group, &ordered) => {}
        }
        Ok(())
    }

    /// The latest log index that any route has shown to the client. It covers every reply that has come
    /// on an ordered stream.
    pub(super) fn seen(&self) -> LogIndex {
        LogIndex(self.seen.load(Ordering::Relaxed))
    }

    pub(super) fn links(&self) -> &Links {
        &self.links
    }

    pub(super) fn is_up(&self) -> bool {
        self.route.borrow().is_some()
    }

    /// The connection that the route runs over.
    pub(super) async fn connection(&self, deadline: Deadline) -> Result<quinn::Connection> {
        let mut routes = self.route.subscribe();
        let connection = async {
            Some(routes.wait_for(Option::is_some).await.ok()?.as_ref()?.connection.clone())
        };
        self.links
            .runtime
            .within(deadline, connection)
            .await
            .flatten()
            .ok_or_else(|| self.timed_out(false, None, deadline))
    }

    /// Waits for a future that depends on the cluster and changes nothing in it.
    pub(super) async fn within<T>(
        &self,
        deadline: Deadline,
        future: impl Future<Output = T>,
    ) -> Result<T> {
        let ended = self.links.runtime.within(deadline, future).await;
        ended.ok_or_else(|| self.timed_out(false, None, deadline))
    }

    /// Waits until there is a route whose stream has room for a request.
    async fn channel(&self, class: StreamClass) -> Arc<Channel> {
        let mut routes = self.route.subscribe();
        loop {
            let pick = |route: &Arc<Route>| match class {
                StreamClass::Main => route.ordered.clone(),
                StreamClass::Bulk => route.bulk.clone(),
            };
            let channel = routes.borrow_and_update().as_ref().map(pick);
            if let Some(channel) = channel
                && channel.outbox().room(SEND_QUEUE).await
            {
                return channel;
            }
            routes.changed().await.ok();
        }
    }

    /// Sends a request that changes nothing, or that is harmless to repeat, until it is answered.
    pub(super) async fn ask(
        &self,
        request: Request,
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<Reply, Fault> {
        self.ask_all(&[request], class, deadline).await
    }

    /// As [`Router::ask`], with several requests in flight at once. Returns the last one's reply.
    pub(super) async fn ask_all(
        &self,
        requests: &[Request],
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<Reply, Fault> {
        self.send_until_answered(requests, class, deadline, false).await
    }

    /// As [`Router::ask_all`], for requests that change something. If an attempt at the one that
    /// fails may have been logged, the error is [`Error::OutcomeUnknown`].
    pub(super) async fn submit(
        &self,
        requests: &[Request],
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<Reply, Fault> {
        self.send_until_answered(requests, class, deadline, true).await
    }

    /// Sends requests back to back, and sends the unanswered ones again after any transient failure.
    /// Returns the last one's reply, or the first permanent failure.
    async fn send_until_answered(
        &self,
        mut requests: &[Request],
        class: StreamClass,
        deadline: Deadline,
        has_effects: bool,
    ) -> Result<Reply, Fault> {
        debug_assert!(!requests.is_empty());
        // Whether an attempt that has ended may have reached the log.
        let mut may_be_logged = false;
        let mut in_flight = false;
        let mut last_failure = None;
        let attempts = async {
            loop {
                let channel = self.channel(class).await;
                let replies: Vec<PendingReply> =
                    requests.iter().map(|request| channel.call(request)).collect();
                in_flight = true;
                for reply in replies {
                    match reply.await.unwrap_or(Err(Failure::Uncertain)) {
                        Ok(reply) if requests.len() == 1 => return Ok(reply),
                        Ok(_) => requests = &requests[1..],
                        // Only the session knew whether the earlier attempt took effect, and that
                        // record has gone with it.
                        Err(Failure::Refused(ended @ Refusal::SessionEnded))
                            if may_be_logged && has_effects =>
                        {
                            return Err(Error::unanswered(true, ended).into());
                        }
                        // The log has no record of this refusal. So an earlier attempt that is still on its
                        // way could arrive after an upgrade, and take effect.
                        Err(Failure::Refused(refusal @ Refusal::NeedsUpgrade(_)))
                            if may_be_logged && matches!(requests[0], Request::Propose(_)) =>
                        {
                            return Err(Error::unanswered(true, refusal).into());
                        }
                        // The leader says this only after it has caught up and found the old format,
                        // so no earlier attempt has upgraded the cluster. Likewise it would have found an
                        // earlier attempt's change to the groups.
                        Err(Failure::Declined(
                            refusal @ (MemberRefusal::NotUpgradable(_) | MemberRefusal::Groups(_)),
                        )) => {
                            return Err(Error::invalid(refusal).into());
                        }
                        // `OutOfOrder` is transient: it passes once the call before has arrived.
                        Err(Failure::Refused(refusal)) if refusal != Refusal::OutOfOrder => {
                            return Err(Fault::Refused(refusal));
                        }
                        Err(Failure::Declined(refusal)) if !may_be_logged => {
                            return Err(Error::invalid(refusal).into());
                        }
                        Err(denial @ Failure::Forbidden(_)) => {
                            return Err(Error::Denied { message: denial.to_string() }.into());
                        }
                        Err(failure) => {
                            // The replies to the later requests are not awaited, so any of those
                            // may have been logged.
                            may_be_logged |= failure == Failure::Uncertain || requests.len() > 1;
                            last_failure = Some(failure);
                            break;
                        }
                    }
                }
                in_flight = false;
                if !channel.is_closed() {
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        };
        match self.links.runtime.within(deadline, attempts).await {
            Some(result) => result,
            None => {
                let may_have_happened = has_effects && (may_be_logged || in_flight);
                Err(self.timed_out(may_have_happened, last_failure, deadline).into())
            }
        }
    }

    /// Sends a request that the node holds until something happens. It waits as long as there is a
    /// route, and fails once there has been none for `timeout`.
    pub(super) async fn long_poll(
        &self,
        request: Request,
        class: StreamClass,
        timeout: Duration,
    ) -> Result<Reply, Fault> {
        let mut deadline = Deadline::after(timeout);
        loop {
            let channel = self.channel(class);
            let Some(channel) = self.links.runtime.within(deadline, channel).await else {
                return Err(self.timed_out(false, None, deadline).into());
            };
            let sent = Instant::now();
            match channel.call(&request).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(Failure::Refused(refusal))) => return Err(Fault::Refused(refusal)),
                Ok(Err(failure)) => {
                    // The time for which the node held the request was no outage.
                    deadline.at += sent.elapsed();
                    if deadline.within(tokio::time::sleep(RETRY_DELAY)).await.is_none() {
                        return Err(self.timed_out(false, Some(failure), deadline).into());
                    }
                }
                // The route was good until now, so the time without one starts here.
                Err(_) => deadline = Deadline::after(timeout),
            }
        }
    }

    pub(super) fn timed_out(
        &self,
        may_have_happened: bool,
        last_failure: Option<Failure>,
        deadline: Deadline,
    ) -> Error {
        if let Some(Failure::Declined(refusal)) = &last_failure {
            return Error::unanswered(may_have_happened, refusal);
        }
        let remedy = match (last_failure, &self.links.affinity) {
            (Some(failure @ Failure::Overloaded), _) => failure.to_string(),
            (_, Affinity::Only(node)) => {
                format!("node {node:?} must be up, and in touch with a majority")
            }
            _ => "a majority of the nodes must be up and in touch".to_owned(),
        };
        let nodes = self.links.nodes.borrow().describe();
        let leader = match self.links.group {
            GroupId::HOME => "a leader".to_owned(),
            group => format!("a leader of group {group}"),
        };
        Error::unanswered(
            may_have_happened,
            format!("no answer from {leader} within {:?}; {remedy} ({nodes})", deadline.timeout),
        )
    }
}
