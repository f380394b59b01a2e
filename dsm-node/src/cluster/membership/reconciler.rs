//! Taking the steps of a change of membership, and noticing that this node has been removed.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::Command;
use dsm_consistency::{LogIndex, Moment, NodeId};
use dsm_wire::{Clock, Reply, Request, Status, View};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::plan::{Step, next_step};
use crate::catalog::Catalog;
use crate::disk::{Disk, offload};
use crate::engine::gossip::GossipEngine;
use crate::engine::log::{ConfigurationChange, LogGroup};
use crate::engine::quorum::Rounds;
use crate::error::StorageError;
use crate::peers::Peers;
use crate::storage::Identity;
use crate::timeouts::Timeouts;

const TICK: Duration = Duration::from_millis(50);

pub(crate) struct Reconciler {
    pub(crate) log: Arc<LogGroup>,
    pub(crate) rounds: Arc<Rounds>,
    pub(crate) gossip: Arc<GossipEngine>,
    pub(crate) catalog: Catalog,
    pub(crate) peers: Arc<Peers>,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) clock: Clock,
    pub(crate) timeouts: Timeouts,
}

impl Reconciler {
    /// Takes steps whenever this node leads. Returns when this node has been removed.
    pub(crate) async fn run(&self) -> Result<(), StorageError> {
        let leadership = self.log.leadership();
        let mut led = None;
        loop {
            sleep(TICK).await;
            let view = leadership.view().clone();
            let is_listed = view.member(leadership.id()).is_some();
            let was_admitted = leadership.is_admitted();
            if !was_admitted && is_listed && self.log.progress().applied() >= view.since {
                offload(&self.disk, Identity::record_admission).await?;
                leadership.handle_admission();
            }
            match view.leader {
                Some(leader) if leader == leadership.id() => {
                    led.take_if(|(term, _)| *term != view.term);
                    let (_, elected) = *led.get_or_insert((view.term, self.clock.now()));
                    tokio::select! {
                        biased;
                        () = leadership.change() => {}
                        () = self.take_step(&view, elected) => {}
                    }
                }
                // A node that is still joining replays old memberships that do not list it, and
                // must not take that for its removal.
                None if was_admitted || is_listed => {
                    if let Some(later) = self.view_without_me(&view).await {
                        self.gossip.spread().drain_before_exit(&later).await;
                        return Ok(());
                    }
                }
                Some(_) | None => {}
            }
        }
    }

    /// A step that fails is planned again at the next tick. This node has led since `elected`.
    async fn take_step(&self, view: &View, elected: Moment) {
        let step = next_step(&self.log, &self.catalog);
        if !matches!(step, Step::Done | Step::Wait(_)) {
            tracing::info!("{step}");
        }
        match step {
            Step::Done | Step::Wait(_) => {}
            Step::HandOver => self.log.leadership().hand_over().await,
            Step::SetVoters(voters) => {
                self.drain_and_change(view, elected, ConfigurationChange::SetVoters(voters)).await;
            }
            Step::Retarget(region, target) => {
                self.commit(Command::Retarget { region: region.id, target }).await;
            }
            Step::Move(region, target) => {
                if self.rounds.copy(region.id, &region.layout, &target).await.is_some() {
                    self.commit(Command::Publish { region: region.id, epoch: target.epoch }).await;
                }
            }
            Step::Drop(leaving) => {
                self.drain_and_change(view, elected, ConfigurationChange::RemoveNodes(leaving))
                    .await;
            }
        }
    }

    /// Proposes a command, and gives it time to be applied before the next step is planned.
    async fn commit(&self, command: Command) {
        let next = LogIndex(self.log.progress().applied().0 + 1);
        self.log.propose_own(command);
        timeout(TICK, self.log.progress().reach(next)).await.ok();
    }

    async fn drain_and_change(&self, view: &View, elected: Moment, change: ConfigurationChange) {
        join_all(view.members.iter().map(|member| self.drain(member.id, view.since, elected)))
            .await;
        self.log.configuration().change(change, view.since).await.ok();
    }

    /// Waits until a majority of the voters has a node's gossip, or the node is taken for dead. What
    /// only a dead node had is lost with its disk.
    async fn drain(&self, node: NodeId, since: LogIndex, elected: Moment) {
        let drained = async {
            while !self.try_drain(node, since).await {
                sleep(TICK).await;
            }
        };
        // One that this leader has never heard from is waited for once, and not at each step.
        let silence = || {
            self.log.leadership().silence(node).unwrap_or_else(|| self.clock.now().since(elected))
        };
        let dead = async {
            while silence() <= self.timeouts.dead_member() {
                sleep(TICK).await;
            }
        };
        tokio::select! {
            biased;
            () = drained => {}
            () = dead => {}
        }
    }

    async fn try_drain(&self, node: NodeId, since: LogIndex) -> bool {
        if node == self.log.leadership().id() {
            self.gossip.spread().drain(since).await.is_ok()
        } else {
            self.peers.ask(node, &Request::Drain(since)).await.is_ok()
        }
    }

    /// A later membership that some peer has committed, and that leaves this node out.
    async fn view_without_me(&self, own: &View) -> Option<View> {
        let me = self.log.leadership().id();
        let peers = own.members.iter().map(|member| member.id).filter(|&id| id != me);
        let ask = |peer| timeout(self.timeouts.election(), self.peers.ask(peer, &Request::Status));
        join_all(peers.map(ask)).await.into_iter().find_map(|answer| {
            let Ok(Ok(Reply::Status(Status { view, applied, .. }))) = answer else { return None };
            let is_later = (own.since..=applied).contains(&view.since) && !view.members.is_empty();
            (is_later && view.member(me).is_none()).then_some(view)
        })
    }
}
