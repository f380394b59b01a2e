//! Working out the next table of groups.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use dsm_consistency::group::{Group, GroupTable, Host, Quota};
use dsm_consistency::{GroupId, Name, NodeId, TableVersion};
use dsm_wire::groups::{GroupRefusal, NewGroups};
use dsm_wire::{Entropy, MemberRefusal};

use super::quotas;
use super::survey::Survey;
use crate::peers::majority_of;

const MAX_REPLICAS: u8 = 9;
/// The most replicas that one node may host. Even an idle replica sends heartbeats, and has a thread and a
/// log of its own.
const MAX_HOSTED: usize = 32;
/// The table records a group's memory use rounded down to a multiple of its quota divided by this, so that
/// small changes in use need no new table.
const USAGE_STEPS: u64 = 16;

/// The next table, while it is being worked out. A step that fails leaves it as it was.
pub(super) struct Layout<'a> {
    /// Its version is already one more than the present table's.
    table: GroupTable,
    survey: &'a Survey,
    entropy: &'a dyn Entropy,
}

impl<'a> Layout<'a> {
    /// Starts from the present table, brought up to date with what the nodes report.
    pub(super) fn new(present: &GroupTable, survey: &'a Survey, entropy: &'a dyn Entropy) -> Self {
        let mut table =
            GroupTable { version: TableVersion(present.version.0 + 1), ..present.clone() };
        table.limits.retain(|node, _| survey.0.contains_key(node));
        let reported =
            survey.0.iter().filter_map(|(&node, site)| Some((node, site.hosting.as_ref()?.limit)));
        table.limits.extend(reported);
        for (&id, group) in &mut table.groups {
            let step = (group.quota.bytes() / USAGE_STEPS).max(1);
            group.used_bytes = quotas::used_bytes(survey, id, group) / step * step;
            group.is_serving = survey.leader(id).is_some();
            if is_settled(survey, id, group) {
                group.hosts.retain(|host| !host.is_leaving);
            }
        }
        Self { table, survey, entropy }
    }

    pub(super) fn table(&self) -> &GroupTable {
        &self.table
    }

    pub(super) fn finish(mut self) -> GroupTable {
        quotas::divide(&mut self.table, self.survey);
        self.table
    }

    /// How many replicas a node is meant to have.
    fn load(&self, node: NodeId) -> usize {
        let groups = self.table.groups.values();
        groups.filter(|group| group.staying().any(|host| host.node == node)).count()
    }

    /// How many groups a node is meant to lead.
    fn leads(&self, node: NodeId) -> usize {
        let leaders = self.table.groups.values().filter_map(|group| group.staying().next());
        leaders.filter(|host| host.node == node).count()
    }

    fn hosts_mut(&mut self, id: GroupId) -> &mut Vec<Host> {
        &mut self.table.groups.get_mut(&id).expect("the caller has found the group").hosts
    }

    /// Gives a node a replica of a group, if it has room for one.
    fn add_host(&mut self, id: GroupId, node: NodeId) -> Result<(), GroupRefusal> {
        let name = self.survey.0[&node].name.clone();
        if !self.survey.is_available(node) {
            return Err(GroupRefusal::NotRunning { name });
        }
        if self.table.groups[&id].host(node).is_some() {
            return Err(GroupRefusal::AlreadyAHost { group: id, name });
        }
        if self.table.hosted_by(node).count() >= MAX_HOSTED {
            return Err(GroupRefusal::Crowded { name, most: MAX_HOSTED as u64 });
        }
        let replica = NodeId(self.entropy.draw());
        let since = self.table.version;
        self.hosts_mut(id).push(Host { node, replica, since, is_leaving: false });
        let needed = quotas::needed_on(node, &self.table, self.survey);
        let limit = self.table.limits[&node];
        if needed > limit {
            self.hosts_mut(id).pop();
            return Err(GroupRefusal::NoRoom { name, needed, limit });
        }
        Ok(())
    }

    /// Gives a replica of a group to the least loaded node in `among` that can take it. If none can, the
    /// error is the refusal of the first node tried, or `None` if all of them host the group already.
    fn add_best_host(&mut self, id: GroupId, among: &[NodeId]) -> Result<(), Option<GroupRefusal>> {
        let is_free = |node: &NodeId| self.table.groups[&id].host(*node).is_none();
        let mut nodes: Vec<NodeId> = among.iter().copied().filter(is_free).collect();
        nodes.sort_by_key(|&node| self.load(node));
        let mut first_refusal = None;
        for node in nodes {
            match self.add_host(id, node) {
                Ok(()) => return Ok(()),
                Err(refusal) => first_refusal = first_refusal.or(Some(refusal)),
            }
        }
        Err(first_refusal)
    }

    fn mark_leaving(&mut self, id: GroupId, node: NodeId) {
        for host in self.hosts_mut(id) {
            host.is_leaving |= host.node == node;
        }
    }

    fn set_leader(&mut self, id: GroupId, node: NodeId) {
        self.hosts_mut(id).sort_by_key(|host| host.node != node);
    }

    fn member(&self, name: &Name) -> Result<NodeId, MemberRefusal> {
        self.survey.named(name).ok_or_else(|| MemberRefusal::Unknown { name: name.clone() })
    }

    /// Only a group that has a leader, or can elect one, can change its members.
    fn check_movable(&self, id: GroupId) -> Result<(), GroupRefusal> {
        let group = &self.table.groups[&id];
        let running =
            group.hosts.iter().filter(|host| self.survey.replica(host.node, id).is_some());
        let can_move = group.is_serving || running.count() >= majority_of(group.hosts.len());
        if can_move { Ok(()) } else { Err(GroupRefusal::NoMajority { group: id }) }
    }

    /// Adds all of the groups or none, and returns them.
    pub(super) fn add(&mut self, new: &NewGroups) -> Result<Vec<GroupId>, MemberRefusal> {
        let is_added =
            |table: &GroupTable| table.groups.values().any(|it| it.request == new.request);
        if !is_added(&self.table) {
            let before = self.table.clone();
            if let Err(refusal) = self.add_each(new) {
                self.table = before;
                return Err(refusal);
            }
        }
        let added = self.table.groups.iter().filter(|(_, group)| group.request == new.request);
        Ok(added.map(|(&id, _)| id).collect())
    }

    fn add_each(&mut self, new: &NewGroups) -> Result<(), MemberRefusal> {
        let NewGroups { request, count, replicas, quota, .. } = *new;
        if count == 0 || !(1..=MAX_REPLICAS).contains(&replicas) {
            return Err(GroupRefusal::Shape { most: MAX_REPLICAS }.into());
        }
        let mut nodes = self.survey.available();
        for name in &new.nodes {
            if !nodes.contains(&self.member(name)?) {
                return Err(GroupRefusal::NotRunning { name: name.clone() }.into());
            }
        }
        nodes.retain(|node| new.nodes.is_empty() || new.nodes.contains(&self.survey.0[node].name));
        let too_few = GroupRefusal::TooFewNodes { replicas, nodes: nodes.len() as u64 };
        let out_of_ids = GroupRefusal::OutOfIds { most: u8::MAX, added: self.table.last_group.0 };
        for _ in 0..count {
            let id = GroupId(self.table.last_group.0.checked_add(1).ok_or(out_of_ids.clone())?);
            let quota = quota.map_or(Quota::Shared(0), Quota::Fixed);
            let (founders, hosts) = Default::default();
            self.table.last_group = id;
            self.table.groups.insert(
                id,
                Group { request, founders, hosts, quota, used_bytes: 0, is_serving: false },
            );
            for _ in 0..replicas {
                self.add_best_host(id, &nodes)
                    .map_err(|refusal| refusal.unwrap_or(too_few.clone()))?;
            }
            let mut group = self.table.groups.remove(&id).expect("it has just been inserted");
            group.hosts.sort_by_key(|host| self.leads(host.node));
            let founder = |host: &Host| (self.survey.0[&host.node].name.clone(), host.replica);
            group.founders = group.hosts.iter().map(founder).collect();
            self.table.groups.insert(id, group);
        }
        Ok(())
    }

    /// The group must exist.
    pub(super) fn move_replica(
        &mut self,
        id: GroupId,
        from: &Name,
        to: &Name,
    ) -> Result<(), MemberRefusal> {
        let source = self.member(from)?;
        let target = self.member(to)?;
        let stays = |node| self.table.groups[&id].staying().any(|host| host.node == node);
        match (stays(source), stays(target)) {
            (false, true) => return Ok(()),
            (false, false) => {
                return Err(GroupRefusal::NotAHost { group: id, name: from.clone() }.into());
            }
            (true, _) => self.check_movable(id)?,
        }
        self.add_host(id, target)?;
        self.mark_leaving(id, source);
        Ok(())
    }

    pub(super) fn remove(&mut self, id: GroupId) {
        self.table.groups.remove(&id);
    }

    /// Checks that each group on a node can change its members, as it must if the node is to be replaced.
    pub(super) fn check_replaceable(&self, node: NodeId) -> Result<(), GroupRefusal> {
        self.table.hosted_by(node).try_for_each(|(id, _)| self.check_movable(id))
    }

    /// Moves as many replicas as it can off the nodes that are leaving. If some cannot move, the rest still
    /// do, and the error says why the first of them could not.
    pub(super) fn evacuate(&mut self) -> Result<(), GroupRefusal> {
        let hosts = self
            .table
            .groups
            .iter()
            .flat_map(|(&id, group)| group.staying().map(move |it| (id, it.node)));
        let stranded: Vec<_> = hosts.filter(|&(_, node)| !self.survey.is_staying(node)).collect();
        let mut result = Ok(());
        for (id, node) in stranded {
            result = result.and(self.relieve(id, node));
        }
        result
    }

    /// Moves a group's replica off a node that is leaving. If the node is being replaced, the replica goes
    /// to its successor, the new member of the same name. If the successor has not answered the survey,
    /// this fails, so that a later attempt can still give it the replica. If there is no successor, or it
    /// cannot take the replica for another reason, the least loaded node that can take it does.
    fn relieve(&mut self, id: GroupId, node: NodeId) -> Result<(), GroupRefusal> {
        let name = match self.survey.0.get(&node) {
            Some(site) => site.name.clone(),
            None => node.to_string().parse().expect("hex digits make a name"),
        };
        let successor = self.survey.named(&name).filter(|&it| self.survey.is_staying(it));
        match successor.map(|successor| self.add_host(id, successor)) {
            Some(Ok(())) => {}
            Some(Err(silent @ GroupRefusal::NotRunning { .. })) => return Err(silent),
            Some(Err(_)) | None => {
                let added = self.add_best_host(id, &self.survey.available());
                added.map_err(|refusal| {
                    refusal.unwrap_or(GroupRefusal::NoSuccessor { group: id, name })
                })?;
            }
        }
        self.mark_leaving(id, node);
        Ok(())
    }

    /// Takes the next step towards an even spread of replicas and leaders over the nodes. Returns the
    /// groups that can take part, which are those that can change their members. Each group moves one
    /// replica at a time, and the leaders are spread only once none of those groups is moving a replica.
    pub(super) fn balance(&mut self) -> Vec<GroupId> {
        let groups: Vec<GroupId> = self
            .table
            .groups
            .keys()
            .copied()
            .filter(|&id| self.check_movable(id).is_ok())
            .collect();
        for &id in &groups {
            self.move_towards_even(id);
        }
        if !groups.iter().any(|id| self.table.groups[id].is_moving()) {
            while groups.iter().any(|&id| self.lead_towards_even(id)) {}
        }
        groups
    }

    fn move_towards_even(&mut self, id: GroupId) {
        let group = &self.table.groups[&id];
        // `max_by_key` returns the last of equals. The first host is meant to lead, so a tie moves a follower.
        let busiest = group.staying().map(|host| host.node).max_by_key(|&node| self.load(node));
        let Some(source) = busiest.filter(|_| !group.is_moving()) else { return };
        let mut targets = self.survey.available();
        targets.retain(|&node| self.load(node) + 2 <= self.load(source));
        if self.add_best_host(id, &targets).is_ok() {
            self.mark_leaving(id, source);
        }
    }

    /// Chooses the available host that leads the fewest groups to lead this one, if the host that is meant
    /// to lead it now is unavailable or leads at least two groups more. Returns whether it changed the
    /// choice.
    fn lead_towards_even(&mut self, id: GroupId) -> bool {
        let hosts: Vec<NodeId> = self.table.groups[&id].staying().map(|host| host.node).collect();
        let running = hosts.iter().copied().filter(|&node| self.survey.is_available(node));
        let Some(idlest) = running.max_by_key(|&node| Reverse(self.leads(node))) else {
            return false;
        };
        let is_better =
            !self.survey.is_available(hosts[0]) || self.leads(idlest) + 2 <= self.leads(hosts[0]);
        if is_better {
            self.set_leader(id, idlest);
        }
        is_better
    }

    /// What a group has yet to do before it is as the table says.
    pub(super) fn pending(&self, id: GroupId) -> Option<String> {
        let group = self.table.groups.get(&id)?;
        let Some(leader) = self.survey.leader(id) else {
            return Some(format!("waiting for group {id} to have a leader"));
        };
        if group.is_moving() || !is_settled(self.survey, id, group) {
            return Some(format!("waiting for group {id} to change its members"));
        }
        let serves = |host: &&Host| {
            self.survey.replica(host.node, id).is_some_and(|it| it.view.leader.is_some())
        };
        let running = || group.staying().filter(|host| self.survey.is_available(host.node));
        if let Some(host) = running().find(|host| !serves(host)) {
            return Some(format!(
                "waiting for node {} to serve group {id}",
                self.survey.0[&host.node].name
            ));
        }
        let meant = running().next().filter(|&first| group.staying().next() == Some(first))?;
        let name = &self.survey.0[&meant.node].name;
        (leader.id != meant.replica).then(|| format!("waiting for node {name} to lead group {id}"))
    }
}

/// Whether a group's leader reports that no change of members is left to do, and that the members are
/// exactly the table's staying hosts. A report may be old. But replica ids are never reused, so one from
/// before a move cannot list the members that the table asks for after it.
fn is_settled(survey: &Survey, id: GroupId, group: &Group) -> bool {
    let staying: BTreeSet<NodeId> = group.staying().map(|host| host.replica).collect();
    survey.leader(id).is_some_and(|leader| {
        leader.is_settled && staying == leader.view.members.iter().map(|member| member.id).collect()
    })
}
