//! Changing who is in the cluster, while it serves.
//!
//! A request only records what each member is *meant* to be, in Raft's own membership entry. The
//! leader then compares that with what is, and takes the next step; so whichever node is the leader
//! can finish what another began.
//!
//! 1. A new node is a learner until it has caught up.
//! 2. The voters change, through a joint configuration.
//! 3. Each quorum region moves to the new voters, in a new epoch.
//! 4. Each running node's gossip reaches a majority of the new voters.
//! 5. The nodes that are leaving are dropped, and stop when they find out.

mod epochs;
mod plan;
mod requests;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::NodeId;
use dsm_consistency::log::Command;
use dsm_wire::{Failure, Reply, Request, Standing, View};
use futures::future::join_all;
use openraft::ChangeMembers;
use plan::Step;

use crate::node::Node;

const TICK: Duration = Duration::from_millis(50);

impl Node {
    /// Takes steps whenever this node leads. Returns when this node has been removed.
    pub(crate) async fn follow_membership(self: &Arc<Self>) {
        let mut was_leaving = false;
        loop {
            tokio::time::sleep(TICK).await;
            let view = self.view.borrow().clone();
            was_leaving |= view.member(self.id).is_some_and(|me| me.standing == Standing::Leaving);
            match view.leader {
                Some(leader) if leader == self.id => tokio::select! {
                    biased;
                    () = self.leadership_change() => {}
                    () = self.take_step(&view) => {}
                },
                // A joining node passes through old memberships that do not list it.
                None if (was_leaving || view.member(self.id).is_some())
                    && self.is_removed(&view).await =>
                {
                    return;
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
            Step::SetVoters(voters) => self
                .change(ChangeMembers::ReplaceAllVoters(voters), view.since)
                .await
                .unwrap_or_default(),
            Step::Retarget(region, target) => {
                self.commit(Command::Retarget { region: region.id, target }).await
            }
            Step::Move(region, target) => self.move_registers(&region, &target).await,
            Step::Drop(leaving) => {
                join_all(view.members.iter().map(|member| self.drain(member.id, view))).await;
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

    /// Waits until a majority of the voters has a node's gossip, or the node is taken for dead. What
    /// only a dead node had is lost with its disk.
    async fn drain(self: &Arc<Self>, node: NodeId, view: &View) {
        let asked = self.now();
        let drained = async {
            while self.ask(node, Request::Drain(view.since)).await.is_err() {
                tokio::time::sleep(TICK).await
            }
        };
        let dead = async {
            while self.now().since(asked) < self.patience() || self.is_alive(node) {
                tokio::time::sleep(TICK).await;
            }
        };
        tokio::select! {
            biased;
            () = drained => {}
            () = dead => {}
        }
    }

    /// Whether some peer has committed a later membership that leaves this node out.
    async fn is_removed(self: &Arc<Self>, own: &View) -> bool {
        let peers: BTreeSet<NodeId> =
            own.members.iter().map(|member| member.id).filter(|&id| id != self.id).collect();
        let ask =
            |peer| tokio::time::timeout(self.election_timeout(), self.ask(peer, Request::Status));
        join_all(peers.into_iter().map(ask)).await.into_iter().any(|answer| match answer {
            Ok(Ok(Reply::Status(peer))) => {
                (own.since..=peer.applied).contains(&peer.view.since)
                    && !peer.view.members.is_empty()
                    && peer.view.member(self.id).is_none()
            }
            _ => false,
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
        link.bulk.call(&request).await.unwrap_or(Err(Failure::Uncertain))
    }
}
