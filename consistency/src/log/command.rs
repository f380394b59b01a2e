//! What goes into the log, and what comes out of applying it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dsm_quorum::Epoch;
use serde::{Deserialize, Serialize};

use super::transaction::ByteTransaction;
use crate::access::Owner;
use crate::group::{Blueprint, GroupTable, Placed, Placement};
use crate::limits::Limits;
use crate::object::{Edit, Edited, Job, Key, Kind, Revision, Tick};
use crate::{
    Diff, FencingToken, Format, LogIndex, Name, PageRanges, Refusal, RegionId, RegionInfo,
    RegionSpec, Registers, RequestId, Sequence, SessionId, Term, Version,
};

/// The payload of one log entry.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    /// The term whose leader made sure that no lease covers these writes. In an entry of any other
    /// term the batch is void, because other leases may have been granted since.
    pub term: Term,
    /// The commands, applied in order.
    pub proposals: Vec<Proposal>,
}

/// Lets the node that took a command from a client recognize it when it is applied.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ProposalId(pub u64);

/// One attempt to get a command into the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    /// Differs between attempts.
    pub id: ProposalId,
    /// The command.
    pub command: Command,
}

/// A change to the state machine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Command {
    /// Performs an operation, at most once however often it is logged.
    Call(Call),
    /// Starts a session that lives for `timeout` after each renewal.
    Open { label: Name, timeout: Duration },
    /// Keeps a session alive, and confirms its results below `floor`.
    Renew { session: SessionId, floor: Sequence },
    /// Ends a session at its client's wish.
    Close { session: SessionId },
    /// Gives a session a little longer after an outage. Void unless `renewal` is its latest.
    Grace { session: SessionId, renewal: LogIndex },
    /// Ends a session. Void unless `renewal` is its latest, so a leader that was stalled cannot
    /// end a session that has been renewed behind its back.
    Expire { session: SessionId, renewal: LogIndex },
    /// Replaces the limits.
    SetLimits(Limits),
    /// Records the replicas that a quorum region is to move to. Void unless their epoch is the latest.
    Retarget { region: RegionId, target: Registers },
    /// Makes the target the region's replicas. Void unless `epoch` is the target's.
    Publish { region: RegionId, epoch: Epoch },
    /// Makes every later fencing token higher than this one, after a restore.
    RaiseTokens(FencingToken),
    /// Removes a region for a client that can get no session. It is safe to repeat, since ids are
    /// never reused.
    Delete(RegionId),
    /// Raises the cluster's format. Every member speaks it, so its variants may be logged from now on.
    Upgrade(Format),
    /// Advances the cluster's time. The leader puts one first in each batch that has a command which
    /// [needs the time](Command::needs_time).
    Tick(Tick),
    /// Removes those of these keys of a map whose time to live is over.
    ExpireKeys { region: RegionId, keys: Vec<Key> },
    /// In the home group: replaces the table of groups with the next. If `is_forced`, a group may be dropped
    /// with its regions.
    SetGroups { table: Arc<GroupTable>, is_forced: bool },
    /// In a data group: takes over the next region that the home group has placed there.
    Adopt(Arc<Placed>),
    /// In the home group: frees the names of regions that a data group has deleted.
    Free { regions: Vec<RegionId>, last_token: FencingToken },
    /// As `Open`, for a session that only its owner may use. The node that takes an `Open` logs this instead.
    OpenFor { owner: Owner, label: Name, timeout: Duration },
    /// In the home group: shuts out every certificate of these holders, for good.
    Revoke(Vec<Name>),
}

/// An operation, with what is needed to perform it exactly once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    /// The same in every attempt.
    pub request_id: RequestId,
    /// The client will never again send, or ask about, a call numbered below this.
    pub floor: Sequence,
    /// For a pipelined write, the call that must have succeeded first.
    pub after: Option<Sequence>,
    /// What to do.
    pub operation: Operation,
}

/// What a client asks of the state machine.
///
/// `Stage`, `Acquire`, `Join` and `Pop` each leave a *claim* in the session, which later operations name
/// by the number of the call that made it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Operation {
    /// Writes bytes; with a `fence`, only while that claim holds its lock exclusively.
    Write { region: RegionId, offset: u64, data: Bytes, fence: Option<Sequence> },
    /// Publishes `changes`, then reads and modifies the word at `offset`.
    Atomic { region: RegionId, offset: u64, atomic: Atomic, changes: Changes },
    /// Adds a region to the catalog.
    Create { name: Name, spec: RegionSpec },
    /// Removes a region, with its pages, locks and barriers.
    Delete { region: RegionId },
    /// Applies buffered writes.
    Publish { region: RegionId, changes: Changes },
    /// Sets aside part of a release that is too large for one entry.
    Stage(Diff),
    /// Binds bytes of an `entry` region to a lock.
    Bind { region: RegionId, lock: Name, range: Range<u64> },
    /// Takes a lock, or with `wait` joins its queue.
    Acquire { region: RegionId, lock: Name, mode: LockMode, wait: bool },
    /// Checks that `claim` holds its lock, applies `changes`, and hands the lock on.
    Release { claim: Sequence, changes: Changes },
    /// Becomes one of a barrier's parties.
    Join { region: RegionId, barrier: Name, parties: u32 },
    /// Applies `changes`, and arrives for the party's generation `round`, counted from 0.
    Arrive { claim: Sequence, round: u64, changes: Changes },
    /// Breaks a party's barrier, unless the generation `round` has already passed.
    Break { claim: Sequence, round: u64 },
    /// Gives up claims, including those whose calls have yet to arrive.
    Cancel { claims: Vec<Sequence> },
    /// Makes several unfenced writes, all or none.
    WriteBatch { region: RegionId, diff: Arc<Diff> },
    /// Zeroes `len` bytes, and frees the whole pages among them.
    Discard { region: RegionId, offset: u64, len: u64 },
    /// Writes bytes if others are as expected. The `fence` is as in `Write`.
    Transact { region: RegionId, transaction: ByteTransaction, fence: Option<Sequence> },
    /// Adds a map or a queue to the catalog.
    CreateObject { name: Name, kind: Kind, cached: bool },
    /// Makes edits to a map, each of which succeeds or fails by itself. The `fence` is as in `Write`.
    Edit { region: RegionId, edits: Arc<[Edit]>, fence: Option<Sequence> },
    /// Appends jobs to a queue, all or none.
    Push { region: RegionId, jobs: Vec<Job> },
    /// Takes a queue's first job, or with `wait` joins the line for one.
    Pop { region: RegionId, wait: bool },
    /// Removes the jobs that these claims hold, for good.
    Acknowledge { claims: Vec<Sequence> },
    /// Adds a region of a buffered model to the catalog, with `head` at the start of its first page. So
    /// nobody ever finds an array without its header.
    CreateHeaded { name: Name, spec: RegionSpec, head: Bytes },
    /// Adds a region of any kind to the catalog, in any group.
    Place { name: Name, blueprint: Box<Blueprint>, placement: Placement },
}

impl Operation {
    /// The publication of writes that fit in one entry.
    pub fn publish(region: RegionId, diff: Diff) -> Self {
        Self::Publish { region, changes: Changes { staged: Vec::new(), diff } }
    }
}

/// Buffered writes: the staged parts in order, then `diff`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    /// The claims of the staged parts.
    pub staged: Vec<Sequence>,
    /// The last part.
    pub diff: Diff,
}

/// A read-modify-write operation on a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Atomic {
    /// Adds, wrapping around.
    FetchAdd(u64),
    /// Replaces the word.
    Swap(u64),
    /// Stores `new` if the word is `expected`.
    CompareAndSwap { expected: u64, new: u64 },
    /// Stores `new` if the word's page is still at `version`.
    StoreConditional { version: LogIndex, new: u64 },
}

impl Atomic {
    /// The word that it stores in place of `before`, if it stores at all.
    pub fn new_word(self, before: u64) -> u64 {
        match self {
            Self::FetchAdd(amount) => before.wrapping_add(amount),
            Self::Swap(new)
            | Self::CompareAndSwap { new, .. }
            | Self::StoreConditional { new, .. } => new,
        }
    }
}

/// How a lock is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockMode {
    /// Together with other shared holders.
    Shared,
    /// Alone.
    Exclusive,
}

/// What a command that was not refused comes to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Outcome {
    /// It was done, and there is nothing more to tell.
    Done,
    /// The word that an atomic found, and whether it stored a new one.
    Word { before: u64, stored: bool },
    /// The id of a new region.
    Created(RegionId),
    /// The id of a new session.
    Opened(SessionId),
    /// The lock was released by the entry at this index.
    Released(LogIndex),
    /// The lock is taken or the queue is empty, and the caller would not wait.
    Busy,
    /// The result of each edit.
    Edited(Vec<Result<Edited, Refusal>>),
    /// Whether each claim still held its job.
    Acknowledged(Vec<bool>),
}

/// The result of a command.
pub type Answer = Result<Outcome, Refusal>;

/// Something that applying a batch did, in the order in which it happened.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Event {
    /// A proposal has its result.
    Answered(ProposalId, Answer),
    /// A proposal was in a void batch, and had no effect.
    Voided(ProposalId),
    /// Bytes were written, all at one instant.
    Written(RegionId, Arc<Diff>),
    /// Any bytes of these pages may have changed, all at one instant. It stands for a discard, or for
    /// a write that is too large to go through byte by byte.
    Rewritten(RegionId, PageRanges),
    /// A map has changed. It had the version `previous` until then.
    Revised { region: RegionId, previous: Version, revision: Arc<Revision> },
    /// A claim was made, was granted a lock or a job, passed a barrier or ended.
    ClaimChanged(RequestId),
    /// A session was opened or renewed by this entry.
    Renewed { session: SessionId, timeout: Duration },
    /// A session was given its grace.
    Graced(SessionId),
    /// A session has ended.
    Ended(SessionId),
    /// A region was created.
    Created(RegionInfo),
    /// A quorum region has new replicas.
    Moved(RegionId),
    /// A region of this name was deleted.
    Deleted(RegionId, Name),
    /// The [`Directory`](super::Directory) has changed.
    Regrouped,
    /// Some holders have been revoked.
    Revoked,
}

impl Command {
    /// Whether it starts a time to live or ends one, and so must follow a fresh [`Command::Tick`].
    pub fn needs_time(&self) -> bool {
        match self {
            Self::Call(Call { operation: Operation::Edit { edits, .. }, .. }) => {
                edits.iter().any(Edit::starts_a_ttl)
            }
            other => matches!(other, Self::ExpireKeys { .. }),
        }
    }

    /// Whether only the home group may log it, because it gives out the names and ids of regions, or concerns all groups.
    pub fn needs_home(&self) -> bool {
        use Operation::{Create, CreateHeaded, CreateObject, Place};
        matches!(
            self,
            Self::Call(Call {
                operation: Create { .. } | CreateObject { .. } | CreateHeaded { .. } | Place { .. },
                ..
            }) | Self::Revoke(_)
        )
    }

    /// About how many bytes the command takes when it is encoded, and never much fewer.
    pub fn approx_bytes(&self) -> usize {
        const PLAIN: usize = 96;
        const NAMED: usize = 1536;
        const SEQUENCE: usize = 9;
        let call = match self {
            Self::Call(call) => call,
            Self::Open { .. } | Self::OpenFor { .. } | Self::Retarget { .. } => return NAMED,
            Self::Revoke(holders) => {
                return PLAIN
                    + holders.iter().map(|it| SEQUENCE + it.as_str().len()).sum::<usize>();
            }
            Self::ExpireKeys { keys, .. } => {
                return PLAIN + keys.iter().map(|key| SEQUENCE + key.as_str().len()).sum::<usize>();
            }
            Self::SetGroups { table, .. } => return PLAIN + table.approx_bytes(),
            Self::Adopt(placed) => return NAMED + placed.blueprint.approx_bytes(),
            Self::Free { regions, .. } => return PLAIN + regions.len() * SEQUENCE,
            Self::Renew { .. }
            | Self::Close { .. }
            | Self::Grace { .. }
            | Self::Expire { .. }
            | Self::SetLimits(_)
            | Self::Publish { .. }
            | Self::RaiseTokens(_)
            | Self::Delete(_)
            | Self::Upgrade(_)
            | Self::Tick(_) => return PLAIN,
        };
        match &call.operation {
            Operation::Write { data, .. } => PLAIN + data.len(),
            Operation::Stage(diff) => PLAIN + diff.approx_bytes(),
            Operation::WriteBatch { diff, .. } => PLAIN + diff.approx_bytes(),
            Operation::Cancel { claims } | Operation::Acknowledge { claims } => {
                PLAIN + claims.len() * SEQUENCE
            }
            Operation::Transact { transaction, .. } => PLAIN + transaction.approx_bytes(),
            Operation::Edit { edits, .. } => {
                PLAIN + edits.iter().map(Edit::approx_bytes).sum::<usize>()
            }
            Operation::Push { jobs, .. } => {
                PLAIN + jobs.iter().map(Job::approx_bytes).sum::<usize>()
            }
            Operation::Delete { .. }
            | Operation::Break { .. }
            | Operation::Discard { .. }
            | Operation::Pop { .. } => PLAIN,
            Operation::Atomic { changes, .. }
            | Operation::Publish { changes, .. }
            | Operation::Release { changes, .. }
            | Operation::Arrive { changes, .. } => {
                PLAIN + changes.diff.approx_bytes() + changes.staged.len() * SEQUENCE
            }
            Operation::Create { spec, .. } => {
                NAMED + spec.registers.as_ref().map_or(0, Registers::approx_bytes)
            }
            Operation::CreateHeaded { spec, head, .. } => {
                NAMED + head.len() + spec.registers.as_ref().map_or(0, Registers::approx_bytes)
            }
            Operation::Place { blueprint, .. } => NAMED + blueprint.approx_bytes(),
            Operation::Bind { .. }
            | Operation::Acquire { .. }
            | Operation::Join { .. }
            | Operation::CreateObject { .. } => NAMED,
        }
    }
}
