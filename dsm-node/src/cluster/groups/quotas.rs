//! Dividing each node's memory limit among the groups that it hosts.
//!
//! On each node, the fixed quotas are taken from the limit first, and then a reserve for the home group.
//! The groups with shared quotas divide the rest equally, except that none is given less than it already
//! uses, as far as the room goes.
//!
//! A group has one quota for all of its hosts, so that quota is the smallest of its shares on them.
//! Likewise the home group's quota is what the data groups' quotas leave on the node where they leave
//! least. A replica that is leaving a node counts there until the table drops it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use dsm_consistency::group::{Group, GroupTable, Quota};
use dsm_consistency::{GroupId, NodeId, PAGE_SIZE};

use super::survey::Survey;

/// The home group's reserve moves in steps of this fraction of the lowest limit, and is at least one step.
const RESERVE_STEPS: u64 = 64;

/// The memory that a group uses: the most that any of its replicas reports, or the figure in the table if
/// none has answered.
pub(super) fn used_bytes(survey: &Survey, id: GroupId, group: &Group) -> u64 {
    survey.replicas(id).map(|replica| replica.resident_bytes).max().unwrap_or(group.used_bytes)
}

fn home_bytes(survey: &Survey) -> u64 {
    survey.hostings().map(|hosting| hosting.home_bytes).max().unwrap_or(0)
}

fn reserve_step(table: &GroupTable) -> u64 {
    (table.limits.values().copied().min().unwrap_or(0) / RESERVE_STEPS).max(1)
}

/// The memory to set aside for the home group on each node. It is enough for that group's data to double,
/// but the room to grow is at most half of what is free on the node with the least free. The reserve is
/// never less than the home group uses, nor less than one step.
fn home_reserve(table: &GroupTable, survey: &Survey) -> u64 {
    let step = reserve_step(table);
    let free =
        |(&node, &limit): (&NodeId, &u64)| limit.saturating_sub(needed_on(node, table, survey));
    let half_free = table.limits.iter().map(free).min().unwrap_or(0) / 2;
    let used = home_bytes(survey);
    let wanted = used.saturating_mul(2).next_multiple_of(step);
    wanted.min((used + half_free) / step * step).max(used).max(step)
}

/// What one node's groups ask of it.
struct Demand {
    /// The sum of the fixed quotas.
    fixed: u64,
    /// Each group with a shared quota, and the bytes that it uses, counted as at least a page. The largest
    /// comes first, so that `divide` serves those that need more than an equal share before the rest.
    sharers: Vec<(GroupId, u64)>,
}

impl Demand {
    fn on(node: NodeId, table: &GroupTable, survey: &Survey) -> Self {
        let mut fixed: u64 = 0;
        let mut sharers = Vec::new();
        for (id, group) in table.hosted_by(node) {
            match group.quota {
                Quota::Fixed(bytes) => fixed = fixed.saturating_add(bytes),
                Quota::Shared(_) => {
                    sharers.push((id, used_bytes(survey, id, group).max(PAGE_SIZE as u64)))
                }
            }
        }
        sharers.sort_by_key(|&(_, used)| Reverse(used));
        Self { fixed, sharers }
    }
}

/// The smallest memory limit with which a node could host its groups: the fixed quotas, plus what the home
/// group and the groups with shared quotas use.
pub(super) fn needed_on(node: NodeId, table: &GroupTable, survey: &Survey) -> u64 {
    let Demand { fixed, sharers } = Demand::on(node, table, survey);
    let home = home_bytes(survey).max(reserve_step(table));
    sharers
        .iter()
        .fold(fixed.saturating_add(home), |needed, (_, used)| needed.saturating_add(*used))
}

/// Sets the shared quotas, and the home group's.
pub(super) fn divide(table: &mut GroupTable, survey: &Survey) {
    let reserve = home_reserve(table, survey);
    let mut shares: BTreeMap<GroupId, u64> = BTreeMap::new();
    for (&node, &limit) in &table.limits {
        let Demand { fixed, sharers } = Demand::on(node, table, survey);
        let mut free = limit.saturating_sub(fixed).saturating_sub(reserve);
        for (served, &(id, used)) in sharers.iter().enumerate() {
            let share = (free / (sharers.len() - served) as u64).max(used).min(free);
            free -= share;
            shares.entry(id).and_modify(|least| *least = share.min(*least)).or_insert(share);
        }
    }
    for (id, group) in &mut table.groups {
        if let (Quota::Shared(quota), Some(&share)) = (&mut group.quota, shares.get(id)) {
            *quota = share;
        }
    }
    let left = |(&node, &limit): (&NodeId, &u64)| {
        table
            .hosted_by(node)
            .fold(limit, |left, (_, group)| left.saturating_sub(group.quota.bytes()))
    };
    table.home_quota = table.limits.iter().map(left).min().filter(|_| !table.groups.is_empty());
}
