//! What a group does on a timer: following the leadership, ending leases and sessions, logging the
//! leader's settings, and trimming the log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::limits::Limits;
use dsm_consistency::log::Command;
use dsm_consistency::{Moment, NodeId, Term};
use dsm_wire::Clock;
use dsm_wire::raft::{Contact, Membership};
use openraft::async_runtime::WatchReceiver;
use tokio::time::timeout;

use super::candidacy::Candidacy;
use super::comeback::Comeback;
use super::last_contact::LastLeaderContact;
use super::leadership::{Leadership, has_quorum};
use super::leases::Leases;
use super::progress::Progress;
use super::proposer::Proposer;
use super::quorum_loss::QuorumLoss;
use super::raft::{Convert, Metrics, Raft};
use super::retention::Retention;
use super::sessions::{Service, Sessions};
use super::succession::Succession;
use super::trim;
use crate::error::NodeError;
use crate::memory_limit::MemoryLimit;
use crate::metrics::Meters;
use crate::peers::Peers;
use crate::storage::Storage;
use crate::timeouts::Timeouts;

const TICK: Duration = Duration::from_millis(20);
/// The tick just after an election. Clients are waiting to hear of the new leader, and Raft does not
/// announce the moment at which it is fit to serve them.
const QUICK_TICK: Duration = Duration::from_millis(2);

pub(super) struct Upkeep {
    pub(super) raft: Raft,
    pub(super) leadership: Arc<Leadership>,
    pub(super) last_contact: Arc<LastLeaderContact>,
    pub(super) progress: Arc<Progress>,
    pub(super) proposer: Arc<Proposer>,
    pub(super) leases: Arc<Leases>,
    pub(super) sessions: Arc<Sessions>,
    pub(super) retention: Arc<Retention>,
    pub(super) storage: Arc<Storage>,
    pub(super) peers: Arc<Peers>,
    pub(super) memory: MemoryLimit,
    /// The limits that this node puts into the log when it leads.
    pub(super) limits: Limits,
    pub(super) meters: Arc<Meters>,
    pub(super) clock: Clock,
    pub(super) timeouts: Timeouts,
}

impl Upkeep {
    /// Runs until Raft stops. `on_members` is told the members at each tick.
    pub(super) async fn run(&self, on_members: impl Fn(&BTreeMap<NodeId, Contact>)) -> NodeError {
        let mut roles = self.raft.server_metrics();
        let mut last_settings = (Vec::new(), Moment(0));
        let mut quorum_loss = QuorumLoss::new(self.timeouts.election());
        let mut candidacy = self.candidacy();
        let mut has_ended = false;
        loop {
            let metrics = self.raft.metrics().borrow_watched().clone();
            if let Err(fatal) = &metrics.running_state {
                return NodeError::raft(fatal);
            } else if has_ended {
                // A panic closes Raft's channels without a last report.
                return NodeError::raft("its task has panicked");
            }
            let membership = Membership::ours(metrics.membership_config.membership().clone());
            on_members(&membership.nodes);
            self.follow_leadership(&metrics, &membership);
            self.leases.expire();

            let advice = candidacy.poll(&metrics, self.clock.now());
            self.raft.runtime_config().elect(advice.may_time_out);
            if advice.stands_now {
                timeout(TICK, self.raft.trigger().elect(true)).await.ok();
            }

            let service = self.service(&metrics);
            for command in self.sessions.poll_due(Term(metrics.current_term), service) {
                self.proposer.propose_own(command);
            }
            let now = self.clock.now();
            let leads_without_quorum =
                metrics.state.is_leader() && !has_quorum(&metrics, self.timeouts.election());
            self.raft.runtime_config().heartbeat(quorum_loss.may_beat(now, leads_without_quorum));
            if service == Service::Leading {
                let missing = self.missing_settings();
                let (proposed, at) = &last_settings;
                if missing != *proposed || now.since(*at) > self.timeouts.election() {
                    for command in missing.clone() {
                        self.proposer.propose_own(command);
                    }
                    last_settings = (missing, now);
                }
            }

            let Self { storage, retention, leadership, .. } = self;
            if let Some(through) = trim::trim_point(storage, retention, &metrics, leadership) {
                // Raft takes no request while its core waits for the disk, and this loop must go on.
                timeout(TICK, trim::trim(&self.raft, retention, &metrics, through)).await.ok();
            }

            let is_leader_imminent = self.leadership.leader().is_none()
                && metrics.current_leader.is_some()
                && candidacy.vote_age(now) < self.timeouts.heartbeat;
            let tick = if is_leader_imminent { QUICK_TICK } else { TICK };
            let pause =
                advice.next_turn.map_or(tick, |turn| turn.since(self.clock.now()).min(tick));
            tokio::select! {
                biased;
                changed = timeout(pause, roles.changed()) => has_ended = matches!(changed, Ok(Err(_))),
                // The room that a deletion makes is logged before its caller's next write.
                () = storage.freed.notified() => {}
            }
        }
    }

    fn candidacy(&self) -> Candidacy {
        let last_vote = self.storage.log.lock().vote;
        let was_leader =
            last_vote.is_some_and(|it| it.committed && it.node == self.leadership.id());
        let comeback = Comeback::new(was_leader);
        let succession = Succession::new(self.timeouts, TICK, self.clock.now());
        Candidacy::new(comeback, succession, self.last_contact.clone(), self.peers.clone())
    }

    fn follow_leadership(&self, metrics: &Metrics, membership: &Membership) {
        let has_changed = self.leadership.publish(metrics, membership, self.progress.applied());
        if has_changed {
            let leader = self.leadership.leader();
            self.meters.leader_changes.inc_by(leader.is_some().into());
            self.proposer.handle_leadership(Term(metrics.current_term), leader);
        }
    }

    /// What the log lacks that its leader must put there: the founders' format, and its own limits.
    fn missing_settings(&self) -> Vec<Command> {
        let mut missing = Vec::from_iter(self.storage.founding_format().map(Command::Upgrade));
        let room = self.memory.room_for_the_log();
        let limits = Limits { resident_bytes: self.limits.resident_bytes.min(room), ..self.limits };
        if self.storage.machine.lock().state.limits() != limits {
            missing.push(Command::SetLimits(limits));
        }
        missing
    }

    pub(super) fn is_founding(&self) -> bool {
        self.storage.founding_format().is_some() && self.leadership.is_leader()
    }

    fn service(&self, metrics: &Metrics) -> Service {
        if has_quorum(metrics, self.timeouts.quorum_silence()) {
            Service::Leading
        } else if self.leadership.leader().is_some() && !self.leadership.is_leader() {
            Service::Following
        } else {
            Service::Unavailable
        }
    }
}
