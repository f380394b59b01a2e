//! Which part of the node serves which request.
//!
//! Nothing here waits, so a stream's requests reach the engines in the order in which they arrived.
//! A request that takes time gets a task of its own.

use std::sync::Arc;

use dsm_consistency::object::Kind;
use dsm_consistency::{Format, LogIndex, Name, Refusal, RegionId};
use dsm_quorum::{Epoch, Store};
use dsm_wire::groups::{GroupChange, Groups};
use dsm_wire::{Failure, MemberChange, Reply, Request, Role, Status, Versions};

use super::health;
use crate::catalog::Lookup;
use crate::engine::log::{Condition, Query, Read};
use crate::node::Node;
use crate::streams::Responder;

type Answer = Result<Reply, Failure>;

pub(super) fn dispatch(node: &Arc<Node>, request: Request, role: Role, responder: Responder) {
    let log = node.log();
    let stream = responder.stream().id();
    match request {
        Request::Propose(command) if command.needs_home() && !node.is_home() => {
            responder.send(Err(Refusal::Malformed.into()))
        }
        Request::Members(_)
        | Request::Upgrade(_)
        | Request::Regroup(_)
        | Request::Hosting
        | Request::Revoked
            if !node.is_home() =>
        {
            responder.send(Err(Refusal::Malformed.into()));
        }

        Request::Propose(command) => log.propose(command, responder),
        Request::Read { region, offset, len, keep } => {
            log.reads().serve(Query::Read(region, Read::One { offset, len, keep }), responder);
        }
        Request::ReadBatch { region, ranges } => {
            log.reads().serve(Query::Read(region, Read::Batch(ranges)), responder);
        }
        Request::Object { region, query } => {
            log.reads().serve(Query::Read(region, Read::Object(query)), responder);
        }
        Request::Changes { floor, .. } if log.progress().applied() < floor => {
            responder.send(Err(Failure::Behind));
        }
        Request::Changes { region, pages, since, .. } => {
            log.reads().serve(Query::Read(region, Read::Changes { pages, since }), responder);
        }
        Request::Watch { region, prefix, after, is_urgent } => {
            log.watches().add(region, prefix, after, is_urgent, responder);
        }
        Request::CatchUp => log.reads().serve(Query::CatchUp, responder),
        Request::RenewLease { asked } => log.reads().serve(Query::RenewLease { asked }, responder),
        Request::Invalidated { serial } => log.handle_invalidated(stream, serial),
        Request::Unsubscribe { region, pages } => log.unsubscribe(stream, region, pages),
        Request::AwaitClaim { request_id, since } => {
            log.wait(Condition::Claim { request_id, since }, responder);
        }
        Request::WaitWhile { region, offset, value } => {
            log.wait(Condition::WordDiffers { region, offset, value }, responder);
        }
        Request::Forget(call) => log.forget(stream, call),
        Request::Locks { region, after } => {
            let locks = log.locks(region, after.as_ref());
            responder.send(locks.map(Reply::Locks).map_err(Failure::from));
        }
        Request::Forward(proposals) => {
            node.peers().handle_relay();
            log.handle_forward(proposals, responder);
        }
        Request::ReadIndex => {
            node.peers().handle_relay();
            log.reads().serve(Query::Index, responder);
        }
        Request::Raft(request) => spawn(node, responder, |node| async move {
            let reply = node.log().inbound().handle_request(request).await;
            reply.map(Reply::Raft).ok_or(Failure::NoLeader)
        }),

        Request::Register { region, epoch, request } => {
            node.quorum().serve(region, epoch, request, role, |answer| responder.send(answer));
        }
        Request::Scan { region, epoch, from, seal } => spawn(node, responder, |node| async move {
            node.quorum().scan(region, epoch, from, seal).await.map(Reply::Cells)
        }),

        Request::Gossip { region, request } => node.gossip().serve(region, request, responder),
        Request::Drain(since) => spawn(node, responder, |node| async move {
            node.gossip().spread().drain(since).await.map(|()| Reply::Done)
        }),
        Request::Position(region) => spawn(node, responder, |node| async move {
            node.gossip().spread().position(region).map(Reply::Position)
        }),

        Request::Find(name) => responder.send(find(node, &name)),
        Request::Listings { after } => {
            let rights = responder.stream().rights().clone();
            spawn(node, responder, |node| async move {
                Ok(Reply::Listings(node.catalog().listings_after(after, &rights).await))
            });
        }
        Request::Catalog { after } => {
            let regions = node.catalog().page_after(after, responder.stream().rights());
            responder.send(Ok(Reply::Regions(regions)));
        }
        Request::AwaitRegion(region) => {
            node.tasks().spawn(await_region(node.clone(), region, responder));
        }
        Request::Status => responder.send(Ok(Reply::Status(status(node)))),
        Request::Members(change) => spawn(node, responder, |node| members(node, change, role)),
        Request::Versions => responder.send(Ok(Reply::Versions(versions(node)))),
        Request::Health => responder.send(Ok(Reply::Health(health::report(node)))),
        Request::Upgrade(format) => spawn(node, responder, |node| upgrade(node, format, role)),
        Request::Groups => responder.send(Ok(Reply::Groups(groups(node)))),
        Request::Hosting => spawn(node, responder, |node| async move {
            Ok(Reply::Hosting(node.steward().surveyor.hosting().await))
        }),
        Request::HomeContact if node.has_home_contact() => responder.send(Ok(Reply::Done)),
        Request::HomeContact => responder.send(Err(Failure::NoLeader)),
        Request::Regroup(change) => spawn(node, responder, |node| regroup(node, change, role)),
        Request::Revoked => {
            let holders = node.storage().machine.lock().state.revoked().clone();
            node.storage().wal.on_durable(|| responder.send(Ok(Reply::Revoked(holders))));
        }
    }
}

/// Serves the store of a client that may only read.
pub(super) fn write_back(
    node: &Arc<Node>,
    region: RegionId,
    epoch: Epoch,
    store: Store,
    responder: Responder,
) {
    spawn(
        node,
        responder,
        |node| async move { node.rounds().write_back(region, epoch, store).await },
    );
}

/// Serves a request in a task of its own.
fn spawn<F>(node: &Arc<Node>, responder: Responder, serve: impl FnOnce(Arc<Node>) -> F)
where
    F: Future<Output = Answer> + Send + 'static,
{
    let answer = serve(node.clone());
    node.tasks().spawn(async move { responder.send(answer.await) });
}

/// A client of format 1 cannot be told of an object, or of another group. It gets a final error instead, and not "no such
/// region", on which it would try to create the region for ever.
fn find(node: &Node, name: &Name) -> Answer {
    Ok(match node.catalog().find(name)? {
        Ok((info, Kind::Bytes)) => Reply::Regions(vec![info]),
        Ok((info, kind @ (Kind::Map(_) | Kind::Queue(_)))) => Reply::Object(info, kind),
        Err(elsewhere) => Reply::Elsewhere(elsewhere),
    })
}

/// Answers once this node would know of the region even after a restart with no leader.
async fn await_region(node: Arc<Node>, region: RegionId, responder: Responder) {
    let is_placed = || node.catalog().directory().has_placed(region);
    let is_known =
        || is_placed() || !matches!(node.catalog().lookup(region, |_| ()), Lookup::NotYet);
    let known = node.log().progress().until(is_known);
    if tokio::time::timeout(node.timeouts().request(), known).await.is_err() {
        return responder.send(Err(Failure::NoLeader));
    }
    if !is_placed() {
        node.gossip().announce(region);
    }
    node.storage().wal.on_durable(|| responder.send(Ok(Reply::Done)));
}

async fn members(node: Arc<Node>, change: Option<MemberChange>, sender: Role) -> Answer {
    if node.log().leadership().is_leader() {
        return node.members().serve(change).await;
    }
    ask_leader(&node, &Request::Members(change), sender).await
}

async fn upgrade(node: Arc<Node>, format: Format, sender: Role) -> Answer {
    if node.log().leadership().is_leader() {
        return node.upgrader().upgrade(format).await.map(|()| Reply::Done);
    }
    ask_leader(&node, &Request::Upgrade(format), sender).await
}

async fn regroup(node: Arc<Node>, change: GroupChange, sender: Role) -> Answer {
    if node.log().leadership().is_leader() {
        return node.steward().serve(&change).await;
    }
    ask_leader(&node, &Request::Regroup(change), sender).await
}

fn groups(node: &Node) -> Groups {
    let directory = node.catalog().directory();
    let regions =
        directory.table.groups.keys().map(|&id| (id, directory.of(id).count() as u64)).collect();
    Groups { regions, table: directory.table, applied: node.log().progress().applied() }
}

/// Relays an administrator's request. One that a peer has relayed goes no further, so that two nodes
/// which each take the other for the leader do not pass it back and forth.
async fn ask_leader(node: &Node, request: &Request, sender: Role) -> Answer {
    let leader = node.log().leadership().leader().filter(|_| sender != Role::Node);
    let link = leader.and_then(|leader| node.peers().link(leader)).ok_or(Failure::NoLeader)?;
    link.control.call(request).await.unwrap_or(Err(Failure::Uncertain))
}

fn status(node: &Node) -> Status {
    let trimmed = node.storage().log.lock().trimmed;
    let in_data_groups = if node.is_home() { node.hosted().resident_bytes() } else { 0 };
    Status {
        view: node.log().leadership().view().clone(),
        applied: node.log().progress().applied(),
        trimmed: trimmed.map_or(LogIndex(0), |id| id.index),
        resident_bytes: node.storage().resident_bytes() + in_data_groups,
        credentials: node.dialer().fingerprint(),
    }
}

fn versions(node: &Node) -> Versions {
    Versions {
        release: dsm_wire::RELEASE.to_owned(),
        speaks: node.dialer().speaks(),
        directory: node.storage().wal.directory_format(),
        cluster: node.log().format(),
    }
}
