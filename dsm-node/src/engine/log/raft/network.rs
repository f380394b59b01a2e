//! openraft's view of the network: the messages that this node sends.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{LogIndex, NodeId};
use dsm_wire::raft::{self as wire, Appended, Contact};
use dsm_wire::{Inbox, Outbox, Reply, Request, StreamKind};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, RaftNetworkV2, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{AnyError, RaftNetworkFactory};
use serde::de::DeserializeOwned;

use super::convert::Convert;
use super::pacer::Pacer;
use super::pipeline::Pipeline;
use super::snapshot::{self, SnapshotData};
use super::types::Types;
use crate::engine::log::last_contact::LastLeaderContact;
use crate::engine::log::retention::Retention;
use crate::peers::Peers;
use crate::storage::{Reader, Shed, Storage};

/// The pause after a snapshot that broke off. Each attempt costs the leader memory and time.
const SNAPSHOT_RETRY_DELAY: Duration = Duration::from_secs(1);
/// With this much unsent on its control stream, a peer counts as out of reach.
const CONTROL_QUEUE: usize = 256 << 10;

type Rpc<T> = Result<T, RPCError<Types>>;

fn unreachable(why: impl ToString) -> Unreachable<Types> {
    Unreachable::new(&AnyError::error(why))
}

#[derive(Clone)]
pub(crate) struct Network {
    peers: Arc<Peers>,
    last_contact: Arc<LastLeaderContact>,
    retention: Arc<Retention>,
    storage: Arc<Storage>,
}

impl Network {
    pub(in crate::engine::log) fn new(
        peers: Arc<Peers>,
        last_contact: Arc<LastLeaderContact>,
        retention: Arc<Retention>,
        storage: Arc<Storage>,
    ) -> Self {
        Self { peers, last_contact, retention, storage }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Target;

    async fn new_client(&mut self, node: NodeId, _: &Contact) -> Target {
        Target { network: self.clone(), node, pipelined: true }
    }

    async fn new_heartbeat_client(&mut self, node: NodeId, _: &Contact) -> Target {
        Target { network: self.clone(), node, pipelined: false }
    }
}

pub(crate) struct Target {
    network: Network,
    node: NodeId,
    pipelined: bool,
}

impl Target {
    async fn call(&self, request: wire::Request) -> Rpc<wire::Reply> {
        let link =
            self.network.peers.link(self.node).ok_or_else(|| unreachable("not connected"))?;
        // A peer that has stopped reading must not make heartbeats pile up.
        if link.control.outbox().queued() > CONTROL_QUEUE {
            return Err(unreachable("not reading").into());
        }
        match link
            .control
            .call(&Request::Raft(request))
            .await
            .map_err(unreachable)?
            .map_err(unreachable)?
        {
            Reply::Raft(reply) => Ok(reply),
            _ => Err(unreachable("unexpected reply").into()),
        }
    }

    async fn ballot(&self, request: wire::Request) -> Rpc<VoteResponse<Types>> {
        match self.call(request).await? {
            wire::Reply::Ballot { vote, granted, last, last_contact } => {
                if granted {
                    self.network.last_contact.handle_vote(last_contact);
                }
                Ok(VoteResponse::new(vote.theirs(), last.theirs(), granted))
            }
            _ => Err(unreachable("unexpected reply").into()),
        }
    }

    async fn open<T: DeserializeOwned>(
        &self,
        kind: StreamKind,
    ) -> Result<(Outbox, Inbox<T>), Unreachable<Types>> {
        let link =
            self.network.peers.link(self.node).ok_or_else(|| unreachable("not connected"))?;
        dsm_wire::open_stream(&link.connection, &kind).await.map_err(unreachable)
    }

    /// There is no timeout. A transfer takes as long as its size and its link require. It ends with the
    /// connection if the follower goes away, and when it costs too much memory.
    async fn send_snapshot(
        &mut self,
        vote: wire::Vote,
        snapshot: SnapshotOf<Types, SnapshotData>,
    ) -> Result<wire::Vote, Unreachable<Types>> {
        let Network { peers, retention, storage, .. } = &self.network;
        let SnapshotData::Own(state) = snapshot.snapshot else {
            return Err(unreachable("the snapshot is another node's"));
        };
        if peers.is_stalled(self.node) {
            return Err(unreachable("its disk has stalled"));
        }
        let applied = wire::Applied::ours(snapshot.meta);
        let pin = retention.pin(self.node, applied.last.map_or(LogIndex(0), |id| id.index));
        let stream = self.open(StreamKind::Snapshot).await?;
        let reader = Reader::new(storage, state.resident_bytes());
        let sending =
            snapshot::send(snapshot::pieces(storage, *state), (vote, applied), stream, &reader);
        match reader.supervise(|| Some(pin.usage()), sending).await {
            Ok(Ok(vote)) => {
                pin.handle_installed();
                return Ok(vote);
            }
            Ok(Err(_ended)) => {}
            Err(Shed) => retention.handle_shed(self.node),
        }
        drop(pin);
        tokio::time::sleep(SNAPSHOT_RETRY_DELAY).await;
        Err(unreachable("the transfer broke off"))
    }
}

impl RaftNetworkV2<Types> for Target {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        append: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Rpc<AppendEntriesResponse<Types>> {
        match self.call(wire::Request::Heartbeat(Convert::ours(append))).await? {
            wire::Reply::Appended(Appended::Matched(_)) => Ok(AppendEntriesResponse::Success),
            wire::Reply::Appended(Appended::Conflict(_)) => Ok(AppendEntriesResponse::Conflict),
            wire::Reply::Appended(Appended::HigherVote(vote)) => {
                Ok(AppendEntriesResponse::HigherVote(vote.theirs()))
            }
            _ => Err(unreachable("unexpected reply").into()),
        }
    }

    fn stream_append<'s, S>(
        &'s mut self,
        appends: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Rpc<BoxStream<'s, Rpc<StreamAppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        if !self.pipelined {
            return stream_append_sequential(self, appends, option);
        }
        // After a failure, openraft's delay before the next attempt runs inside `appends`. So that
        // is polled first, or a follower that is out of reach would be retried in a tight loop.
        let mut appends = appends.map(wire::Append::ours);
        Box::pin(async move {
            let Some(first) = appends.next().await else {
                return Ok(futures::stream::empty().boxed());
            };
            let (outbox, inbox) = self.open(StreamKind::Appends).await?;
            let pacer = Pacer::new(self.network.peers.clone(), self.network.storage.clone());
            let start = first.previous;
            let appends = Box::pin(pacer.clone().pace(first, appends));
            let pipeline =
                Pipeline::new(appends, outbox, inbox, pacer, start, self.network.retention.floor());
            let answers = futures::stream::unfold(pipeline, |mut pipeline| async {
                let answer = pipeline.next().await?;
                Some((
                    answer.map(Convert::theirs).map_err(|error| unreachable(error).into()),
                    pipeline,
                ))
            });
            Ok(answers.boxed())
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Rpc<VoteResponse<Types>> {
        self.ballot(wire::Request::Vote(Convert::ours(request))).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Rpc<VoteResponse<Types>> {
        self.ballot(wire::Request::PreVote(Convert::ours(request))).await
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let transfer = self.send_snapshot(Convert::ours(vote), snapshot);
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            vote = transfer => Ok(SnapshotResponse::new(vote?.theirs())),
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Rpc<TransferLeaderResponse<Types>> {
        let (from, last) =
            (Convert::ours(*request.from_leader()), Convert::ours(request.last_log_id().copied()));
        self.call(wire::Request::Transfer { from, to: *request.to_node_id(), last })
            .await
            .map(|_| Ok(()))
    }
}
