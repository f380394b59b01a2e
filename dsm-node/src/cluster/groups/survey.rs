//! Asking every node what it hosts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{GroupId, Name, NodeId};
use dsm_wire::groups::{Hosting, ReplicaStatus};
use dsm_wire::{Member, Reply, Request, Standing};
use futures::future::join_all;
use tokio::time::timeout;

use crate::engine::log::LogGroup;
use crate::hosted::Hosted;
use crate::memory_limit::MemoryLimit;
use crate::peers::Peers;
use crate::storage::Storage;

/// One member of the cluster.
#[derive(Clone, Debug)]
pub(super) struct Site {
    pub(super) name: Name,
    pub(super) is_staying: bool,
    /// `None` if it has not answered.
    pub(super) hosting: Option<Hosting>,
}

/// The members, and what they have answered.
#[derive(Clone, Debug, Default)]
pub(super) struct Survey(pub(super) BTreeMap<NodeId, Site>);

impl Survey {
    pub(super) fn is_staying(&self, node: NodeId) -> bool {
        self.0.get(&node).is_some_and(|site| site.is_staying)
    }

    /// Whether a node can be given a replica.
    pub(super) fn is_available(&self, node: NodeId) -> bool {
        self.0.get(&node).is_some_and(|site| site.is_staying && site.hosting.is_some())
    }

    /// The nodes that can be given a replica, in order of name.
    pub(super) fn available(&self) -> Vec<NodeId> {
        let mut nodes: Vec<NodeId> =
            self.0.keys().copied().filter(|&it| self.is_available(it)).collect();
        nodes.sort_by_key(|node| &self.0[node].name);
        nodes
    }

    /// The member of this name. While a node is being replaced, it and its successor share the name, and
    /// this returns the successor, which is the one that is staying.
    pub(super) fn named(&self, name: &Name) -> Option<NodeId> {
        let namesakes = self.0.iter().filter(|(_, site)| site.name == *name);
        namesakes.max_by_key(|(_, site)| site.is_staying).map(|(&node, _)| node)
    }

    pub(super) fn hostings(&self) -> impl Iterator<Item = &Hosting> {
        self.0.values().filter_map(|site| site.hosting.as_ref())
    }

    pub(super) fn replica(&self, node: NodeId, group: GroupId) -> Option<&ReplicaStatus> {
        self.0.get(&node)?.hosting.as_ref()?.replicas.get(&group)
    }

    pub(super) fn replicas(&self, group: GroupId) -> impl Iterator<Item = &ReplicaStatus> {
        self.hostings().filter_map(move |hosting| hosting.replicas.get(&group))
    }

    /// The replica that leads in the latest term.
    pub(super) fn leader(&self, group: GroupId) -> Option<&ReplicaStatus> {
        self.replicas(group)
            .filter(|replica| replica.leads())
            .max_by_key(|replica| replica.view.term)
    }
}

pub(crate) struct Surveyor {
    pub(crate) log: Arc<LogGroup>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) hosted: Arc<Hosted>,
    pub(crate) memory: MemoryLimit,
    pub(crate) storage: Arc<Storage>,
}

impl Surveyor {
    /// What this node hosts.
    pub(crate) async fn hosting(&self) -> Hosting {
        self.hosted.refresh().await;
        let replicas = self.hosted.summaries().into_iter();
        Hosting {
            limit: self.memory.node_limit(),
            home_bytes: self.storage.resident_bytes(),
            old_clients: self.hosted.old_clients.count() as u64,
            replicas: replicas.map(|(group, summary)| (group, summary.status)).collect(),
        }
    }

    /// Asks all members at once what they host. One that does not answer `within` this time has no
    /// `hosting`.
    pub(super) async fn survey(&self, within: Duration) -> Survey {
        let members = self.log.leadership().view().members.clone();
        let ask = |Member { id, name, standing, .. }| async move {
            let hosting = timeout(within, self.ask(id)).await.ok().flatten();
            (id, Site { name, is_staying: standing != Standing::Leaving, hosting })
        };
        Survey(join_all(members.into_iter().map(ask)).await.into_iter().collect())
    }

    async fn ask(&self, node: NodeId) -> Option<Hosting> {
        if node == self.log.leadership().id() {
            return Some(self.hosting().await);
        }
        match self.peers.link(node)?.control.call(&Request::Hosting).await {
            Ok(Ok(Reply::Hosting(hosting))) => Some(hosting),
            _ => None,
        }
    }
}
