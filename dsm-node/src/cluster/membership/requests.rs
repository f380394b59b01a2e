//! An administrator's requests: checking a change and recording it, and saying how far it has come.

use std::sync::Arc;

use dsm_consistency::{Name, NodeId};
use dsm_wire::raft::Contact;
use dsm_wire::{ClusterId, Failure, Member, MemberChange, MemberRefusal, Reply, Standing, View};
use futures::TryFutureExt;
use tokio::time::Instant;

use super::plan::{Step, next_step};
use super::rules::{self, Edits};
use crate::catalog::Catalog;
use crate::cluster::dialer::Dialer;
use crate::cluster::groups::Steward;
use crate::cluster::upgrade::JoinLock;
use crate::engine::log::{ConfigurationChange, LogGroup};
use crate::storage::Storage;
use crate::timeouts::Timeouts;

fn leaving(member: &Member) -> (NodeId, Contact) {
    (member.id, Contact::new(&member.name, member.address.clone(), Standing::Leaving))
}

pub(crate) struct MemberRequests {
    pub(crate) cluster: ClusterId,
    pub(crate) log: Arc<LogGroup>,
    pub(crate) catalog: Catalog,
    pub(crate) dialer: Arc<Dialer>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) steward: Arc<Steward>,
    pub(crate) join_lock: JoinLock,
    pub(crate) timeouts: Timeouts,
}

impl MemberRequests {
    /// On the leader: records a change if there is one, and reports what is left to do.
    pub(crate) async fn serve(&self, change: Option<MemberChange>) -> Result<Reply, Failure> {
        let is_change = change.is_some();
        if let Some(change) = change {
            self.record(change).await?;
        }
        // A deposed leader may have missed a change, and must not report it done.
        let confirmed = self.log.read_index().confirm_leadership().await;
        confirmed.map_err(|failure| if is_change { Failure::Uncertain } else { failure })?;
        let step = next_step(&self.log, &self.catalog);
        Ok(Reply::Pending((step != Step::Done).then(|| step.to_string())))
    }

    async fn record(&self, change: MemberChange) -> Result<(), Failure> {
        let _no_upgrade = self.join_lock.read().await;
        let view = self.log.leadership().view().clone();
        let edits = self.edits_for(change, &view).await?;
        self.vet(&edits, &view).await?;
        for (&node, _) in edits
            .iter()
            .filter(|&(&node, it)| it.standing == Standing::Leaving && view.is_staying(node))
        {
            let is_replaced = edits.len() > 1;
            self.steward.check_departure(node, is_replaced).await.map_err(MemberRefusal::from)?;
        }
        let is_news = |(&id, contact): (&NodeId, &Contact)| {
            view.member(id).is_none_or(|member| member.standing != contact.standing)
        };
        if edits.iter().any(is_news) {
            self.log
                .configuration()
                .change(ConfigurationChange::SetNodes(edits), view.since)
                .await?;
        }
        Ok(())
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
                Ok([(id, Contact::new(&name, Some(address.as_str().to_owned()), standing))].into())
            }
            MemberChange::Replace { name, address } => {
                let old =
                    named(&name).ok_or_else(|| MemberRefusal::Unknown { name: name.clone() })?;
                let address = address
                    .map(|address| address.as_str().to_owned())
                    .or_else(|| old.address.clone());
                let id = self.identify(&name, address.as_deref().unwrap_or_default()).await?;
                // If the replacement has been made already, both edits have the same id. The map
                // keeps the later one, which changes nothing.
                Ok([leaving(old), (id, Contact::new(&name, address, old.standing))].into())
            }
        }
    }

    /// Asks the node at an address who it is, and checks that it may join under this name.
    async fn identify(&self, name: &Name, address: &str) -> Result<NodeId, MemberRefusal> {
        // The node may be just starting, so it gets a second chance.
        let answer = self.dialer.probe(address).or_else(|_| self.dialer.probe(address)).await;
        let name = name.clone();
        let address = address.to_owned();
        let (welcome, spoken) = match answer {
            Ok(answer) => answer,
            Err(problem) => {
                let problem = problem.to_string();
                return Err(MemberRefusal::Unreachable { name, address, problem });
            }
        };
        if welcome.name != name {
            return Err(MemberRefusal::WrongNode { name, address, found: welcome.name });
        }
        if welcome.founders.is_some_and(|founders| founders.cluster() != self.cluster) {
            return Err(MemberRefusal::OtherCluster { name });
        }
        // The directory has the new format as soon as an upgrade is in this node's log, committed or not.
        let format = self.storage.wal.directory_format().max(self.log.format());
        if spoken < format {
            return Err(MemberRefusal::TooOld { name, address, format });
        }
        Ok(welcome.node)
    }

    /// Passes a change once the members that it needs have answered, and refuses it once they are
    /// taken for dead. A node that has just died still seems alive, so only answers that are newer
    /// than the request count.
    async fn vet(&self, edits: &Edits, view: &View) -> Result<(), Failure> {
        let leadership = self.log.leadership();
        let check = |is_running: &dyn Fn(NodeId) -> bool| {
            rules::check(edits, view, &self.catalog.quorum_regions(), is_running)
        };
        check(&|_| true)?;
        let asked = Instant::now();
        let has_answered = |id| {
            leadership.is_alive(id)
                && leadership.silence(id).is_some_and(|silence| silence <= asked.elapsed())
        };
        while check(&has_answered).is_err() {
            // A leader that was just elected has heard from a majority, but not yet from everyone.
            // So nobody is taken for dead in the first election timeout.
            if asked.elapsed() >= self.timeouts.election() {
                self.log.read_index().confirm_leadership().await?;
                check(&|id| leadership.is_alive(id))?;
            }
            tokio::time::sleep(self.timeouts.heartbeat).await;
        }
        Ok(())
    }
}
