//! An administrator's requests: checking a change and recording it, and saying how far it has come.

use std::collections::BTreeMap;
use std::sync::Arc;

use dsm_consistency::{LogIndex, Name, NodeId};
use dsm_quorum::{QuorumSystem, Slot, SlotSet};
use dsm_wire::raft::Contact;
use dsm_wire::{Failure, Member, MemberChange, MemberRefusal, Reply, Request, Standing, View};
use futures::TryFutureExt;
use openraft::ChangeMembers;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::Precondition;
use tokio::time::Instant;

use super::majority_of;
use super::plan::Step;
use crate::node::Node;

type Edits = BTreeMap<NodeId, Contact>;

fn contact(name: &Name, address: Option<String>, standing: Standing) -> Contact {
    Contact { name: name.as_str().to_owned(), address, standing }
}

fn leaving(member: &Member) -> (NodeId, Contact) {
    (member.id, contact(&member.name, member.address.clone(), Standing::Leaving))
}

impl Node {
    /// Has the leader record a change if there is one, and report what is left to do.
    pub(crate) async fn serve_members(
        self: &Arc<Self>,
        change: Option<MemberChange>,
        may_forward: bool,
    ) -> Result<Reply, Failure> {
        let leader = self.leader().ok_or(Failure::NoLeader)?;
        if leader != self.id {
            let link = self.peers.link(leader).filter(|_| may_forward).ok_or(Failure::NoLeader)?;
            return link
                .control
                .call(&Request::Members(change))
                .await
                .unwrap_or(Err(Failure::Uncertain));
        }
        let is_change = change.is_some();
        if let Some(change) = change {
            let view = self.view.borrow().clone();
            let edits = self.edits_for(change, &view).await?;
            self.vet(&edits, &view).await?;
            if edits.iter().any(|(&id, contact)| {
                view.member(id).is_none_or(|member| member.standing != contact.standing)
            }) {
                self.change(ChangeMembers::SetNodes(edits), view.since).await?;
            }
        }
        // A deposed leader may have missed a change, and must not report it done.
        self.confirm_leadership()
            .await
            .map_err(|failure| if is_change { Failure::Uncertain } else { failure })?;
        Ok(Reply::Pending(
            Some(self.next_step()).filter(|step| *step != Step::Done).map(|step| step.to_string()),
        ))
    }

    async fn edits_for(&self, change: MemberChange, view: &View) -> Result<Edits, MemberRefusal> {
        let named = |name: &Name| view.staying().find(|member| member.name == *name);
        match change {
            MemberChange::Remove { name } => Ok(named(&name).map(leaving).into_iter().collect()),
            MemberChange::Add { name, address, voter } => {
                let id = self.identify(&name, address.as_str()).await?;
                if named(&name).is_some_and(|member| member.id != id) {
                    return Err(MemberRefusal::NameTaken { name });
                }
                let standing = if voter { Standing::Voter } else { Standing::Replica };
                Ok([(id, contact(&name, Some(address.as_str().to_owned()), standing))].into())
            }
            MemberChange::Replace { name, address } => {
                let old =
                    named(&name).ok_or_else(|| MemberRefusal::Unknown { name: name.clone() })?;
                let address = address
                    .map(|address| address.as_str().to_owned())
                    .or_else(|| old.address.clone());
                let id = self.identify(&name, address.as_deref().unwrap_or_default()).await?;
                // If the ids are the same, the replacement has been made already, and the second wins.
                Ok([leaving(old), (id, contact(&name, address, old.standing))].into())
            }
        }
    }

    /// Asks the node at an address who it is.
    async fn identify(&self, name: &Name, address: &str) -> Result<NodeId, MemberRefusal> {
        let (name, address) = (name.clone(), address.to_owned());
        // It may be just starting, so it gets a second chance.
        match self.peers.probe(&address).or_else(|_| self.peers.probe(&address)).await {
            Err(problem) => {
                Err(MemberRefusal::Unreachable { name, address, problem: problem.to_string() })
            }
            Ok(welcome) if welcome.name != name => {
                Err(MemberRefusal::WrongNode { name, address, found: welcome.name })
            }
            Ok(welcome)
                if welcome
                    .founders
                    .as_ref()
                    .is_some_and(|founders| founders.cluster() != self.peers.cluster) =>
            {
                Err(MemberRefusal::OtherCluster { name })
            }
            Ok(welcome) => Ok(welcome.node),
        }
    }

    /// Passes a change once the members that it needs have answered, and refuses it once they are
    /// taken for dead. A change cannot be withdrawn, and a node that has just died still seems alive,
    /// so only answers that are newer than the request count.
    async fn vet(&self, edits: &Edits, view: &View) -> Result<(), Failure> {
        self.check_edits(edits, view, |_| true)?;
        let asked = Instant::now();
        let has_answered = |id| {
            self.is_alive(id) && self.silence(id).is_some_and(|silence| silence <= asked.elapsed())
        };
        while self.check_edits(edits, view, has_answered).is_err() {
            // A leader that was just elected has heard from a majority, but not yet from everyone.
            if asked.elapsed() >= self.election_timeout() {
                self.confirm_leadership().await?;
                self.check_edits(edits, view, |id| self.is_alive(id))?;
            }
            tokio::time::sleep(self.tuning.heartbeat).await;
        }
        Ok(())
    }

    fn check_edits(
        &self,
        edits: &Edits,
        view: &View,
        is_running: impl Fn(NodeId) -> bool,
    ) -> Result<(), MemberRefusal> {
        let mut meant: BTreeMap<NodeId, Standing> =
            view.members.iter().map(|member| (member.id, member.standing)).collect();
        meant.extend(edits.iter().map(|(&id, contact)| (id, contact.standing)));
        if meant.len() > SlotSet::CAPACITY {
            return Err(MemberRefusal::TooMany { limit: SlotSet::CAPACITY as u64 });
        }
        meant.retain(|_, standing| *standing == Standing::Voter);
        // A node that is being admitted has just answered.
        let alive = meant.keys().filter(|id| edits.contains_key(id) || is_running(**id)).count();
        if alive < majority_of(meant.len()) {
            return Err(MemberRefusal::NoMajority {
                alive: alive as u64,
                voters: meant.len() as u64,
            });
        }
        let is_replaced = |member: &Member| {
            edits
                .values()
                .any(|new| new.name == member.name.as_str() && new.standing == Standing::Voter)
        };
        let demoted =
            edits.keys().filter_map(|&id| view.member(id)).filter(|member| !is_replaced(member));
        let machine = self.storage.machine.lock();
        for info in machine.state.catalog() {
            let Some(layout) = &info.spec.registers else { continue };
            let running = (0..)
                .zip(&layout.replicas)
                .filter(|(_, node)| is_running(**node))
                .map(|(slot, _)| Slot(slot));
            if layout.replicas.iter().any(|node| edits.contains_key(node))
                && !layout.system.is_read_and_write_quorum(running.collect())
            {
                return Err(MemberRefusal::Immovable { region: info.name.clone() });
            }
        }
        for member in demoted {
            let names_it = |registers: &dsm_consistency::Registers| {
                !matches!(registers.system, QuorumSystem::Majority { .. })
                    && registers.replicas.contains(&member.id)
            };
            if let Some(region) = machine
                .state
                .catalog()
                .find(|info| info.spec.registers.as_ref().is_some_and(names_it))
            {
                return Err(MemberRefusal::InQuorums {
                    name: member.name.clone(),
                    region: region.name.clone(),
                });
            }
        }
        Ok(())
    }

    /// Changes Raft's membership, provided that it is still the one set at `since`. Returns once this
    /// node's view shows the change.
    pub(super) async fn change(
        &self,
        change: ChangeMembers<NodeId, Contact>,
        since: LogIndex,
    ) -> Result<(), Failure> {
        let current = *self.raft.metrics().borrow_watched().membership_config.log_id();
        if current.is_none_or(|id| id.index != since.0) {
            return Err(Failure::NoLeader);
        }
        let unchanged = Precondition::LastMembershipLogId { last_membership_log_id: current };
        let changed = tokio::select! {
            biased;
            changed = self.raft.change_membership_if(change, true, [unchanged]) => changed.map_err(|_| Failure::Uncertain)?,
            () = self.leadership_change() => return Err(Failure::Uncertain),
        };
        self.view.subscribe().wait_for(|view| view.since.0 >= changed.log_id.index).await.ok();
        Ok(())
    }
}
