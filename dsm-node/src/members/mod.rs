//! Changing who is in the cluster, while it serves.
//!
//! A request only records what each member is *meant* to be, in Raft's own membership entry. The
//! leader then compares that with what is, and takes the next step; so whichever node is the leader
//! can finish what another began.
//!
//! 1. A new node is a learner until it has caught up.
//! 2. Each running node's gossip reaches a majority of the new voters.
//! 3. The voters change, through a joint configuration.
//! 4. Each quorum region moves to the new voters, in a new epoch.
//! 5. The nodes that are leaving are dropped. Each stops when it finds out, once it has handed over
//!    any gossip that it took while it was cut off.

mod epochs;
mod plan;
mod requests;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use dsm_consistency::NodeId;
use dsm_consistency::log::Command;
use dsm_wire::{Failure, Reply, Request, Status, View};
use futures::future::join_all;
use openraft::ChangeMembers;
use plan::Step;

use crate::disk::offload;
use crate::node::Node;
use crate::storage::Identity;
use crate::{Disk, StorageError};

const TICK: Duration = Duration::from_millis(50);
/// A request to a peer waits while this much is unsent.
const QUEUE: usize = 2 << 20;

/// The fewest voters such that any two groups of that many share one.
pub(crate) fn majority_of(voters: usize) -> usize {
    voters / 2 + 1
}

impl Node {
    /// Takes steps whenever this node leads. Returns when this node has been removed.
    pub(crate) async fn follow_membership(
        self: &Arc<Self>,
        disk: &Arc<dyn Disk>,
    ) -> Result<(), StorageError> {
        loop {
            tokio::time::sleep(TICK).await;
            let view = self.view.borrow().clone();
            let is_listed = view.member(self.id).is_some();
            let was_admitted = self.is_admitted.load(Ordering::Relaxed);
            if !was_admitted && is_listed && self.storage.machine.lock().index() >= view.since {
                offload(disk, Identity::record_admission).await?;
                self.is_admitted.store(true, Ordering::Relaxed);
            }
            match view.leader {
                Some(leader) if leader == self.id => tokio::select! {
                    biased;
                    () = self.leadership_change() => {}
                    () = self.take_step(&view) => {}
                },
                // A joining node passes through old memberships that do not list it.
                None if was_admitted || is_listed => {
                    if let Some(later) = self.view_without_me(&view).await {
                        self.bequeath_gossip(&later).await;
                        return Ok(());
                    }
                }
                _ => {}
            }
        }
    }

    /// A step that fails is simply planned again.
    async fn take_step(self: &Arc<Self>, view: &View) {
        let step = self.next_step();
        if !matches!(step, Step::Done | Step::Wait(_)) {
            tracing::info!("{step}");
        }
        match step {
            Step::Done | Step::Wait(_) => {}
            Step::HandOver => crate::maintenance::hand_over(self).await,
            Step::SetVoters(voters) => {
                self.drain_all(view).await;
                self.change(ChangeMembers::ReplaceAllVoters(voters), view.since).await.ok();
            }
            Step::Retarget(region, target) => {
                self.commit(Command::Retarget { region: region.id, target }).await
            }
            Step::Move(region, target) => self.move_registers(&region, &target).await,
            Step::Drop(leaving) => {
                self.drain_all(view).await;
                self.change(ChangeMembers::RemoveNodes(leaving), view.since).await.ok();
            }
        }
    }

    /// Proposes a command, and gives it time to be applied before the next step is planned.
    async fn commit(&self, command: Command) {
        let before = self.storage.machine.lock().index();
        self.propose(command, None);
        tokio::time::timeout(TICK, self.hub.reach(dsm_consistency::LogIndex(before.0 + 1)))
            .await
            .ok();
    }

    /// Waits until a majority of the voters has each node's gossip, or the node is taken for dead.
    /// What only a dead node had is lost with its disk.
    async fn drain_all(self: &Arc<Self>, view: &View) {
        let asked = self.now();
        let drain = async |node| {
            let drained = async {
                while self.ask(node, Request::Drain(view.since)).await.is_err() {
                    tokio::time::sleep(TICK).await;
                }
            };
            let dead = async {
                while self.silence(node).unwrap_or_else(|| self.now().since(asked))
                    <= self.patience()
                {
                    tokio::time::sleep(TICK).await;
                }
            };
            tokio::select! {
                biased;
                () = drained => {}
                () = dead => {}
            }
        };
        join_all(view.members.iter().map(|member| drain(member.id))).await;
    }

    /// A later membership that some peer has committed, and that leaves this node out.
    async fn view_without_me(self: &Arc<Self>, own: &View) -> Option<View> {
        let peers = own.members.iter().map(|member| member.id).filter(|&id| id != self.id);
        let ask =
            |peer| tokio::time::timeout(self.election_timeout(), self.ask(peer, Request::Status));
        join_all(peers.map(ask)).await.into_iter().find_map(|answer| {
            let Ok(Ok(Reply::Status(Status { view, applied, .. }))) = answer else { return None };
            let is_later = (own.since..=applied).contains(&view.since) && !view.members.is_empty();
            (is_later && view.member(self.id).is_none()).then_some(view)
        })
    }

    /// Makes one attempt at a request to any member, this node included.
    pub(crate) async fn ask(
        self: &Arc<Self>,
        node: NodeId,
        request: Request,
    ) -> Result<Reply, Failure> {
        if node == self.id {
            return self.ask_self(request).await;
        }
        let link = self.peers.link(node).ok_or(Failure::NoLeader)?;
        link.bulk.outbox().room(QUEUE).await;
        link.bulk.call(&request).await.unwrap_or(Err(Failure::Uncertain))
    }
}
