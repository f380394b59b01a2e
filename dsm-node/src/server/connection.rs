//! One connection that has been let in: accepting its streams, and serving each by its kind.

use std::sync::Arc;

use dsm_consistency::{Format, NodeId};
use dsm_wire::backup::Item;
use dsm_wire::{
    Allowance, Credentials, Failure, FrameError, Inbox, Introduction, MAX_FRAME, Outbox, Role,
    StreamKind, watch,
};
use quinn::VarInt;

use super::access::Caller;
use super::budget::ConnectionBudget;
use super::{backup, calls};
use crate::node::Node;
use crate::tasks::Tasks;

/// The code with which a node closes a connection that it will not serve.
pub(super) const REFUSED: VarInt = VarInt::from_u32(1);

pub(super) struct Connection {
    pub(super) node: Arc<Node>,
    pub(super) quic: quinn::Connection,
    /// The latest format that both ends speak.
    pub(super) format: Format,
    pub(super) caller: Caller,
    /// By the role in the certificate. The caller's is a client's for a node that is no member.
    pub(super) is_revocable: bool,
    /// Present exactly if the role is a node's.
    pub(super) peer: Option<Introduction>,
    pub(super) budget: ConnectionBudget,
}

/// Ends a connection, and tells the other end why.
pub(super) fn close(quic: &quinn::Connection, code: VarInt, why: &str) {
    tracing::warn!(from = %quic.remote_address(), why, "closed a connection");
    quic.close(code, why.as_bytes());
}

pub(super) fn refuse(quic: &quinn::Connection, why: impl ToString) {
    close(quic, REFUSED, &why.to_string());
}

/// A stream that has merely ended leaves its connection open.
pub(super) fn refuse_if_malformed(quic: &quinn::Connection, error: FrameError) {
    if !matches!(error, FrameError::Ended) {
        refuse(quic, error);
    }
}

impl Connection {
    /// Serves streams until the connection ends.
    pub(super) async fn serve(self: Arc<Self>, credentials: watch::Receiver<Credentials>) {
        debug_assert_eq!(self.peer.is_some(), self.caller.role() == Role::Node);
        let tasks = self.node.tasks().subgroup();
        let _end_tasks = tasks.guard();
        let quic = self.quic.clone();
        tasks.spawn(async move {
            dsm_wire::distrusted(&quic, credentials).await;
            let why = "the certificate is no longer trusted; use one from the cluster's current CA";
            refuse(&quic, why);
        });
        if let Some(peer) = &self.peer {
            if self.format > Format::V1 && self.meet(peer.node, &tasks).await.is_none() {
                return;
            }
            // A clone must not draw the member's traffic to its own address, so this comes second.
            self.node.connector().handle_introduction(peer.clone());
        }
        self.node.runs().trusted().await;
        let allowance = Allowance::new(match self.caller.role() {
            Role::Node => usize::MAX,
            Role::Client | Role::Admin => 8 * self.budget.limit().max(MAX_FRAME),
        });
        while let Ok((send, receive)) = self.quic.accept_bi().await {
            let this = self.clone();
            let inbox = Inbox::within(receive, allowance.clone());
            tasks.spawn(async move {
                let outbox = Outbox::counted(send, this.format, this.budget.unsent().clone());
                if let Err(error) = this.serve_stream(inbox, outbox).await {
                    refuse_if_malformed(&this.quic, error);
                }
            });
        }
    }

    /// Holds the meeting that is a peer's first stream, and then takes the peer's pulses.
    async fn meet(self: &Arc<Self>, peer: NodeId, tasks: &Tasks) -> Option<()> {
        let (send, receive) = self.quic.accept_bi().await.ok()?;
        let mut inbox = Inbox::<StreamKind>::new(receive);
        if inbox.next().await.ok()? != StreamKind::Runs {
            refuse(&self.quic, "a peer's first stream must be for its runs");
            return None;
        }
        let outbox = Outbox::new(send, self.format);
        let met = self.node.meetings().meet(peer, outbox, inbox.cast()).await?;
        let this = self.clone();
        tasks.spawn(async move {
            this.node.meetings().receive_pulses(met).await;
            this.quic.close(0u32.into(), b"");
        });
        Some(())
    }

    async fn serve_stream(
        &self,
        mut inbox: Inbox<StreamKind>,
        outbox: Outbox,
    ) -> Result<(), FrameError> {
        let Self { node, caller, budget, .. } = self;
        let kind = inbox.next().await?;
        let admitted = caller.admit_stream(node, &kind);
        match (&kind, self.peer.as_ref().map(|peer| peer.node)) {
            // Without its replica's feed, the stream tells nothing, and each of its requests is judged as on any other.
            (StreamKind::Replica(_), _) if admitted.is_err() => {
                calls::serve(node, caller, budget, StreamKind::Calls, inbox.cast(), outbox).await?
            }
            (
                StreamKind::Calls
                | StreamKind::Control
                | StreamKind::Ordered(_)
                | StreamKind::Replica(_),
                _,
            ) => calls::serve(node, caller, budget, kind, inbox.cast(), outbox).await?,
            (StreamKind::Backup | StreamKind::GroupBackup, _) if let Err(denial) = &admitted => {
                outbox.send(&Err::<Item, Failure>(denial.clone()));
            }
            (StreamKind::GroupBackup, _) => {
                backup::serve_part(node.clone(), inbox.cast(), outbox).await
            }
            (StreamKind::Backup, _) => {
                // Format 1 has no failure that says this, but the end of a connection can have any reason.
                if let Err(too_old) = backup::serve(node.clone(), outbox).await {
                    refuse(&self.quic, too_old);
                }
            }
            (StreamKind::Appends | StreamKind::Snapshot | StreamKind::Gossip, None)
            | (StreamKind::Runs, _) => {
                refuse(&self.quic, Failure::Forbidden(caller.role()));
            }
            (StreamKind::Appends, Some(_)) => {
                node.log().inbound().serve_appends(inbox.cast(), outbox).await;
            }
            (StreamKind::Snapshot, Some(_)) => {
                node.log().inbound().serve_snapshot(inbox.cast(), outbox).await;
            }
            (StreamKind::Gossip, Some(peer)) => {
                node.gossip().receive_from(peer, inbox.cast()).await?
            }
        }
        Ok(())
    }
}
