//! What is wrong with this node, for `/ready`, the status and the log. Each sentence has a cause and,
//! where the node does not mend it by itself, a remedy.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use dsm_consistency::{GroupId, NodeId};
use dsm_wire::Health;
use dsm_wire::groups::ReplicaStatus;

use crate::node::Node;
use crate::storage::Storage;

const LOG_POLL: Duration = Duration::from_secs(1);
const STALLED: &str = "its disk has stalled: a sync has taken over 2 s; mend the disk, and the node \
                       comes back by itself";

/// What a warning is about. Its figures may change while it lasts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Topic {
    Stall,
    Disk,
    FarPeer(NodeId),
    SlowFollower(NodeId),
}

pub(super) fn report(node: &Node) -> Health {
    // `certificates` logs this one, on a schedule of its own.
    let expiry = node.dialer().credentials().borrow().expiry_warning().filter(|_| node.is_home());
    let mut warnings: Vec<String> =
        warnings(node).into_iter().map(|(_, warning)| warning).chain(expiry).collect();
    for (group, status) in hosted(node) {
        warnings.extend(
            status.health.warnings.iter().map(|warning| format!("group {group}: {warning}")),
        );
    }
    Health { why_not_ready: why_not_ready(node), warnings }
}

/// The home group speaks for the whole node.
fn hosted(node: &Node) -> impl Iterator<Item = (GroupId, ReplicaStatus)> {
    let summaries = node.is_home().then(|| node.hosted().summaries());
    summaries.into_iter().flatten().map(|(group, summary)| (group, summary.status))
}

/// `None` if the node serves every model, in every group that it is meant to.
pub(super) fn why_not_ready(node: &Node) -> Option<String> {
    if let Some(why) = why_group_is_not_ready(node) {
        return Some(why.into());
    }
    let table = node.catalog().directory().table;
    let me = node.log().leadership().id();
    let statuses: BTreeMap<GroupId, ReplicaStatus> = hosted(node).collect();
    // While a group moves, its clients have the other replicas, and this node's other clients need not go.
    let mut settled = table.hosted_by(me).filter(|(_, group)| !group.is_moving());
    settled.find_map(|(group, _)| {
        let why = statuses
            .get(&group)
            .map_or(Some("starting"), |it| it.health.why_not_ready.as_deref())?;
        Some(format!("group {group}: {why}"))
    })
}

fn why_group_is_not_ready(node: &Node) -> Option<&'static str> {
    let leadership = node.log().leadership();
    if node.storage().wal.is_stalled() {
        Some(STALLED)
    } else if leadership.leader().is_none() || !node.runs().is_trusted() {
        Some("not up to date with a leader")
    } else if !leadership.view().is_staying(leadership.id()) {
        Some("leaving the cluster")
    } else {
        None
    }
}

/// Logs each warning when it begins, and a stall also when it ends.
pub(crate) async fn log_changes(node: &Node) -> Infallible {
    let mut known = BTreeSet::new();
    loop {
        tokio::time::sleep(LOG_POLL).await;
        let mut warnings = warnings(node);
        if node.storage().wal.is_stalled() {
            warnings.push((Topic::Stall, STALLED.into()));
        } else if known.contains(&Topic::Stall) {
            tracing::info!("its disk works again");
        }
        for (_, warning) in warnings.iter().filter(|(topic, _)| !known.contains(topic)) {
            tracing::warn!("{warning}");
        }
        known = warnings.into_iter().map(|(topic, _)| topic).collect();
    }
}

fn warnings(node: &Node) -> Vec<(Topic, String)> {
    let disk = disk_warning(node.storage(), node.memory().limit());
    let mut warnings = Vec::from_iter(disk.map(|warning| (Topic::Disk, warning)));
    let members = node.log().leadership().view().members.clone();
    let timeouts = node.timeouts();
    for member in members {
        let name = member.name;
        if let Some(link) = node.peers().link(member.id)
            && let round_trip = link.connection.rtt()
            && round_trip > timeouts.max_round_trip()
        {
            let warning = format!(
                "the round trip to node {name} is {} ms, too long for a `tuning.heartbeat` of {:?}; \
                 raise that on every node, to {} ms or more",
                round_trip.as_millis(),
                timeouts.heartbeat,
                round_trip.as_millis().div_ceil(2),
            );
            warnings.push((Topic::FarPeer(member.id), warning));
        }
        if node.log().cannot_keep_up(member.id) {
            let warning = format!(
                "node {name} cannot keep up with the writes; mend its link or its disk, or write less"
            );
            warnings.push((Topic::SlowFollower(member.id), warning));
        }
    }
    warnings
}

fn disk_warning(storage: &Storage, memory_limit: u64) -> Option<String> {
    let data = storage.resident_bytes();
    let limit = storage.disk_limit();
    if !storage.can_checkpoint() {
        Some(format!(
            "its disk has no room for a checkpoint of {data} bytes, and so will fill; free some space \
             on it, or delete a region"
        ))
    } else if storage.has_refused_a_state() {
        Some(
            "its disk has no room for the state that a peer is sending, so it cannot catch up; free \
             some space on it, or delete a region"
                .into(),
        )
    } else if limit < memory_limit && data >= limit - limit / 5 {
        Some(format!(
            "its disk has room for {limit} bytes of data, and holds {data}; free some space on it, or \
             delete a region"
        ))
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use dsm_wire::raft::Applied;
    use tokio::time::sleep;

    use super::*;
    use crate::storage::IncomingSnapshot;
    use crate::storage::tests::TestDisk;

    #[tokio::test(start_paused = true)]
    async fn a_disk_that_cannot_hold_a_snapshot_is_reported_until_it_can_or_none_comes() {
        let disk = TestDisk::new();
        let storage = disk.start(true).unwrap();
        let refuse = async || {
            disk.fill();
            IncomingSnapshot::start(&storage).flush().await.unwrap_err();
            disk.make_room();
            let warning = disk_warning(&storage, u64::MAX).unwrap_or_default();
            assert!(warning.contains("no room for the state"), "{warning:?}");
        };
        refuse().await;
        let incoming = IncomingSnapshot::start(&storage);
        incoming.install(&storage, Applied::default(), |_| {}).await.unwrap();
        assert_eq!(disk_warning(&storage, u64::MAX), None);
        refuse().await;
        sleep(Duration::from_secs(60)).await;
        assert_eq!(disk_warning(&storage, u64::MAX), None);
    }
}
