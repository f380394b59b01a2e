//! A member of one group: builds its parts, and connects them. No protocol is in this file.

use std::sync::Arc;

use dsm_consistency::GroupId;
use dsm_wire::config::NodeConfig;
use dsm_wire::{ClusterId, Founders, Host, Introduction};

use crate::catalog::Catalog;
use crate::cluster::groups::{Agent, Steward, Surveyor, Uplink};
use crate::cluster::{
    Connector, ConnectorSetup, Dialer, JoinLock, Meetings, MemberRequests, Reconciler, Shedder,
    Upgrader,
};
use crate::disk::Disk;
use crate::engine::gossip::{self, GossipEngine};
use crate::engine::log::{self, LogGroup};
use crate::engine::quorum::{QuorumEngine, Rounds};
use crate::error::NodeError;
use crate::hosted::Hosted;
use crate::memory_limit::MemoryLimit;
use crate::metrics::Meters;
use crate::peers::Peers;
use crate::revocations::Revocations;
use crate::runs::Runs;
use crate::storage::Storage;
use crate::streams::Streams;
use crate::tasks::Tasks;
use crate::timeouts::Timeouts;

/// What a [`Node`] is built from.
pub(crate) struct Setup<'a> {
    pub(crate) config: &'a NodeConfig,
    pub(crate) group: GroupId,
    /// Present in a data group.
    pub(crate) uplink: Option<Uplink>,
    pub(crate) hosted: Arc<Hosted>,
    pub(crate) meters: Arc<Meters>,
    pub(crate) revocations: Revocations,
    pub(crate) cluster: ClusterId,
    pub(crate) me: Introduction,
    pub(crate) founders: Option<Founders>,
    /// See `Identity::was_admitted`.
    pub(crate) was_admitted: bool,
    pub(crate) host: Host,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) runs: Arc<Runs>,
    pub(crate) dialer: Arc<Dialer>,
    pub(crate) tasks: Tasks,
}

pub(crate) struct Node {
    group: GroupId,
    hosted: Arc<Hosted>,
    steward: Arc<Steward>,
    agent: Option<Agent>,
    log: Arc<LogGroup>,
    quorum: Arc<QuorumEngine>,
    rounds: Arc<Rounds>,
    gossip: Arc<GossipEngine>,
    connector: Arc<Connector>,
    meetings: Arc<Meetings>,
    reconciler: Reconciler,
    shedder: Shedder,
    members: MemberRequests,
    upgrader: Upgrader,
    dialer: Arc<Dialer>,
    peers: Arc<Peers>,
    streams: Arc<Streams>,
    catalog: Catalog,
    memory: MemoryLimit,
    storage: Arc<Storage>,
    meters: Arc<Meters>,
    timeouts: Timeouts,
    tasks: Tasks,
}

impl Node {
    pub(crate) async fn start(setup: Setup<'_>) -> Result<Self, NodeError> {
        let Setup { config, cluster, me, host, disk, storage, runs, dialer, tasks, .. } = setup;
        let id = me.node;
        let timeouts = Timeouts { heartbeat: config.tuning.heartbeat };
        let Setup { group, hosted, meters, revocations, .. } = setup;
        let catalog = Catalog::new(group, storage.clone());
        let streams = Arc::new(Streams::new(meters.clone()));
        let peers = Arc::new(Peers::new(config.nodes.clone()));
        let memory =
            MemoryLimit::new(config.limits.resident_bytes.0, storage.clone(), peers.clone());
        match &setup.uplink {
            Some(uplink) => uplink.charter.borrow().apply(group, &memory, &peers),
            None => memory.set_quota(catalog.directory().table.home_quota),
        }

        let log = LogGroup::start(log::Setup {
            id,
            founders: setup.founders,
            timeouts,
            limits: config.limits.replicated(),
            log_bytes: config.tuning.log_bytes.0 as usize,
            host: host.clone(),
            storage: storage.clone(),
            memory: memory.clone(),
            runs: runs.clone(),
            revocations: revocations.clone(),
            streams: streams.clone(),
            peers: peers.clone(),
            meters: meters.clone(),
            tasks: tasks.clone(),
        });
        let log = Arc::new(log.await?);
        if setup.was_admitted {
            log.leadership().handle_admission();
        }
        let quorum = Arc::new(QuorumEngine::new(storage.clone(), catalog.clone(), memory.clone()));
        let rounds = Arc::new(Rounds::new(id, quorum.clone(), peers.clone()));
        let gossip = Arc::new(GossipEngine::start(gossip::Setup {
            id,
            timeouts,
            log_bytes: config.tuning.log_bytes.0,
            view: log.leadership().watch(),
            storage: storage.clone(),
            catalog: catalog.clone(),
            memory: memory.clone(),
            streams: streams.clone(),
            peers: peers.clone(),
            tasks: tasks.clone(),
        }));

        let meetings = Arc::new(Meetings {
            runs,
            revocations,
            peers: peers.clone(),
            storage: storage.clone(),
            memory: memory.clone(),
            timeouts,
        });
        let connector = Connector::start(ConnectorSetup {
            cluster,
            me,
            dialer: dialer.clone(),
            meetings: meetings.clone(),
            log: log.clone(),
            gossip: gossip.clone(),
            tasks: tasks.clone(),
        });
        let shedder = Shedder {
            log: log.clone(),
            storage: storage.clone(),
            peers: peers.clone(),
            streams: streams.clone(),
        };
        let reconciler = Reconciler {
            log: log.clone(),
            rounds: rounds.clone(),
            gossip: gossip.clone(),
            catalog: catalog.clone(),
            peers: peers.clone(),
            disk,
            clock: host.clock,
            timeouts,
        };
        let join_lock = JoinLock::default();
        let upgrader = Upgrader {
            log: log.clone(),
            connector: connector.clone(),
            join_lock: join_lock.clone(),
            speaks: host.speaks,
            timeouts,
        };
        let surveyor = Surveyor {
            log: log.clone(),
            peers: peers.clone(),
            hosted: hosted.clone(),
            memory: memory.clone(),
            storage: storage.clone(),
        };
        let steward = Arc::new(Steward {
            log: log.clone(),
            catalog: catalog.clone(),
            surveyor,
            entropy: host.entropy,
            timeouts,
        });
        let agent = setup.uplink.map(|uplink| Agent {
            group,
            uplink,
            log: log.clone(),
            storage: storage.clone(),
            memory: memory.clone(),
            peers: peers.clone(),
            timeouts,
        });
        let members = MemberRequests {
            steward: steward.clone(),
            cluster,
            log: log.clone(),
            catalog: catalog.clone(),
            dialer: dialer.clone(),
            storage: storage.clone(),
            join_lock,
            timeouts,
        };
        Ok(Self {
            group,
            hosted,
            steward,
            agent,
            log,
            quorum,
            rounds,
            gossip,
            connector,
            meetings,
            reconciler,
            shedder,
            members,
            upgrader,
            dialer,
            peers,
            streams,
            catalog,
            memory,
            storage,
            meters,
            timeouts,
            tasks,
        })
    }

    /// Runs until this node has been removed from the group, or cannot go on.
    pub(crate) async fn run(&self) -> Result<(), NodeError> {
        let tend_groups = async {
            match &self.agent {
                Some(agent) => agent.run().await,
                None => self.steward.run().await,
            }
        };
        tokio::select! {
            biased;
            failure = self.log.run(|members| self.connector.set_members(members)) => Err(failure),
            never = self.shedder.run() => match never {},
            never = tend_groups => match never {},
            removed = self.reconciler.run() => Ok(removed?),
        }
    }

    pub(crate) fn is_home(&self) -> bool {
        self.group == GroupId::HOME
    }

    pub(crate) fn has_home_contact(&self) -> bool {
        self.agent.as_ref().is_some_and(Agent::has_home_contact)
    }

    pub(crate) fn hosted(&self) -> &Hosted {
        &self.hosted
    }

    pub(crate) fn steward(&self) -> &Steward {
        &self.steward
    }

    pub(crate) fn log(&self) -> &LogGroup {
        &self.log
    }

    pub(crate) fn quorum(&self) -> &QuorumEngine {
        &self.quorum
    }

    pub(crate) fn rounds(&self) -> &Rounds {
        &self.rounds
    }

    pub(crate) fn gossip(&self) -> &GossipEngine {
        &self.gossip
    }

    pub(crate) fn connector(&self) -> &Connector {
        &self.connector
    }

    pub(crate) fn meetings(&self) -> &Meetings {
        &self.meetings
    }

    pub(crate) fn runs(&self) -> &Runs {
        &self.meetings.runs
    }

    pub(crate) fn revocations(&self) -> &Revocations {
        &self.meetings.revocations
    }

    pub(crate) fn members(&self) -> &MemberRequests {
        &self.members
    }

    pub(crate) fn upgrader(&self) -> &Upgrader {
        &self.upgrader
    }

    pub(crate) fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    pub(crate) fn peers(&self) -> &Peers {
        &self.peers
    }

    pub(crate) fn streams(&self) -> &Streams {
        &self.streams
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub(crate) fn memory(&self) -> &MemoryLimit {
        &self.memory
    }

    pub(crate) fn storage(&self) -> &Arc<Storage> {
        &self.storage
    }

    pub(crate) fn meters(&self) -> &Meters {
        &self.meters
    }

    pub(crate) fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    pub(crate) fn timeouts(&self) -> Timeouts {
        self.timeouts
    }
}
