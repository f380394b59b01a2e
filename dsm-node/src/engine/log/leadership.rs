//! Who leads, and who the members are, as this node sees it.
//!
//! openraft reports its state in *metrics*. This module turns them into the [`View`] that the rest of
//! the node and its clients go by, and tells a leader which members are alive.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dsm_consistency::{LogIndex, NodeId, Term};
use dsm_wire::raft::{Contact, Membership};
use dsm_wire::{Clock, Member, Standing, View, watch};
use openraft::async_runtime::WatchReceiver;
use openraft::{Instant, ServerState};
use parking_lot::Mutex;

use super::freshness::Freshness;
use super::raft::{Metrics, Raft};
use crate::peers::Peers;
use crate::timeouts::Timeouts;

pub(crate) struct Leadership {
    id: NodeId,
    raft: Raft,
    freshness: Arc<Mutex<Freshness>>,
    peers: Arc<Peers>,
    clock: Clock,
    timeouts: Timeouts,
    view: watch::Sender<View>,
    /// Whether the disk records that this node has been a member; see `Identity::was_admitted`.
    is_admitted: AtomicBool,
    /// Whether this node sends its clients elsewhere; see `cluster::shedding`.
    is_shedding: watch::Sender<bool>,
}

/// Whether this node is the leader, and a quorum has answered it `within` this long.
pub(super) fn has_quorum(metrics: &Metrics, within: Duration) -> bool {
    let is_alone = metrics.membership_config.voter_ids().eq([metrics.id]);
    metrics.state == ServerState::Leader
        && (is_alone || metrics.last_quorum_acked.is_some_and(|acked| acked.elapsed() <= within))
}

impl Leadership {
    pub(super) fn new(
        id: NodeId,
        raft: Raft,
        freshness: Arc<Mutex<Freshness>>,
        peers: Arc<Peers>,
        clock: Clock,
        timeouts: Timeouts,
    ) -> Self {
        let (view, is_admitted, is_shedding) = Default::default();
        Self { id, raft, freshness, peers, clock, timeouts, view, is_admitted, is_shedding }
    }

    pub(crate) fn id(&self) -> NodeId {
        self.id
    }

    /// The present view, which cannot change while it is borrowed.
    pub(crate) fn view(&self) -> watch::Ref<'_, View> {
        self.view.borrow()
    }

    pub(crate) fn watch(&self) -> watch::Receiver<View> {
        self.view.subscribe()
    }

    pub(crate) fn leader(&self) -> Option<NodeId> {
        self.view().leader
    }

    pub(crate) fn is_leader(&self) -> bool {
        self.leader() == Some(self.id)
    }

    /// Resolves when the term or the leader is no longer what it is now.
    pub(crate) fn change(&self) -> impl Future<Output = ()> + use<> {
        let mut views = self.watch();
        let of = |view: &View| (view.term, view.leader);
        let before = of(&views.borrow_and_update());
        async move { drop(views.wait_for(|view| of(view) != before).await) }
    }

    pub(crate) fn is_admitted(&self) -> bool {
        self.is_admitted.load(Ordering::Relaxed)
    }

    /// Until this is called the view names no leader, so the node is not seen to serve. A node that
    /// has served will therefore know itself for a former member if it is removed.
    pub(crate) fn handle_admission(&self) {
        self.is_admitted.store(true, Ordering::Relaxed);
    }

    /// Returns whether that is a change.
    pub(crate) fn set_shedding(&self, is_shedding: bool) -> bool {
        self.is_shedding.send_if_modified(|was| std::mem::replace(was, is_shedding) != is_shedding)
    }

    pub(crate) fn is_shedding(&self) -> bool {
        *self.is_shedding.borrow()
    }

    /// Resolves once this node is shedding its clients.
    pub(crate) async fn shedding(&self) {
        self.is_shedding.subscribe().wait_for(|is_shedding| *is_shedding).await.ok();
    }

    /// On a leader, how long ago a member last answered; `None` if it has not yet in this term.
    pub(crate) fn silence(&self, member: NodeId) -> Option<Duration> {
        if member == self.id {
            return Some(Duration::ZERO);
        }
        let metrics = self.raft.metrics();
        let acked = (*metrics.borrow_watched().heartbeat.as_ref()?.get(&member)?)?;
        Some(acked.elapsed())
    }

    /// Whether a member is running, as far as a leader can tell.
    pub(crate) fn is_alive(&self, member: NodeId) -> bool {
        let is_linked = member == self.id || self.peers.link(member).is_some();
        let limit = self.timeouts.dead_member();
        is_linked && self.silence(member).is_some_and(|silence| silence <= limit)
    }

    /// Brings the view up to date. Returns whether its term or its leader has changed.
    pub(super) fn publish(
        &self,
        metrics: &Metrics,
        membership: &Membership,
        applied: LogIndex,
    ) -> bool {
        let view = View {
            term: Term(metrics.current_term),
            leader: self.serving_leader(metrics, applied),
            members: self.members(membership),
            since: LogIndex(metrics.membership_config.log_id().map_or(0, |id| id.index)),
        };
        let old = self.view().clone();
        debug_assert!(view.term >= old.term, "the term never falls");
        let has_changed = (view.term, view.leader) != (old.term, old.leader);
        if has_changed {
            log_leader(&view, &membership.nodes);
        }
        if view != old {
            self.view.send_replace(view);
        }
        has_changed
    }

    /// Raft's leader, unless this node has not been up to date with it for two election timeouts.
    /// A view with no leader sends the node's clients elsewhere. A leader that is shedding keeps its
    /// clients until it has a successor, since they have nowhere else to go.
    fn serving_leader(&self, metrics: &Metrics, applied: LogIndex) -> Option<NodeId> {
        let limit = self.timeouts.election() * 2;
        let current_at = self.freshness.lock().current_at(Term(metrics.current_term), applied);
        let leader = metrics.current_leader?;
        let is_current = if leader == self.id {
            has_quorum(metrics, limit)
        } else {
            !self.is_shedding() && current_at.is_some_and(|at| self.clock.now().since(at) <= limit)
        };
        (is_current && self.is_admitted()).then_some(leader)
    }

    fn members(&self, Membership { voters, nodes }: &Membership) -> Vec<Member> {
        let member = |(&id, contact): (&NodeId, &Contact)| {
            Some(Member {
                id,
                name: contact.name.parse().ok()?,
                address: self.peers.addresses(id, contact).into_iter().next(),
                voter: voters.iter().any(|set| set.contains(&id)),
                standing: contact.standing,
            })
        };
        let mut members: Vec<Member> = nodes.iter().filter_map(member).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }

    /// If this node leads, has the voter that is furthest along take over, so that nobody waits for
    /// an election.
    pub(crate) async fn hand_over(&self) {
        self.hand_over_among(|_| true).await;
    }

    /// The same, to one of the voters that are wanted.
    pub(crate) async fn hand_over_among(&self, is_wanted: impl Fn(NodeId) -> bool) {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let may_succeed = |id: NodeId| {
            let stays_a_voter = |it: &Member| it.voter && it.standing == Standing::Voter;
            id != self.id
                && is_wanted(id)
                && self.is_alive(id)
                && !self.peers.is_stalled(id)
                && self.view().member(id).is_some_and(stays_a_voter)
        };
        let followers = metrics.replication.iter().flatten();
        let successor =
            followers.filter(|(id, _)| may_succeed(**id)).max_by_key(|(_, matched)| **matched);
        let Some((&successor, _)) = successor else { return };
        if !has_quorum(&metrics, self.timeouts.quorum_silence()) {
            return;
        }
        self.raft.trigger().transfer_leader(successor).await.ok();
        let mut views = self.watch();
        let succeeded = views.wait_for(|view| view.leader.is_some_and(|leader| leader != self.id));
        tokio::time::timeout(self.timeouts.election(), async { drop(succeeded.await) }).await.ok();
    }
}

fn log_leader(&View { term, leader, .. }: &View, nodes: &BTreeMap<NodeId, Contact>) {
    let name = leader.and_then(|leader| nodes.get(&leader)).map(|contact| contact.name.as_str());
    let news = if leader.is_some() { "has a leader" } else { "has no leader" };
    tracing::info!(%term, leader = name, "{news}");
}
