//! What a data group's thread tells the rest of its node.

use dsm_consistency::Engine;
use dsm_consistency::object::Object;
use dsm_wire::groups::ReplicaStatus;

use super::health;
use super::listener::Listener;
use crate::cluster::is_settled;
use crate::hosted::{Items, Summary};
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
    Summary {
        status,
        is_stuck: node.log().is_stuck(),
        is_free_of_gossip: node.catalog().regions_of(Engine::Gossip).is_empty(),
        quota: node.memory().limit(),
        items: count_items(node),
    }
}

/// See [`Summary::items`].
pub(super) fn count_items(node: &Node) -> Option<Items> {
    if node.storage().is_hollow() {
        return None;
    }
    let mut items = Items::default();
    for region in node.storage().machine.lock().state.regions() {
        match &region.object {
            Some(map @ Object::Map(_)) => items.map_entries += map.items(),
            Some(queue @ Object::Queue(_)) => items.queue_jobs += queue.items(),
            None => {}
        }
    }
    Some(items)
}
