use std::collections::BTreeMap;

use dsm_consistency::group::{GroupTable, Quota};
use dsm_consistency::{GroupId, Name, NodeId};
use dsm_wire::groups::{GroupRefusal, Hosting, NewGroups, ReplicaStatus};
use dsm_wire::{Host, Member, MemberRefusal, Standing, View};

use super::layout::Layout;
use super::survey::{Site, Survey};

const LIMIT: u64 = 64 << 20;

fn name(node: u64) -> Name {
    format!("n{node}").parse().unwrap()
}

fn groups(count: u8, quota: Option<u64>) -> NewGroups {
    NewGroups { request: Host::real().entropy.draw(), count, replicas: 3, nodes: Vec::new(), quota }
}

/// A cluster whose groups at once do all that the table says.
#[derive(Default)]
struct Cluster {
    table: GroupTable,
    survey: Survey,
    used: BTreeMap<GroupId, u64>,
}

impl Cluster {
    fn of(nodes: u64) -> Self {
        let mut cluster = Self::default();
        (1..=nodes).for_each(|node| cluster.join(node, name(node)));
        cluster
    }

    fn join(&mut self, node: u64, name: Name) {
        let hosting = Some(Hosting { limit: LIMIT, ..Hosting::default() });
        self.survey.0.insert(NodeId(node), Site { name, is_staying: true, hosting });
    }

    fn site(&mut self, node: u64) -> &mut Site {
        self.survey.0.get_mut(&NodeId(node)).unwrap()
    }

    fn change<T>(&mut self, change: impl FnOnce(&mut Layout<'_>) -> T) -> T {
        let entropy = Host::real().entropy;
        let mut layout = Layout::new(&self.table, &self.survey, &*entropy);
        let result = change(&mut layout);
        self.table = layout.finish();
        self.report();
        self.table = Layout::new(&self.table, &self.survey, &*entropy).finish();
        for (&node, &limit) in &self.table.limits {
            let quotas: u64 = self.table.hosted_by(node).map(|(_, it)| it.quota.bytes()).sum();
            assert!(quotas + self.table.home_quota.unwrap_or(0) <= limit);
        }
        result
    }

    fn report(&mut self) {
        for (&node, site) in &mut self.survey.0 {
            let Some(hosting) = &mut site.hosting else { continue };
            let status = |(id, group): (GroupId, &dsm_consistency::group::Group)| {
                let member = |id| Member {
                    id,
                    name: name(0),
                    address: None,
                    voter: true,
                    standing: Standing::Voter,
                };
                let members: Vec<Member> =
                    group.staying().map(|host| member(host.replica)).collect();
                let view = View { leader: Some(members[0].id), members, ..View::default() };
                let resident_bytes = self.used.get(&id).copied().unwrap_or(0);
                let own = group.host(node).unwrap().replica;
                (
                    id,
                    ReplicaStatus {
                        id: own,
                        view,
                        is_settled: true,
                        resident_bytes,
                        ..ReplicaStatus::default()
                    },
                )
            };
            hosting.replicas = self.table.hosted_by(node).map(status).collect();
        }
    }

    /// How many replicas each node has, and how many of them lead.
    fn spread(&self) -> Vec<(usize, usize)> {
        let of = |&node| {
            let hosted = || self.table.hosted_by(node);
            (hosted().count(), hosted().filter(|(_, group)| group.hosts[0].node == node).count())
        };
        self.survey.0.keys().map(of).collect()
    }

    fn quotas(&self) -> Vec<u64> {
        self.table.groups.values().map(|group| group.quota.bytes() >> 20).collect()
    }
}

#[test]
fn new_groups_are_spread_evenly_and_a_repeat_adds_none() {
    let mut cluster = Cluster::of(6);
    let new = groups(6, None);
    for _ in 0..2 {
        assert_eq!(cluster.change(|it| it.add(&new)).unwrap().len(), 6);
    }
    assert_eq!(cluster.spread(), [(3, 1); 6]);
    assert_eq!((cluster.quotas(), cluster.table.home_quota), (vec![21; 6], Some(LIMIT / 64)));
}

#[test]
fn a_shared_quota_makes_room_for_others_but_keeps_what_is_used() {
    let mut cluster = Cluster::of(3);
    cluster.used.insert(GroupId(1), 40 << 20);
    cluster.change(|it| it.add(&groups(1, None))).unwrap();
    assert_eq!(cluster.quotas(), [63]);
    cluster.change(|it| it.add(&groups(1, None))).unwrap();
    cluster.change(|it| it.add(&groups(1, Some(3 << 20)))).unwrap();
    assert_eq!(cluster.quotas(), [40, 20, 3]);
    assert_eq!(cluster.table.groups[&GroupId(3)].quota, Quota::Fixed(3 << 20));

    let before = cluster.table.groups.clone();
    let refused = cluster.change(|it| it.add(&groups(2, Some(15 << 20))));
    assert!(matches!(refused, Err(MemberRefusal::Groups(GroupRefusal::NoRoom { .. }))));
    assert_eq!((&cluster.table.groups, cluster.table.last_group), (&before, GroupId(3)));
}

#[test]
fn the_home_group_gets_room_as_it_grows_until_the_node_is_full() {
    let mut cluster = Cluster::of(3);
    cluster.used.insert(GroupId(1), 20 << 20);
    cluster.change(|it| it.add(&groups(1, None))).unwrap();
    for (used, quota) in [(1, 2), (10, 20), (30, 37), (44, 44), (0, 1)] {
        cluster.site(1).hosting.as_mut().unwrap().home_bytes = used << 20;
        cluster.change(|_| ());
        assert_eq!(
            (cluster.table.home_quota, cluster.quotas()),
            (Some(quota << 20), vec![64 - quota])
        );
    }
}

#[test]
fn balancing_ends_with_every_node_within_one_of_the_others() {
    for (count, nodes) in [(2, 6), (3, 9), (7, 5), (30, 9)] {
        let mut cluster = Cluster::of(3);
        cluster.change(|it| it.add(&groups(count, None))).unwrap();
        (4..=nodes).for_each(|node| cluster.join(node, name(node)));
        (0..10).for_each(|_| drop(cluster.change(|it| it.balance())));
        let settled = cluster.table.groups.clone();
        cluster.change(|it| it.balance());
        assert_eq!(cluster.table.groups, settled);
        let (replicas, leaders): (Vec<_>, Vec<_>) = cluster.spread().into_iter().unzip();
        for counts in [replicas, leaders] {
            assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1, "{counts:?}");
        }
    }
}

#[test]
fn a_replica_that_returns_to_a_node_is_a_new_one() {
    let mut cluster = Cluster::of(4);
    cluster.change(|it| it.add(&groups(1, None))).unwrap();
    let on_first = |cluster: &Cluster| *cluster.table.groups[&GroupId(1)].host(NodeId(1)).unwrap();
    let old = on_first(&cluster);
    for (from, to) in [(1, 4), (1, 4), (4, 1)] {
        cluster.change(|it| it.move_replica(GroupId(1), &name(from), &name(to))).unwrap();
    }
    let new = on_first(&cluster);
    assert!(new.replica != old.replica && new.since > old.since);
}

#[test]
fn a_replaced_node_leaves_its_replicas_to_its_successor_and_a_removed_one_to_the_others() {
    let mut cluster = Cluster::of(4);
    cluster.change(|it| it.add(&groups(1, None))).unwrap();
    cluster.site(3).is_staying = false;
    cluster.join(5, name(3));
    let hosting = cluster.site(5).hosting.take();
    assert_eq!(cluster.change(|it| it.evacuate()), Err(GroupRefusal::NotRunning { name: name(3) }));
    cluster.site(5).hosting = hosting;
    cluster.change(|it| it.evacuate()).unwrap();
    assert_eq!(cluster.spread(), [(1, 1), (1, 0), (0, 0), (0, 0), (1, 0)]);

    cluster.site(2).is_staying = false;
    cluster.change(|it| it.evacuate()).unwrap();
    cluster.site(1).is_staying = false;
    assert!(matches!(cluster.change(|it| it.evacuate()), Err(GroupRefusal::NoSuccessor { .. })));
}
