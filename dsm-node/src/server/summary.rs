//! What a data group's thread tells the rest of its node.

use dsm_consistency::Engine;
use dsm_consistency::object::Object;
use dsm_wire::groups::ReplicaStatus;

use super::health;
use super::listener::Listener;
use crate::cluster::is_settled;
use crate::hosted::Summary;
use crate::node::Node;

pub(crate) fn summarize(listener: &Listener) -> Summary {
    let id = listener.id();
    let Some(node) = listener.node().filter(|_| listener.shut_out_cause().is_none()) else {
        let why = listener.shut_out_cause().map_or("starting".into(), |cause| cause.to_string());
        return Summary::not_ready(id, why);
    };
    let view = node.log().leadership().view().clone();
    let status = ReplicaStatus {
        id,
        view,
        is_settled: is_settled(node.log(), node.catalog()),
        applied: node.log().progress().applied(),
        resident_bytes: node.storage().resident_bytes(),
        health: health::report(node),
    };
    let (map_entries, queue_jobs) = count_items(node);
    Summary {
        status,
        is_stuck: node.log().is_stuck(),
        is_free_of_gossip: node.catalog().regions_of(Engine::Gossip).is_empty(),
        quota: node.memory().limit(),
        is_hollow: node.storage().is_hollow(),
        map_entries,
        queue_jobs,
    }
}

/// The entries of a group's maps, and the jobs of its queues.
pub(super) fn count_items(node: &Node) -> (u64, u64) {
    let mut entries = 0;
    let mut jobs = 0;
    for region in node.storage().machine.lock().state.regions() {
        match &region.object {
            Some(map @ Object::Map(_)) => entries += map.items(),
            Some(queue @ Object::Queue(_)) => jobs += queue.items(),
            None => {}
        }
    }
    (entries, jobs)
}
