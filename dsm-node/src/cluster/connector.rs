//! Keeps a link to each other member, with a task for each.
//!
//! Nodes dial in both directions, and each tells the other its own address as it does. So a node
//! that has moved is found again without a change to anyone else's config file.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{Format, NodeId};
use dsm_wire::raft::Contact;
use dsm_wire::{Channel, ClusterId, DialError, FrameError, Hello, Introduction, StreamKind};
use futures::future::{OptionFuture, select_ok};
use parking_lot::Mutex;
use quinn::Connection;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::DropGuard;

use super::dialer::Dialer;
use super::meeting::{MEETING_TIMEOUT, Meetings, Met};
use crate::activity::Activity;
use crate::engine::gossip::GossipEngine;
use crate::engine::log::LogGroup;
use crate::peers::{Link, Peers};
use crate::runs::Runs;
use crate::tasks::Tasks;

const REDIAL_DELAY: Duration = Duration::from_millis(50);
/// The delay doubles up to this while a member turns this node away, or cannot be looked up.
const MAX_REDIAL_DELAY: Duration = Duration::from_secs(1);
/// How long a node that has just started waits for an answer from a peer, which could tell it that it has
/// gone back in time.
const TRUST_TIMEOUT: Duration = Duration::from_millis(500);

/// The task that keeps one member connected.
struct Task {
    contact: Contact,
    /// Signals that the member has just dialed this node, and so is worth dialing at once.
    seen: Arc<Notify>,
    _cancel: DropGuard,
}

/// What a [`Connector`] is built from.
pub(crate) struct Setup {
    pub(crate) cluster: ClusterId,
    pub(crate) me: Introduction,
    pub(crate) dialer: Arc<Dialer>,
    pub(crate) meetings: Arc<Meetings>,
    pub(crate) log: Arc<LogGroup>,
    pub(crate) gossip: Arc<GossipEngine>,
    pub(crate) tasks: Tasks,
}

pub(crate) struct Connector {
    cluster: ClusterId,
    me: Introduction,
    dialer: Arc<Dialer>,
    meetings: Arc<Meetings>,
    runs: Arc<Runs>,
    peers: Arc<Peers>,
    log: Arc<LogGroup>,
    gossip: Arc<GossipEngine>,
    tasks: Tasks,
    /// `peers` has a link only to the nodes that are listed here.
    members: Mutex<BTreeMap<NodeId, Task>>,
    /// The members that have not been dialed once. This node serves when there are none.
    unasked: Mutex<BTreeSet<NodeId>>,
    /// Goes on while a member that this node has dialed is being met.
    meeting: Activity,
}

/// Closes a connection however its task ends.
struct Open(Connection);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.close(0u32.into(), b"");
    }
}

impl Connector {
    pub(crate) fn start(setup: Setup) -> Arc<Self> {
        let Setup { cluster, me, dialer, meetings, log, gossip, tasks } = setup;
        let runs = meetings.runs.clone();
        let peers = meetings.peers.clone();
        peers.handle_introduction(me.clone());
        let (members, unasked) = Default::default();
        let connector = Arc::new(Self {
            cluster,
            me,
            dialer,
            meetings,
            runs,
            peers,
            log,
            gossip,
            tasks,
            members,
            unasked,
            meeting: Activity::default(),
        });
        connector.tasks.spawn(connector.clone().trust_in_the_end());
        connector
    }

    /// A peer that is silent is not waited for. One that has answered is, since on a long link the
    /// meeting takes longer than the timeout.
    async fn trust_in_the_end(self: Arc<Self>) {
        sleep(TRUST_TIMEOUT).await;
        let met = async {
            while self.meeting.is_ongoing() {
                sleep(REDIAL_DELAY).await;
            }
        };
        timeout(MEETING_TIMEOUT, met).await.ok();
        self.runs.grant_trust();
    }

    /// A member has dialed this node, and passed their meeting.
    pub(crate) fn handle_introduction(&self, from: Introduction) {
        let node = from.node;
        self.peers.handle_introduction(from);
        if let Some(task) = self.members.lock().get(&node) {
            task.seen.notify_waiters();
        }
    }

    /// Connects to members that are new, and hangs up on those that are gone.
    pub(crate) fn set_members(self: &Arc<Self>, contacts: &BTreeMap<NodeId, Contact>) {
        let mut members = self.members.lock();
        for (gone, _task) in members.extract_if(.., |node, _| !contacts.contains_key(node)) {
            self.peers.forget(gone);
            self.runs.forget(gone);
        }
        for (&node, contact) in contacts {
            if node != self.me.node && !members.contains_key(&node) {
                self.unasked.lock().insert(node);
                let tasks = self.tasks.subgroup();
                let seen = Arc::new(Notify::new());
                tasks.spawn(self.clone().keep_connected(node, contact.clone(), seen.clone()));
                members
                    .insert(node, Task { contact: contact.clone(), seen, _cancel: tasks.guard() });
            }
        }
        // Raft reports no members at all until it has read its log.
        if !contacts.is_empty() {
            self.handle_asked(self.me.node);
        }
    }

    fn handle_asked(&self, node: NodeId) {
        let mut unasked = self.unasked.lock();
        unasked.remove(&node);
        if unasked.is_empty() {
            self.runs.grant_trust();
        }
    }

    /// The latest format that a member shares with this node; `None` if it does not answer. This makes
    /// a new connection, since the link may still be to a process that has been replaced.
    pub(super) async fn probe_format(&self, node: NodeId) -> Option<Format> {
        let contact = self.members.lock().get(&node)?.contact.clone();
        let (connection, _) = self.dial(node, &contact).await.ok()?;
        Some(dsm_wire::negotiated(&connection))
    }

    async fn keep_connected(self: Arc<Self>, node: NodeId, contact: Contact, seen: Arc<Notify>) {
        let mut last_problem = None;
        let mut delay = REDIAL_DELAY;
        loop {
            let dialed = tokio::select! {
                biased;
                dialed = self.dial(node, &contact) => dialed,
                // This second attempt runs beside the first. Each dial signals the other node, so if
                // the second replaced the first, two nodes could cancel each other's dials for ever.
                Ok(dialed) = async {
                    seen.notified().await;
                    self.dial(node, &contact).await
                } => Ok(dialed),
            };
            self.handle_asked(node);
            let Err(problem) = match dialed {
                Ok((connection, _)) if let Err(too_old) = self.check_format(&connection) => {
                    Err(too_old)
                }
                Ok((connection, met)) => {
                    tracing::info!(peer = contact.name, "connected");
                    last_problem = None;
                    self.serve(node, connection, met).await
                }
                Err(problem) => Err(problem),
            };
            self.peers.remove_link(node);
            // A node that is starting or joining will be ready soon, and silence has cost a timeout.
            let may_pass = matches!(problem, DialError::NotMember(_) | DialError::Silent);
            delay = match last_problem {
                Some(_) if !may_pass => MAX_REDIAL_DELAY.min(delay * 2),
                _ => REDIAL_DELAY,
            };
            if last_problem.as_ref() != Some(&problem) {
                tracing::warn!(peer = contact.name, %problem, "not connected");
                last_problem = Some(problem);
            }
            let woken = seen.notified();
            sleep(REDIAL_DELAY).await;
            timeout(delay - REDIAL_DELAY, woken).await.ok();
        }
    }

    /// Tries all of a member's addresses at once, and meets whoever answers there.
    async fn dial(
        &self,
        node: NodeId,
        contact: &Contact,
    ) -> Result<(Connection, Option<Met>), DialError> {
        let hello =
            &Hello { cluster: Some(self.cluster), node: Some(node), from: Some(self.me.clone()) };
        let attempt = |address: String| async move {
            let (connection, welcome) = self.dialer.dial(&address, hello).await?;
            hello.check(&welcome)?;
            if dsm_wire::negotiated(&connection) == Format::V1 {
                return Ok((connection, None));
            }
            let _meeting = self.meeting.begin();
            let (outbox, inbox) = dsm_wire::open_stream(&connection, &StreamKind::Runs).await?;
            match self.meetings.meet(node, outbox, inbox).await {
                Some(met) => Ok((connection, Some(met))),
                None => Err(dsm_wire::hang_up(&connection, &FrameError::Ended)),
            }
        };
        let addresses = self.peers.addresses(node, contact);
        if addresses.is_empty() {
            let problem = "the config file does not list it under [nodes]";
            return Err(DialError::Resolve(problem.into()));
        }
        let attempts = addresses.into_iter().map(|address| Box::pin(attempt(address)));
        Ok(select_ok(attempts).await?.0)
    }

    /// A leader could send heartbeats to a node that cannot decode its log, and so keep that node from
    /// electing another while nothing is committed. With no link it can neither lead nor win the node.
    fn check_format(&self, connection: &Connection) -> Result<(), DialError> {
        let needed = self.log.log_format();
        if dsm_wire::negotiated(connection) < needed {
            Err(DialError::TooOld(needed))
        } else {
            Ok(())
        }
    }

    /// Resolves if an upgrade leaves the other end of a connection behind.
    async fn outgrown(&self, connection: &Connection) {
        if dsm_wire::negotiated(connection) == self.dialer.speaks() {
            return std::future::pending().await;
        }
        while self.check_format(connection).is_ok() {
            sleep(REDIAL_DELAY).await;
        }
    }

    /// Makes a link of a connection, and keeps it until any part of it fails.
    async fn serve(
        &self,
        node: NodeId,
        connection: Connection,
        met: Option<Met>,
    ) -> Result<Infallible, DialError> {
        let _open = Open(connection.clone());
        self.runs.trusted().await;
        let (control, control_inbox) =
            dsm_wire::open_stream(&connection, &StreamKind::Calls).await?;
        let (bulk, bulk_inbox) = dsm_wire::open_stream(&connection, &StreamKind::Calls).await?;
        let channel = |outbox| Channel::new(outbox, Arc::default());
        let run = met.as_ref().map(|met| met.peer.run);
        let link =
            Arc::new(Link { connection, run, control: channel(control), bulk: channel(bulk) });
        // A task that has been cancelled may still run up to its next wait.
        if self.members.lock().contains_key(&node) {
            self.peers.add_link(node, link.clone());
        }
        let pulses = OptionFuture::from(met.map(|met| self.meetings.send_pulses(met)));
        let ended = tokio::select! {
            biased;
            ended = link.control.receive(control_inbox, drop) => ended,
            ended = link.bulk.receive(bulk_inbox, drop) => ended,
            () = dsm_wire::distrusted(&link.connection, self.dialer.credentials()) => FrameError::Ended,
            Some(()) = pulses => FrameError::Ended,
            () = self.outgrown(&link.connection) => FrameError::Ended,
            () = self.gossip.send_to(node, &link) => FrameError::Ended,
        };
        Err(dsm_wire::hang_up(&link.connection, &ended))
    }
}
