//! One Raft group on this node: builds the parts of the log engine, and is the way in to them.

use std::collections::BTreeMap;
use std::sync::Arc;

use dsm_consistency::lease::HolderId;
use dsm_consistency::limits::Limits;
use dsm_consistency::log::{Command, LockReport, Proposal};
use dsm_consistency::{Format, LogIndex, Name, NodeId, PageNumber, Refusal, RegionId, Versioned};
use dsm_wire::raft::Contact;
use dsm_wire::{CallId, Failure, Founders, Host};
use parking_lot::Mutex;

use super::apply::EventRouter;
use super::configuration::Configuration;
use super::expiry::Expiry;
use super::freshness::Freshness;
use super::last_contact::LastLeaderContact;
use super::leadership::Leadership;
use super::leases::Leases;
use super::locks;
use super::pending::PendingProposals;
use super::progress::Progress;
use super::proposer::{Hold, Proposer};
use super::queue::ProposalQueue;
use super::raft::{self, Inbound, Network, Raft, Watchdog};
use super::read_index::ReadIndex;
use super::reads::Reads;
use super::retention::Retention;
use super::sessions::Sessions;
use super::timekeeper::Timekeeper;
use super::upkeep::Upkeep;
use super::waiters::{Condition, Waiters};
use super::watches::Watches;
use crate::activity::Activity;
use crate::error::NodeError;
use crate::memory_limit::MemoryLimit;
use crate::metrics::Meters;
use crate::peers::Peers;
use crate::revocations::Revocations;
use crate::runs::Runs;
use crate::storage::Storage;
use crate::streams::{Responder, Streams};
use crate::tasks::Tasks;
use crate::timeouts::Timeouts;

/// The largest command that is logged. A few of them, with a frame that is nearly full, must still
/// fit in one frame to a follower.
const MAX_COMMAND_BYTES: usize = 1536 << 10;

/// What a [`LogGroup`] is built from.
pub(crate) struct Setup {
    pub(crate) id: NodeId,
    /// The group's first members.
    pub(crate) founders: Option<Founders>,
    pub(crate) timeouts: Timeouts,
    /// The limits that this node puts into the log when it leads.
    pub(crate) limits: Limits,
    /// How much of the log to keep in memory. The history of maps' changes gets half as much.
    pub(crate) log_bytes: usize,
    pub(crate) host: Host,
    pub(crate) storage: Arc<Storage>,
    pub(crate) memory: MemoryLimit,
    pub(crate) runs: Arc<Runs>,
    pub(crate) revocations: Revocations,
    pub(crate) streams: Arc<Streams>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) meters: Arc<Meters>,
    pub(crate) tasks: Tasks,
}

/// Everything that a node has one of for each Raft group.
///
/// Call [`LogGroup::start`], keep [`LogGroup::run`] running, and hand it the requests of clients and
/// peers. End with [`LogGroup::shutdown`].
pub(crate) struct LogGroup {
    raft: Raft,
    inbound: Arc<Inbound>,
    watchdog: Arc<Watchdog>,
    leadership: Arc<Leadership>,
    configuration: Configuration,
    progress: Arc<Progress>,
    proposer: Arc<Proposer>,
    read_index: Arc<ReadIndex>,
    reads: Arc<Reads>,
    leases: Arc<Leases>,
    waiters: Arc<Mutex<Waiters>>,
    watches: Arc<Watches>,
    upkeep: Upkeep,
    storage: Arc<Storage>,
    streams: Arc<Streams>,
    retention: Arc<Retention>,
}

impl LogGroup {
    pub(crate) async fn start(setup: Setup) -> Result<Self, NodeError> {
        let Setup { id, timeouts, host, storage, streams, peers, meters, tasks, .. } = setup;
        let clock = host.clock;
        let progress = Arc::new(Progress::new(storage.machine.lock().index()));
        let sessions =
            Sessions::new(&storage.machine.lock().state, clock.clone(), timeouts.election());
        let sessions = Arc::new(sessions);
        let pending = Arc::new(PendingProposals::new(host.entropy.draw()));
        let waiters = Arc::<Mutex<Waiters>>::default();
        let watches = Arc::new(Watches::new(setup.log_bytes / 2, storage.clone()));
        let timekeeper =
            Timekeeper::new(&storage.machine.lock().state, clock.clone(), host.entropy.draw());
        let timekeeper = Arc::new(timekeeper);
        let last_contact = Arc::new(LastLeaderContact::new(clock.clone()));
        let watchdog = Arc::<Watchdog>::default();

        setup.revocations.add(storage.machine.lock().state.revoked());
        let router = Arc::new(EventRouter {
            revocations: setup.revocations,
            progress: progress.clone(),
            pending: pending.clone(),
            waiters: waiters.clone(),
            watches: watches.clone(),
            timekeeper: timekeeper.clone(),
            sessions: sessions.clone(),
            streams: streams.clone(),
            memory: setup.memory.clone(),
        });
        let retention = Retention::new(setup.log_bytes, timeouts.dead_member(), storage.clone());
        let retention = Arc::new(retention);
        let network =
            Network::new(peers.clone(), last_contact.clone(), retention.clone(), storage.clone());
        let entropy = host.entropy.clone();
        let raft = raft::start(id, timeouts, &storage, network, router, &watchdog, entropy).await?;
        tasks.spawn(watchdog.clone().run(raft.clone()));
        if let Some(founders) = &setup.founders {
            raft::initialize(&raft, id, founders).await?;
        }

        let freshness = Arc::<Mutex<Freshness>>::default();
        let inbound = Inbound {
            raft: raft.clone(),
            last_contact: last_contact.clone(),
            freshness: freshness.clone(),
            progress: progress.clone(),
            retention: retention.clone(),
            runs: setup.runs,
            storage: storage.clone(),
            clock: clock.clone(),
            busy: Default::default(),
        };
        let leadership =
            Leadership::new(id, raft.clone(), freshness, peers.clone(), clock.clone(), timeouts);
        let leadership = Arc::new(leadership);
        let queue = Arc::<ProposalQueue>::default();
        let leases = Leases::new(clock.clone(), queue.clone(), streams.clone(), meters.clone());
        let leases = Arc::new(leases);
        let proposer = Arc::new(Proposer {
            retention: retention.clone(),
            raft: raft.clone(),
            leadership: leadership.clone(),
            last_contact: last_contact.clone(),
            leases: leases.clone(),
            queue,
            pending,
            timekeeper,
            storage: storage.clone(),
            peers: peers.clone(),
            tasks: tasks.clone(),
            timeouts,
            holds: Activity::default(),
            appends: Activity::default(),
        });
        let read_index = Arc::new(ReadIndex {
            raft: raft.clone(),
            leadership: leadership.clone(),
            last_contact: last_contact.clone(),
            progress: progress.clone(),
            storage: storage.clone(),
            peers: peers.clone(),
            timeouts,
        });
        let reads = Arc::new(Reads::new(
            read_index.clone(),
            leases.clone(),
            progress.clone(),
            streams.clone(),
            storage.clone(),
            clock.clone(),
        ));
        let upkeep = Upkeep {
            last_contact,
            raft: raft.clone(),
            leadership: leadership.clone(),
            progress: progress.clone(),
            proposer: proposer.clone(),
            leases: leases.clone(),
            sessions,
            retention: retention.clone(),
            storage: storage.clone(),
            peers,
            memory: setup.memory,
            limits: setup.limits,
            meters,
            clock,
            timeouts,
        };
        let expiry = Expiry {
            leadership: leadership.clone(),
            proposer: proposer.clone(),
            progress: progress.clone(),
            storage: storage.clone(),
        };
        tasks.spawn(expiry.run());
        tasks.spawn(watches.clone().run());
        tasks.spawn(proposer.clone().run());
        tasks.spawn(reads.clone().run());
        tasks.spawn(Waiters::run(waiters.clone(), storage.clone()));
        Ok(Self {
            configuration: Configuration {
                raft: raft.clone(),
                leadership: leadership.clone(),
                timeouts,
            },
            raft,
            inbound: Arc::new(inbound),
            watchdog,
            leadership,
            progress,
            proposer,
            read_index,
            reads,
            leases,
            waiters,
            watches,
            upkeep,
            storage,
            streams,
            retention,
        })
    }

    /// Does the group's upkeep until Raft stops. `on_members` is told the members at each tick.
    pub(crate) async fn run(&self, on_members: impl Fn(&BTreeMap<NodeId, Contact>)) -> NodeError {
        self.upkeep.run(on_members).await
    }

    pub(crate) async fn shutdown(&self) {
        self.raft.shutdown().await.ok();
    }

    /// Logs a client's command, and answers once this node has applied it.
    pub(crate) fn propose(&self, command: Command, responder: Responder) {
        let bytes = command.approx_bytes();
        if bytes > MAX_COMMAND_BYTES {
            return responder.send(Err(Refusal::AccessTooLarge { len: bytes as u64 }.into()));
        }
        if self.upkeep.is_founding() {
            return responder.send(Err(Failure::NoLeader));
        }
        if let Some(needed) = self.missing_format(&command) {
            return self.refuse_for_format(needed, responder);
        }
        self.proposer.propose(command, Some(responder));
    }

    /// Makes one attempt to log a command of this node's own. Nobody is told if it fails.
    pub(crate) fn propose_own(&self, command: Command) {
        self.proposer.propose_own(command);
    }

    /// On the leader: stops the log from growing, for as long as the result is kept.
    pub(crate) async fn hold(&self) -> Hold {
        self.proposer.hold().await
    }

    /// Logs the commands that a follower has taken.
    pub(crate) fn handle_forward(&self, proposals: Vec<Proposal>, responder: Responder) {
        if self.upkeep.is_founding() {
            return responder.send(Err(Failure::NoLeader));
        }
        if let Some(needed) =
            proposals.iter().filter_map(|it| self.missing_format(&it.command)).max()
        {
            return self.refuse_for_format(needed, responder);
        }
        self.proposer.handle_forward(proposals, responder);
    }

    /// The format that a command needs, if this node does not know the cluster to have it. An upgrade is
    /// how the cluster gets a format, so it needs none.
    fn missing_format(&self, command: &Command) -> Option<Format> {
        let needed = command.format();
        let is_exempt = needed == Format::V1 || matches!(command, Command::Upgrade(_));
        (!is_exempt && needed > self.format()).then_some(needed)
    }

    /// Turns down a request that needs a format. This node may only be behind the upgrade, so it first
    /// catches up. If that brings the format, the caller is told to try again: proposing its command
    /// from here could let later requests of its stream overtake it.
    fn refuse_for_format(&self, needed: Format, responder: Responder) {
        let read_index = self.read_index.clone();
        let storage = self.storage.clone();
        self.proposer.tasks.spawn(async move {
            let is_current = read_index.confirm().await.is_some();
            // The leader of a new cluster may have yet to log the founders' format.
            let coming = storage.founding_format();
            let format = coming.unwrap_or_else(|| storage.machine.lock().state.format());
            let is_final = is_current && format < needed;
            let failure =
                if is_final { Refusal::NeedsUpgrade(needed).into() } else { Failure::NoLeader };
            responder.send(Err(failure));
        });
    }

    /// Answers as soon as the condition holds.
    pub(crate) fn wait(&self, condition: Condition, responder: Responder) {
        if self.storage.is_hollow() {
            return self.waiters.lock().add_unchecked(condition, responder);
        }
        let machine = self.storage.machine.lock();
        self.waiters.lock().add(&machine, condition, responder);
    }

    /// Withdraws a wait or a watch.
    pub(crate) fn forget(&self, stream: HolderId, call: CallId) {
        self.waiters.lock().forget(stream, call);
        self.watches.forget(stream, Some(call));
    }

    /// Withdraws the waits and watches of a stream that has ended.
    pub(crate) fn forget_stream(&self, stream: HolderId) {
        self.waiters.lock().forget_stream(stream);
        self.watches.forget(stream, None);
    }

    /// A client has dropped the pages of every invalidation up to `serial`.
    pub(crate) fn handle_invalidated(&self, stream: HolderId, serial: u64) {
        self.leases.handle_invalidated(stream, serial);
    }

    /// A client has evicted pages of a region, which need not be a log region.
    pub(crate) fn unsubscribe(&self, stream: HolderId, region: RegionId, pages: Vec<PageNumber>) {
        let is_leased =
            self.storage.machine.lock().state.region(region).is_ok_and(|it| it.info.is_leased());
        if is_leased {
            self.leases.unsubscribe(stream, region, pages);
        } else {
            self.streams.subscriptions().unsubscribe(stream, region, pages);
        }
    }

    /// The next locks of a region past `after`, as many as fit in a frame.
    pub(crate) fn locks(
        &self,
        region: RegionId,
        after: Option<&Name>,
    ) -> Result<Vec<LockReport>, Refusal> {
        Ok(locks::first_page(self.storage.machine.lock().state.locks(region, after)?))
    }

    /// The cluster's format, as far as this node has applied the log.
    pub(crate) fn format(&self) -> Format {
        self.storage.machine.lock().state.format()
    }

    /// The format that a node must speak to be sent this node's log. It is later than the cluster's
    /// while an upgrade is in the log and not applied.
    pub(crate) fn log_format(&self) -> Format {
        let log = self.storage.log.lock();
        let machine = self.storage.machine.lock();
        Format::of_all(log.range(machine.next_index()..u64::MAX)).max(machine.state.format())
    }

    /// On the leader: whether a follower has lately been shed for being too slow, and is still behind.
    pub(crate) fn cannot_keep_up(&self, follower: NodeId) -> bool {
        let trimmed = self.storage.log.lock().trimmed.map(|id| id.index);
        let is_behind = |matched: &Option<LogIndex>| *matched < trimmed;
        self.retention.was_shed_lately(follower)
            && self.configuration.replication().matched.get(&follower).is_some_and(is_behind)
    }

    /// Whether Raft's core has stopped answering for a reason other than the disk.
    pub(crate) fn is_stuck(&self) -> bool {
        self.watchdog.is_core_stuck()
    }

    pub(crate) fn reads(&self) -> &Reads {
        &self.reads
    }

    pub(crate) fn watches(&self) -> &Watches {
        &self.watches
    }

    pub(crate) fn read_index(&self) -> &ReadIndex {
        &self.read_index
    }

    pub(crate) fn progress(&self) -> &Progress {
        &self.progress
    }

    pub(crate) fn leadership(&self) -> &Leadership {
        &self.leadership
    }

    pub(crate) fn configuration(&self) -> &Configuration {
        &self.configuration
    }

    /// Takes Raft's messages from peers.
    pub(crate) fn inbound(&self) -> &Arc<Inbound> {
        &self.inbound
    }
}
