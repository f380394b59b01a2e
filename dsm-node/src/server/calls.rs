//! Serving one stream of calls: reading its requests, and pushing the view to it.

use std::sync::Arc;

use dsm_wire::{
    Envelope, Failure, FrameError, Inbox, MAX_FRAME, Outbox, Push, Request, Role, StreamKind,
    gossip,
};

use super::access::{Admitted, Caller};
use super::budget::{ConnectionBudget, Permits};
use super::dispatch::{dispatch, write_back};
use crate::node::Node;
use crate::streams::{ClientStream, Responder};

/// Forgets a stream however its task ends.
struct Registration<'a> {
    node: &'a Node,
    stream: Arc<ClientStream>,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.node.streams().close(&self.stream);
        self.node.log().forget_stream(self.stream.id());
    }
}

pub(super) async fn serve(
    node: &Arc<Node>,
    caller: &Caller,
    budget: &ConnectionBudget,
    kind: StreamKind,
    mut inbox: Inbox<Envelope>,
    outbox: Outbox,
) -> Result<(), FrameError> {
    let feed = match kind {
        StreamKind::Ordered(seen) => {
            node.log().progress().reach(seen).await;
            Some(node.log().progress().feed().clone())
        }
        StreamKind::Replica(region) => node.gossip().feed(region),
        _ => None,
    };
    let rights = caller.holder.rights.clone();
    let stream = node.streams().open(outbox, rights, feed, 2 * budget.limit() + MAX_FRAME);
    let _registration = Registration { node, stream: stream.clone() };
    let read_requests = async {
        while stream.room(budget.limit() / 8).await {
            let Envelope(call, request) = inbox.next().await?;
            let mut responder = Responder::new(stream.clone(), call);
            if caller.role() != Role::Node {
                let timer = node.meters().handle_request(&request);
                let Some(permits) = await_room(node, budget, &request).await else {
                    responder.send(Err(Failure::Behind));
                    // Ending a gossip region's stream sends its client to another node.
                    if matches!(request, Request::Gossip { .. }) {
                        break;
                    }
                    continue;
                };
                responder = responder.holding(permits, timer);
            }
            match caller.admit(node, request) {
                Ok(Admitted::Request(request)) => dispatch(node, request, caller.role(), responder),
                Ok(Admitted::WriteBack { region, epoch, store }) => {
                    write_back(node, region, epoch, store, responder)
                }
                Err(failure) => responder.send(Err(failure)),
            }
        }
        Ok(())
    };
    tokio::select! {
        biased;
        ended = read_requests => ended,
        () = push_views(node, &stream), if kind == StreamKind::Control => Ok(()),
    }
}

/// Waits until a client's request may be served. `None` if it must go to another node.
async fn await_room(node: &Node, budget: &ConnectionBudget, request: &Request) -> Option<Permits> {
    // The log's writes wait for the disk in the leader's proposer, and its clients follow the view.
    let is_written_here = match request {
        Request::Gossip { request, .. } => matches!(request, gossip::Request::Write { .. }),
        Request::Register { request, .. } => matches!(request, dsm_quorum::Request::Store(_)),
        _ => return budget.admit(request).await,
    };
    let leadership = node.log().leadership();
    if leadership.is_shedding() {
        return None;
    }
    let wait = async {
        let permits = budget.admit(request).await;
        if is_written_here {
            node.storage().room().await;
        }
        permits
    };
    tokio::select! {
        biased;
        permits = wait => permits,
        () = leadership.shedding() => None,
    }
}

async fn push_views(node: &Node, stream: &ClientStream) {
    let mut views = node.log().leadership().watch();
    views.mark_changed();
    while views.changed().await.is_ok() {
        let view = views.borrow_and_update().clone();
        if !view.members.is_empty() {
            stream.push(Push::View(view));
        }
    }
}
