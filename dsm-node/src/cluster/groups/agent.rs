//! What a data group does because the home group says so.
//!
//! Every node is a member of the home group, so each replica of a data group can read the home group's
//! catalog on its own node, from another thread. That copy, the `Charter`, may be out of date.
//!
//! An old copy is harmless for *adopting* regions, which is creating in the data group those that the home
//! group has placed there. Regions are adopted in order of id and new ones get higher ids, so an old copy
//! only delays the newest. But a change of members made from an old copy could bring back a replica that
//! has been dropped. So the agent has the copy brought up to date before it makes one.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::group::{Blueprint, Group, Placed};
use dsm_consistency::log::{Command, Directory};
use dsm_consistency::{FencingToken, Format, GroupId, NodeId, RegionId};
use dsm_quorum::QuorumSystem;
use dsm_wire::raft::Contact;
use dsm_wire::{Introduction, Member, Standing, View, watch};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use crate::engine::log::{ConfigurationChange, LogGroup};
use crate::memory_limit::MemoryLimit;
use crate::peers::Peers;
use crate::storage::Storage;
use crate::timeouts::Timeouts;

pub(super) const TICK: Duration = Duration::from_millis(100);
/// How many regions are adopted or freed at once.
const MAX_BATCH: usize = 256;

/// The home group's state, as far as data groups need it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Charter {
    pub(crate) directory: Directory,
    /// The home group's members, which are all the nodes.
    pub(crate) members: Vec<Member>,
    /// Whether this node knows of a leader of the home group. If not, this copy is not being kept current.
    pub(crate) has_leader: bool,
}

/// What a data group asks of the home group, on the same node.
pub(crate) enum Errand {
    /// Asks to free the names of deleted regions; see [`Command::Free`]. No failure is reported, since the
    /// agent asks again for as long as the catalog lists them.
    Free { regions: Vec<RegionId>, last_token: FencingToken },
    /// Asks for a charter with all that was committed before this was sent.
    Current(oneshot::Sender<Charter>),
}

/// A data group's channels to and from the home group's thread on the same node.
#[derive(Clone)]
pub(crate) struct Uplink {
    pub(crate) charter: watch::Receiver<Charter>,
    pub(crate) errands: mpsc::Sender<Errand>,
}

pub(crate) struct Agent {
    pub(crate) group: GroupId,
    pub(crate) uplink: Uplink,
    pub(crate) log: Arc<LogGroup>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) memory: MemoryLimit,
    pub(crate) peers: Arc<Peers>,
    pub(crate) timeouts: Timeouts,
}

impl Charter {
    pub(super) fn group(&self, id: GroupId) -> Option<&Group> {
        self.directory.table.groups.get(&id)
    }

    fn member(&self, node: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == node)
    }

    /// Sets the group's quota in `memory`, and tells `peers` the address of each of the group's replicas.
    pub(crate) fn apply(&self, id: GroupId, memory: &MemoryLimit, peers: &Peers) {
        let Some(group) = self.group(id) else { return };
        memory.set_quota(Some(group.quota.bytes()));
        for host in &group.hosts {
            if let Some(address) = self.member(host.node).and_then(|member| member.address.clone())
            {
                peers.handle_introduction(Introduction { node: host.replica, address });
            }
        }
    }

    /// The edits that bring the data group's members in `view` into line with the table. A staying host
    /// that is not a member yet is added as a voter, and a member that is not a staying host is marked as
    /// leaving. A host that is leaving never goes back to staying, so no edit undoes that mark.
    fn edits(&self, id: GroupId, view: &View) -> BTreeMap<NodeId, Contact> {
        let Some(group) = self.group(id) else { return BTreeMap::new() };
        let contact = |member: &Member, standing| Contact::new(&member.name, None, standing);
        let joining = group.staying().filter(|host| view.member(host.replica).is_none());
        let joining = joining.filter_map(|host| {
            Some((host.replica, contact(self.member(host.node)?, Standing::Voter)))
        });
        let leaving =
            view.staying().filter(|member| group.staying().all(|host| host.replica != member.id));
        joining
            .chain(leaving.map(|member| (member.id, contact(member, Standing::Leaving))))
            .collect()
    }
}

impl Agent {
    pub(crate) async fn run(&self) -> Infallible {
        tokio::select! {
            biased;
            never = self.follow_catalog() => never,
            never = self.follow_hosts() => never,
            never = self.steer_lead() => never,
        }
    }

    async fn follow_catalog(&self) -> Infallible {
        let mut charters = self.uplink.charter.clone();
        let mut deletions = self.log.progress().watch_catalog();
        loop {
            let charter = charters.borrow_and_update().clone();
            charter.apply(self.group, &self.memory, &self.peers);
            if self.log.leadership().is_leader() && self.log.format() >= Format::V2 {
                self.free_names(&charter.directory);
                if self.adopt(&charter.directory).await {
                    continue;
                }
            }
            tokio::select! {
                biased;
                Ok(()) = charters.changed() => {}
                Ok(()) = deletions.changed() => {}
                () = sleep(TICK) => {}
            }
        }
    }

    fn free_names(&self, directory: &Directory) {
        let state = &self.storage.machine.lock().state;
        let deleted =
            directory.of(self.group).map(|placed| placed.id).filter(|&id| state.was_deleted(id));
        let regions: Vec<RegionId> = deleted.take(MAX_BATCH).collect();
        if !regions.is_empty() {
            self.uplink
                .errands
                .try_send(Errand::Free { regions, last_token: state.last_token() })
                .ok();
        }
    }

    /// Makes one attempt to adopt the next regions, and says whether there were any.
    async fn adopt(&self, directory: &Directory) -> bool {
        let last_adopted = || self.storage.machine.lock().state.last_region();
        let after = last_adopted().max(self.group.before_first_region());
        let next = directory.after(after).take_while(|placed| placed.id.group() == self.group);
        let next: Vec<&Arc<Placed>> = next.take(MAX_BATCH).collect();
        let Some(last) = next.last().map(|placed| placed.id) else { return false };
        for placed in next {
            self.log.propose_own(Command::Adopt(Arc::new(self.with_own_replicas(placed))));
        }
        let adopted = self.log.progress().until(|| last_adopted() >= last);
        timeout(self.timeouts.request(), adopted).await.ok();
        true
    }

    /// A quorum region's creator lists the home group's voters as its replicas, but the region is to live
    /// in this data group. So this returns a copy that lists this group's voters instead, with majority
    /// quorums. Any other region is copied unchanged.
    fn with_own_replicas(&self, placed: &Placed) -> Placed {
        let mut placed = placed.clone();
        if let Blueprint::Bytes(spec) = &mut placed.blueprint
            && let Some(registers) = &mut spec.registers
        {
            let view = self.log.leadership().view();
            registers.replicas = view.voters().map(|it| it.id).collect();
            registers.system = QuorumSystem::Majority { replicas: registers.replicas.len() as u8 };
        }
        placed
    }

    /// On the data group's leader: marks each member as a voter or as leaving, to match the table's hosts.
    /// The `Reconciler` then carries out the change of members that those marks ask for.
    async fn follow_hosts(&self) -> Infallible {
        let leadership = self.log.leadership();
        loop {
            sleep(TICK).await;
            // The view of the members is read first, so the current charter fetched below is no older than
            // it. The change names that view by `view.since`, and is void if the members have changed
            // meanwhile.
            let view = leadership.view().clone();
            if !leadership.is_leader()
                || self.uplink.charter.borrow().edits(self.group, &view).is_empty()
            {
                continue;
            }
            let (sender, current) = oneshot::channel();
            self.uplink.errands.try_send(Errand::Current(sender)).ok();
            let Ok(charter) = current.await else { continue };
            let edits = charter.edits(self.group, &view);
            if !edits.is_empty() {
                self.log
                    .configuration()
                    .change(ConfigurationChange::SetNodes(edits), view.since)
                    .await
                    .ok();
            }
        }
    }

    pub(crate) fn has_home_contact(&self) -> bool {
        self.uplink.charter.borrow().has_leader
    }
}
