//! The messages on a stream of calls.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use dsm_consistency::gossip::Position;
use dsm_consistency::lease::LeaseId;
use dsm_consistency::log::{ClaimState, Command, LockReport, Outcome, Proposal};
use dsm_consistency::object::{Entry, Key, Kind};
use dsm_consistency::{
    ChangedPages, Diff, Format, LogIndex, Name, PageNumber, Refusal, RegionId, RegionInfo,
    Registers, RequestId, Version,
};
use dsm_quorum::{CellId, Epoch, Page};
use serde::{Deserialize, Serialize};

use crate::{
    Fingerprint, MemberChange, MemberRefusal, Role, Versions, View, gossip, groups, objects, raft,
};

/// Ties a reply to its request, within one stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CallId(pub u64);

/// A request as it travels.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope(pub CallId, pub Request);

/// What a client or a peer asks of a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Request {
    /// Logs a command, and answers with its [`Reply::Outcome`] once this node has applied it.
    Propose(Command),
    /// Reads a log region. On a linearizable one, the node first catches up with the leader.
    ///
    /// With `keep`, it also tries to send the pages as a [`Push::Fill`], and to keep them current
    /// from then on. The number is a reading of the client's clock, for [`Push::Lease`].
    Read { region: RegionId, offset: u64, len: u32, keep: Option<u64> },
    /// One round of a quorum operation.
    Register { region: RegionId, epoch: Epoch, request: dsm_quorum::Request },
    /// A call on a gossip region.
    Gossip { region: RegionId, request: gossip::Request },
    /// Answers once this node has applied everything that was committed before the request.
    CatchUp,
    /// Answers when the wait on a claim ends; see `StateMachine::claim_state`.
    AwaitClaim { request_id: RequestId, since: u64 },
    /// Answers with the word at `offset` as soon as it differs from `value`.
    WaitWhile { region: RegionId, offset: u64, value: u64 },
    /// Withdraws a [long poll](Request::is_long_poll). It has no reply.
    Forget(CallId),
    /// Asks for a [`Push::Lease`]. It has no reply.
    RenewLease { asked: u64 },
    /// The client has dropped the pages of every [`Push::Invalidate`] up to this one. No reply.
    Invalidated { serial: u64 },
    /// The client has evicted pages, and needs no more news of them. It has no reply.
    Unsubscribe { region: RegionId, pages: Vec<PageNumber> },
    /// Looks in this node's copy of the catalog. The reply is [`Reply::Object`] for a map or a queue, and
    /// [`Reply::Elsewhere`] for a region in another group.
    Find(Name),
    /// Answers once this node would know of the region even after a restart with no leader.
    AwaitRegion(RegionId),
    /// Lists some byte regions, from just past `after`. An empty list is the end.
    Catalog { after: RegionId },
    /// Lists some of a region's locks, from just past `after`. An empty list is the end.
    Locks { region: RegionId, after: Option<Name> },
    /// Describes this node.
    Status,
    /// Logs another node's proposals. The reply comes once the leader has applied them, without their outcomes.
    Forward(Vec<Proposal>),
    /// Asks the leader for an index that covers everything committed so far.
    ReadIndex,
    /// Has the leader begin a change of membership, if one is given, and say what is left to do.
    Members(Option<MemberChange>),
    /// Reads some cells of a quorum region. With `seal`, it first seals the epoch, durably.
    Scan { region: RegionId, epoch: Epoch, from: CellId, seal: bool },
    /// Answers once a majority of the voters set at this index has all of this node's gossip.
    Drain(LogIndex),
    /// Asks how far this node's replica of a gossip region has come.
    Position(RegionId),
    /// A Raft message other than a pipelined append or a snapshot.
    Raft(raft::Request),
    /// Makes several reads as `Read` does, at one instant. The reply holds their bytes end to end.
    ReadBatch { region: RegionId, ranges: Vec<Range<u64>> },
    /// Asks for this node's release and formats.
    Versions,
    /// Has the leader raise the cluster's format, if every member speaks it.
    Upgrade(Format),
    /// Asks what is wrong with this node.
    Health,
    /// Reads a map or a queue, once this node has caught up with the leader.
    Object { region: RegionId, query: objects::Query },
    /// Answers once the keys of a map that begin with `prefix` have changed since version `after`. If
    /// only others have, it answers with no revisions: at once if `is_urgent`, and otherwise a little later.
    Watch { region: RegionId, prefix: Key, after: Version, is_urgent: bool },
    /// As `Catalog`, for regions of every kind, and with their sizes.
    Listings { after: RegionId },
    /// Asks which of some pages have changed since an index; see `Memory::changes`. A node that has not
    /// applied the entry at `floor` says that it is behind.
    Changes { region: RegionId, pages: Range<PageNumber>, since: Option<LogIndex>, floor: LogIndex },
    /// Asks for this node's copy of the table of groups.
    Groups,
    /// Asks how this node's replicas of data groups are doing.
    Hosting,
    /// Has the home group's leader begin a change to the groups, and say what is left to do.
    Regroup(groups::GroupChange),
    /// In a data group: succeeds if the home group has a leader, as this replica's node sees it.
    HomeContact,
    /// Asks for the revoked holders that this node would know of even after a restart with no leader.
    Revoked,
}

impl Request {
    /// Whether the node keeps the request until something happens, which may be never.
    pub fn is_long_poll(&self) -> bool {
        matches!(self, Self::AwaitClaim { .. } | Self::WaitWhile { .. } | Self::Watch { .. })
    }
}

/// What a node sends on a stream of calls.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    /// The answer to a request.
    Reply(CallId, Result<Reply, Failure>),
    /// News that nobody is waiting for.
    Push(Push),
}

/// A successful answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Reply {
    /// There is nothing to tell.
    Done,
    /// What a command came to.
    Outcome(Outcome),
    /// The bytes that were read, and the version of the first one's page.
    Data { bytes: Bytes, version: LogIndex },
    /// A replica's answer.
    Register(dsm_quorum::Reply),
    /// How far a gossip replica has come.
    Position(Position),
    /// How the wait on a claim ended, as of this index.
    Claim(ClaimState, LogIndex),
    /// The word that ended a wait.
    Word(u64),
    /// Entries of the catalog.
    Regions(Vec<RegionInfo>),
    /// Locks.
    Locks(Vec<LockReport>),
    /// The node's description of itself.
    Status(Status),
    /// Cells of a quorum region.
    Cells(Page),
    /// The step that a change of membership is at; `None` if there is nothing left to do.
    Pending(Option<String>),
    /// A read index.
    Index(LogIndex),
    /// The answer to a Raft message.
    Raft(raft::Reply),
    /// The node's release and formats.
    Versions(Versions),
    /// What is wrong with the node.
    Health(Health),
    /// The entry of the catalog that was looked for, which is that of a map or a queue.
    Object(RegionInfo, Kind),
    /// The answer to a read or a watch of one.
    Items(objects::Reply),
    /// Regions of every kind.
    Listings(Vec<objects::Listing>),
    /// Changed pages, as of this index.
    Changes(ChangedPages, LogIndex),
    /// The region that was looked for has this id, and so is in a data group.
    Elsewhere(RegionId),
    /// The data groups.
    Groups(groups::Groups),
    /// What the node hosts.
    Hosting(groups::Hosting),
    /// The holders whose certificates are shut out.
    Revoked(BTreeSet<Name>),
}

/// Why a request has no successful answer. All but `Uncertain` mean that this attempt did nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Failure {
    /// The request is wrong, or a limit is reached. Sending it again will not help.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The caller's certificate does not allow the request.
    #[error(
        "a certificate with the role {0} may not make this request; use one with the role that it needs"
    )]
    Forbidden(Role),
    /// The node cannot reach a leader just now.
    #[error("the cluster has no leader; start or reconnect a majority of its nodes")]
    NoLeader,
    /// The node has too much queued just now.
    #[error("the node is overloaded; send fewer requests at a time")]
    Overloaded,
    /// The request's epoch is sealed. If the node knows of a later one that is published, this is it.
    #[error("the region is moving to other nodes; wait for the change of membership to finish")]
    Moved(Option<Registers>),
    /// The change of membership or of format is not allowed, or not just now.
    #[error(transparent)]
    Declined(#[from] MemberRefusal),
    /// The node has not learned of the region yet, or is joining or leaving the cluster.
    #[error(
        "the node does not serve the region yet, or any more; reconnect it to the others, or use another"
    )]
    Behind,
    /// A gossip region's updates have not reached a majority, and its log may be full of them.
    #[error("a majority of the nodes must receive the region's writes; start or reconnect them")]
    Backlog,
    /// The command may or may not be committed.
    #[error("the leader changed while the call was in flight")]
    Uncertain,
    /// Too few of a region's replicas answer the node.
    #[error("too few of the nodes that hold region {0} answer; start or reconnect them")]
    NoQuorum(dsm_consistency::Name),
    /// The node would have had to keep too many overwritten pages for a backup.
    #[error(
        "the backup was read more slowly than the cluster was written; take it over a quicker link or to a quicker disk, or when there are fewer writes"
    )]
    TooSlow,
}

/// News from a node. On one stream, pushes and replies are in the order in which it applied them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Push {
    /// The node's view has changed.
    View(View),
    /// What follows reflects the log up to this index.
    Reached(LogIndex),
    /// What follows reflects a gossip replica up to this position.
    Position(Position),
    /// Whole pages from `first` on, for the cache.
    Fill { region: RegionId, first: PageNumber, bytes: Bytes },
    /// Writes to cached pages, which took effect together.
    Update { region: RegionId, diff: Diff },
    /// Cached pages are out of date. With a `serial`, a write is waiting for the client's answer.
    Invalidate { region: RegionId, pages: Vec<PageNumber>, serial: Option<u64> },
    /// A lease runs from the time that the client put in its request.
    Lease { id: LeaseId, asked: u64 },
    /// What a key of a map holds, for the cache. It is leased, and invalidated, as the key's page.
    FillKey { region: RegionId, key: Key, entry: Option<Entry> },
}

impl Push {
    /// The news that a region has been deleted. It is an invalidation of no pages, which is sent for
    /// nothing else, so a client of any release can decode it.
    pub fn deletion(region: RegionId) -> Self {
        Self::Invalidate { region, pages: Vec::new(), serial: None }
    }

    /// The region that has been deleted, if that is the news.
    pub fn deleted_region(&self) -> Option<RegionId> {
        match self {
            Self::Invalidate { region, pages, serial: None } if pages.is_empty() => Some(*region),
            _ => None,
        }
    }
}

/// A node's description of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// Its view of the cluster.
    pub view: View,
    /// The last entry that it has applied.
    pub applied: LogIndex,
    /// The last entry that it has dropped from its log.
    pub trimmed: LogIndex,
    /// The memory that its regions take.
    pub resident_bytes: u64,
    /// The certificate files that it is using.
    pub credentials: Fingerprint,
}

/// What is wrong with a node. Each sentence gives a cause and a remedy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    /// Why it does not serve every model, if it does not.
    pub why_not_ready: Option<String>,
    /// What an operator should see to, although the node serves.
    pub warnings: Vec<String>,
}
