//! The links that this node has to other members, and where those members may be found.
//!
//! This is only a table. `cluster::connector` dials the members and fills it in.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{Name, NodeId};
use dsm_wire::config::Address;
use dsm_wire::raft::Contact;
use dsm_wire::runs::{Pulse, Run};
use dsm_wire::{Channel, Failure, Introduction, Reply, Request};
use parking_lot::Mutex;
use quinn::Connection;
use tokio::time::Instant;

/// A request to a peer waits while this much is unsent.
const MAX_UNSENT: usize = 2 << 20;
/// For how long after it has relayed a call a peer is taken to have clients.
const RELAY_MEMORY: Duration = Duration::from_secs(1);

/// This node's connection to one member.
pub(crate) struct Link {
    pub(crate) connection: Connection,
    /// The run at the other end; `None` for a node of release 1.
    pub(crate) run: Option<Run>,
    /// For small messages that must not wait.
    pub(crate) control: Arc<Channel>,
    pub(crate) bulk: Arc<Channel>,
}

#[derive(Default)]
pub(crate) struct Peers {
    /// The addresses in the config file.
    listed: BTreeMap<Name, Address>,
    links: Mutex<BTreeMap<NodeId, Arc<Link>>>,
    /// The addresses that nodes have given for themselves.
    announced: Mutex<BTreeMap<NodeId, String>>,
    /// The last that each node has said of its disk.
    pulses: Mutex<BTreeMap<NodeId, Pulse>>,
    /// When a peer last relayed a client's call to this node.
    last_relay: Mutex<Option<Instant>>,
}

/// The fewest voters such that any two groups of that many share one.
pub(crate) fn majority_of(voters: usize) -> usize {
    voters / 2 + 1
}

impl Peers {
    pub(crate) fn new(listed: BTreeMap<Name, Address>) -> Self {
        Self { listed, ..Self::default() }
    }

    pub(crate) fn link(&self, node: NodeId) -> Option<Arc<Link>> {
        self.links.lock().get(&node).cloned()
    }

    pub(crate) fn add_link(&self, node: NodeId, link: Arc<Link>) {
        // A node that has gone back to release 1 sends no pulse that would replace its last.
        if link.run.is_none() {
            self.pulses.lock().remove(&node);
        }
        self.links.lock().insert(node, link);
    }

    pub(crate) fn remove_link(&self, node: NodeId) {
        self.links.lock().remove(&node);
    }

    /// A member has been removed.
    pub(crate) fn forget(&self, node: NodeId) {
        self.remove_link(node);
        self.announced.lock().remove(&node);
        self.pulses.lock().remove(&node);
    }

    pub(crate) fn handle_pulse(&self, node: NodeId, pulse: Pulse) {
        self.pulses.lock().insert(node, pulse);
    }

    /// Whether a member has said that its disk has stalled.
    pub(crate) fn is_stalled(&self, node: NodeId) -> bool {
        self.pulses.lock().get(&node).is_some_and(|pulse| pulse.is_stalled)
    }

    /// Whether some member is linked, and has not said that its disk has stalled.
    pub(crate) fn has_working_disk(&self) -> bool {
        self.links.lock().keys().any(|&node| !self.is_stalled(node))
    }

    /// The least `Pulse::disk_room` of the members that are linked.
    pub(crate) fn disk_room(&self) -> Option<u64> {
        let links = self.links.lock();
        links.keys().filter_map(|node| self.pulses.lock().get(node)?.disk_room).min()
    }

    /// Makes one attempt at a request to another member.
    pub(crate) async fn ask(&self, node: NodeId, request: &Request) -> Result<Reply, Failure> {
        let link = self.link(node).ok_or(Failure::NoLeader)?;
        link.bulk.outbox().room(MAX_UNSENT).await;
        link.bulk.call(request).await.unwrap_or(Err(Failure::Uncertain))
    }

    pub(crate) fn handle_introduction(&self, from: Introduction) {
        self.announced.lock().insert(from.node, from.address);
    }

    /// Where a member may be, likeliest first: what it said itself, the log, and the config file.
    pub(crate) fn addresses(&self, node: NodeId, contact: &Contact) -> Vec<String> {
        let announced = self.announced.lock().get(&node).cloned();
        let listed = self.listed.iter().find(|(name, _)| name.as_str() == contact.name);
        let listed = listed.map(|(_, address)| address.as_str().to_owned());
        let mut addresses: Vec<String> =
            [announced, contact.address.clone(), listed].into_iter().flatten().collect();
        addresses.dedup();
        addresses
    }

    pub(crate) fn handle_relay(&self) {
        *self.last_relay.lock() = Some(Instant::now());
    }

    /// Whether some peer seems to have clients of the log.
    pub(crate) fn are_relaying(&self) -> bool {
        self.last_relay.lock().is_some_and(|at| at.elapsed() < RELAY_MEMORY)
    }
}
