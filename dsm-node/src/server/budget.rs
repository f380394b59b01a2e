//! Bounds on the memory that clients' requests take while they wait.
//!
//! A request holds permits for its size, from its connection and from the node, until it is answered.
//! Its stream is not read while it waits for them, so QUIC's flow control slows its sender down.

use std::sync::Arc;

use dsm_consistency::limits::{MAX_ACCESS, MAX_KEY};
use dsm_wire::config::NodeLimits;
use dsm_wire::{Backlog, Request, gossip, objects};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::engine::log::batch_bytes;

/// How many connections' worth of queued work the whole node takes on.
const CONNECTIONS_AT_FULL_QUEUE: usize = 8;

/// A request's share of its connection's budget, and of the node's.
pub(super) type Permits = [OwnedSemaphorePermit; 2];

/// A permit for each byte of work that clients may have queued, all of them together.
pub(super) struct NodeBudget {
    per_connection: usize,
    permits: Arc<Semaphore>,
}

pub(super) struct ConnectionBudget {
    limit: usize,
    own: Arc<Semaphore>,
    node: Arc<Semaphore>,
    /// What the connection's streams have yet to send, all of them together.
    unsent: Arc<Backlog>,
}

impl NodeBudget {
    pub(super) fn new(limits: &NodeLimits) -> Self {
        // The upper bound keeps the sum within what a semaphore can count.
        let per_connection = limits.queued_bytes.0.clamp(64 << 10, 256 << 20) as usize;
        let permits = Arc::new(Semaphore::new(per_connection * CONNECTIONS_AT_FULL_QUEUE));
        Self { per_connection, permits }
    }

    pub(super) fn for_connection(&self) -> ConnectionBudget {
        ConnectionBudget {
            limit: self.per_connection,
            own: Arc::new(Semaphore::new(self.per_connection)),
            node: self.permits.clone(),
            unsent: Arc::default(),
        }
    }
}

impl ConnectionBudget {
    /// The bytes that the connection may have queued.
    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    pub(super) fn unsent(&self) -> &Arc<Backlog> {
        &self.unsent
    }

    /// Waits until the request may be served. The semaphores are never closed, so this is `Some`.
    pub(super) async fn admit(&self, request: &Request) -> Option<Permits> {
        let bytes = approx_bytes(request).min(self.limit) as u32;
        let own = self.own.clone().acquire_many_owned(bytes).await.ok()?;
        // A client that reads no replies waits here, and so holds none of the node's permits.
        self.unsent.room(self.limit).await;
        // Writes that wait for a stalled disk may hold all of the node's permits, and an operator must
        // still be told why. These requests are answered at once.
        let is_inquiry = matches!(
            request,
            Request::Status
                | Request::Versions
                | Request::Health
                | Request::Groups
                | Request::Hosting
        );
        let node_bytes = if is_inquiry { 0 } else { bytes };
        let node = self.node.clone().acquire_many_owned(node_bytes).await.ok()?;
        Some([own, node])
    }
}

/// About how much memory a request and its reply take.
fn approx_bytes(request: &Request) -> usize {
    const PLAIN: usize = 256;
    const PER_ITEM: usize = 64;
    /// A fill is rounded out to a whole page at each end.
    const FILL_ENDS: usize = 8 << 10;
    match request {
        Request::Propose(command) => PLAIN + command.approx_bytes(),
        Request::Read { len, keep, .. } => {
            let fill = if keep.is_some() { *len as usize + FILL_ENDS } else { 0 };
            PLAIN + (*len).min(MAX_ACCESS as u32) as usize + fill
        }
        Request::ReadBatch { ranges, .. } => {
            PLAIN + size_of_val(&ranges[..]) + batch_bytes(ranges).min(MAX_ACCESS) as usize
        }
        Request::Changes { .. } => PLAIN + MAX_ACCESS as usize,
        Request::Register { request, .. } => match request {
            dsm_quorum::Request::Query(_) => PLAIN,
            dsm_quorum::Request::Store(store) => {
                let cells = store.cells.iter().map(|(_, tagged)| tagged.value.len() + PER_ITEM);
                PLAIN + cells.sum::<usize>()
            }
        },
        Request::Gossip { request, .. } => match request {
            gossip::Request::Attach => PLAIN,
            gossip::Request::Read { len, .. } => PLAIN + 2 * *len as usize,
            gossip::Request::Write { write, .. } => write.approx_bytes(),
            gossip::Request::Flush(seen) => PLAIN + seen.iter().count() * PER_ITEM,
        },
        // The size of the reply is not known; see `Responder::send_sized`.
        Request::Object { query, .. } => match query {
            objects::Query::Get(keys) => {
                PLAIN + keys.iter().map(|key| PER_ITEM + key.as_str().len()).sum::<usize>()
            }
            objects::Query::Keep { .. } | objects::Query::Scan { .. } => PLAIN + 2 * MAX_KEY,
            objects::Query::Count => PLAIN,
        },
        Request::Watch { .. }
        | Request::Listings { .. }
        | Request::Groups
        | Request::Hosting
        | Request::Regroup(_)
        | Request::HomeContact
        | Request::Revoked
        | Request::CatchUp
        | Request::AwaitClaim { .. }
        | Request::WaitWhile { .. }
        | Request::Forget(_)
        | Request::RenewLease { .. }
        | Request::Invalidated { .. }
        | Request::Unsubscribe { .. }
        | Request::Find(_)
        | Request::AwaitRegion(_)
        | Request::Catalog { .. }
        | Request::Locks { .. }
        | Request::Status
        | Request::Members(_)
        | Request::Versions
        | Request::Health
        | Request::Upgrade(_) => PLAIN,
        // Only peers may make these, and peers have no budget.
        Request::Forward(_)
        | Request::ReadIndex
        | Request::Scan { .. }
        | Request::Drain(_)
        | Request::Position(_)
        | Request::Raft(_) => PLAIN,
    }
}
