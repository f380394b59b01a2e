//! The caller's end of a stream of calls.
//!
//! Each request gets an id that is never reused, and its reply comes back under that id, in any
//! order. So a caller that gives up leaves nothing behind for another to pick up by mistake.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};

use dsm_consistency::{Refusal, Versioned};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::version::EnvelopeRef;
use crate::{CallId, Failure, Flush, FrameError, Inbox, Outbox, Push, Reply, Request, Response};

/// The stream ended before the reply came. The request may or may not have arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the connection ended before the reply came")]
pub struct Closed;

#[derive(Debug, Default)]
struct Calls {
    last: CallId,
    waiting: BTreeMap<CallId, oneshot::Sender<Result<Reply, Failure>>>,
    closed: bool,
}

/// The bytes of the messages that have passed through some channels.
#[derive(Debug, Default)]
pub struct Traffic {
    /// Requests.
    pub sent: AtomicU64,
    /// Replies and pushes.
    pub received: AtomicU64,
}

/// Sends requests, and matches replies to them while [`Channel::receive`] runs.
#[derive(Debug)]
pub struct Channel {
    outbox: Outbox,
    calls: Mutex<Calls>,
    traffic: Arc<Traffic>,
}

impl Channel {
    /// Wraps the writing end of a stream.
    pub fn new(outbox: Outbox, traffic: Arc<Traffic>) -> Arc<Self> {
        Arc::new(Self { outbox, calls: Mutex::default(), traffic })
    }

    /// Sends a request now. Requests arrive in the order of these calls.
    ///
    /// A request that the node's release could not decode is refused here, and the stream goes on.
    pub fn call(self: &Arc<Self>, request: &Request) -> PendingReply {
        self.call_with(Flush::Now, request)
    }

    /// As [`Channel::call`], and `flush` says when the request leaves.
    pub fn call_with(self: &Arc<Self>, flush: Flush, request: &Request) -> PendingReply {
        let (sender, receiver) = oneshot::channel();
        let mut calls = self.calls.lock();
        calls.last.0 += 1;
        let id = calls.last;
        if !self.outbox.can_carry(request) {
            sender.send(Err(Refusal::NeedsUpgrade(request.format()).into())).ok();
        } else if !calls.closed {
            calls.waiting.insert(id, sender);
            self.send(flush, id, request);
        }
        let is_long_poll = request.is_long_poll();
        PendingReply { channel: self.clone(), id, receiver, is_long_poll }
    }

    /// Sends a request that has no reply.
    pub fn tell(&self, request: &Request) {
        self.send(Flush::Now, CallId(0), request);
    }

    fn send(&self, flush: Flush, id: CallId, request: &Request) {
        let bytes = self.outbox.send_with(flush, &EnvelopeRef(id, request));
        self.traffic.sent.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// The writing end, for callers that must bound what they queue.
    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    /// Whether the stream has ended, so that nothing sent now would leave.
    pub fn is_closed(&self) -> bool {
        self.calls.lock().closed
    }

    /// Hands out replies until the stream ends or this future is dropped; either closes the channel.
    ///
    /// `observe` sees each push before any reply that came after it wakes its caller.
    pub async fn receive(
        &self,
        mut inbox: Inbox<Response>,
        mut observe: impl FnMut(Push),
    ) -> FrameError {
        let _closer = Closer(self);
        loop {
            let response = inbox.next().await;
            self.traffic.received.fetch_add(inbox.take_received(), Ordering::Relaxed);
            match response {
                Ok(Response::Push(push)) => observe(push),
                Ok(Response::Reply(id, reply)) => {
                    if let Some(caller) = self.calls.lock().waiting.remove(&id) {
                        caller.send(reply).ok();
                    }
                }
                Err(error) => return error,
            }
        }
    }
}

struct Closer<'a>(&'a Channel);

impl Drop for Closer<'_> {
    fn drop(&mut self) {
        self.0.outbox.close();
        let mut calls = self.0.calls.lock();
        calls.closed = true;
        calls.waiting.clear();
    }
}

/// A reply that has not come yet. Dropping it abandons the call.
#[derive(Debug)]
pub struct PendingReply {
    channel: Arc<Channel>,
    id: CallId,
    receiver: oneshot::Receiver<Result<Reply, Failure>>,
    /// Whether the node would keep the request for ever unless told to forget it.
    is_long_poll: bool,
}

impl Future for PendingReply {
    type Output = Result<Result<Reply, Failure>, Closed>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.receiver).poll(context).map_err(|_| Closed)
    }
}

impl Drop for PendingReply {
    fn drop(&mut self) {
        let unanswered = self.channel.calls.lock().waiting.remove(&self.id).is_some();
        if unanswered && self.is_long_poll {
            self.channel.tell(&Request::Forget(self.id));
        }
    }
}
