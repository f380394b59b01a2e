//! Asking each node how it is. It needs no leader.

use std::time::Duration;

use dsm_consistency::{Name, NodeId, Refusal};
use dsm_wire::{DialError, Failure, Health, Reply, Request, Status, Versions};
use futures::future::join_all;

use crate::NodeStatus;
use crate::net::broadcast::STRAGGLER_TIMEOUT;
use crate::net::{Deadline, Links, Nodes, StreamClass};

/// What a node says of itself.
#[derive(Debug)]
pub struct Report {
    id: NodeId,
    /// Its view of the cluster, and how far it has come.
    pub status: Status,
    /// Its release and formats.
    pub versions: Versions,
    /// What is wrong with it; `None` for a node of release 1.
    health: Option<Health>,
}

/// How each member is doing, in order of name.
pub(crate) async fn of_members(links: &Links, timeout: Duration) -> Vec<NodeStatus> {
    let answers = reports(links, timeout).await;
    let describe = |(name, answer)| describe(&links.nodes.borrow(), &name, answer);
    let mut nodes: Vec<NodeStatus> = answers.into_iter().map(describe).collect();
    // A deposed leader may still say that it leads, so only a claim in the latest term counts.
    let latest_term =
        nodes.iter().filter(|node| node.ready || node.leader).map(|node| node.term).max();
    for node in &mut nodes {
        node.leader &= Some(node.term) == latest_term;
    }
    nodes
}

/// Each member's report, in order of name; `None` for one that does not answer.
pub(crate) async fn reports(links: &Links, timeout: Duration) -> Vec<(Name, Option<Report>)> {
    let names: Vec<Name> = {
        let nodes = links.nodes.borrow();
        let is_member = |name: &&Name| nodes.members().iter().any(|member| member.name == **name);
        nodes.0.keys().filter(is_member).cloned().collect()
    };
    let ask_in_time = async |name: Name| {
        let deadline = Deadline::after(STRAGGLER_TIMEOUT.min(timeout));
        let answer = deadline.within(ask(links, &name)).await.flatten();
        (name, answer)
    };
    join_all(names.into_iter().map(ask_in_time)).await
}

async fn ask(links: &Links, name: &Name) -> Option<Report> {
    let link = links.until(|nodes| nodes.0.get(name)?.link.clone()).await;
    let channel = link.channel(StreamClass::Main);
    let status = channel.call(&Request::Status);
    let health = channel.call(&Request::Health);
    let versions = match channel.call(&Request::Versions).await.ok()? {
        Ok(Reply::Versions(versions)) => versions,
        Err(Failure::Refused(Refusal::NeedsUpgrade(_))) => Versions::of_first_release(),
        _ => return None,
    };
    let health = match health.await.ok()? {
        Ok(Reply::Health(health)) => Some(health),
        _ => None,
    };
    match status.await {
        Ok(Ok(Reply::Status(status))) => Some(Report { id: link.id, status, versions, health }),
        _ => None,
    }
}

fn describe(nodes: &Nodes, name: &Name, answer: Option<Report>) -> NodeStatus {
    let node = nodes.0.get(name);
    let listed = NodeStatus {
        name: name.as_str().to_owned(),
        address: node.map(|node| node.address.clone()).unwrap_or_default(),
        voter: nodes.members().iter().any(|member| member.name == *name && member.voter),
        ..NodeStatus::default()
    };
    let Some(Report { id, status, versions, health }) = answer else {
        let problem = node.and_then(|node| node.problem.clone()).unwrap_or(DialError::Silent);
        return NodeStatus { problem: Some(problem.to_string()), ..listed };
    };
    let Health { why_not_ready, warnings } = health.unwrap_or_default();
    let is_serving = status.view.leader.is_some() && status.view.is_staying(id);
    NodeStatus {
        up: true,
        leader: status.view.leader == Some(id),
        ready: is_serving && why_not_ready.is_none(),
        problem: why_not_ready,
        warnings,
        term: status.view.term.0,
        applied: status.applied.0,
        resident_bytes: status.resident_bytes,
        release: versions.release,
        format: versions.directory.0,
        cluster_format: versions.cluster.0,
        latest_format: versions.speaks.0,
        ..listed
    }
}
