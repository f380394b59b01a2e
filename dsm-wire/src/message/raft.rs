//! Raft's messages and log entries.
//!
//! These mirror openraft's types, so that neither the wire nor the disk changes when openraft does.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::{Batch, Piece};
use dsm_consistency::{LogIndex, Name, NodeId, Term};
use serde::{Deserialize, Serialize};

use crate::Standing;

/// Identifies an entry: two logs with the same id at an index agree up to that index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogId {
    /// The term in which it was proposed.
    pub term: Term,
    /// Its position.
    pub index: LogIndex,
}

/// Whom a node supports in a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    /// The term.
    pub term: Term,
    /// The candidate.
    pub node: NodeId,
    /// Whether the candidate is known to have won.
    pub committed: bool,
}

/// How people and other nodes find a member.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    /// Its name.
    pub name: String,
    /// Where it was when it joined. Founders have none, since every config file lists them.
    pub address: Option<String>,
    /// What it is meant to be.
    pub standing: Standing,
}

impl Contact {
    /// That of the member with this name.
    pub fn new(name: &Name, address: Option<String>, standing: Standing) -> Self {
        Self { name: name.as_str().to_owned(), address, standing }
    }
}

/// Who is in the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    /// The voters: one set, or two while they are being changed.
    pub voters: Vec<BTreeSet<NodeId>>,
    /// The voters and the learners.
    pub nodes: BTreeMap<NodeId, Contact>,
}

/// What an entry holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Payload {
    /// Nothing: a new leader commits one to learn what is committed.
    Blank,
    /// Commands for the state machine.
    Batch(Arc<Batch>),
    /// A new membership.
    Membership(Membership),
}

/// An entry of the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Its id.
    pub id: LogId,
    /// Its content.
    pub payload: Payload,
}

/// Entries for a follower; with none, a heartbeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Append {
    /// The leader's vote.
    pub vote: Vote,
    /// The entry that the follower must already have.
    pub previous: Option<LogId>,
    /// The entries after it.
    pub entries: Vec<Entry>,
    /// The last entry that is known to be committed.
    pub committed: Option<LogId>,
}

impl Append {
    /// The last entry that a follower has once it has taken this.
    pub fn end(&self) -> Option<LogId> {
        self.entries.last().map(|entry| entry.id).or(self.previous)
    }
}

/// A follower's answer to an [`Append`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Appended {
    /// Its disk holds the leader's log up to here.
    Matched(Option<LogId>),
    /// It lacks this entry.
    Conflict(LogId),
    /// It has moved on to this vote.
    HigherVote(Vote),
}

/// A candidate's request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Candidacy {
    /// The vote that it wants.
    pub vote: Vote,
    /// The end of its log.
    pub last: Option<LogId>,
    /// Whether the last leader asked it to stand.
    pub transfer: bool,
}

/// A Raft message with a single answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Request {
    /// An append outside the pipeline, so that it never waits behind entries.
    Heartbeat(Append),
    /// Asks whether a vote would be granted, without changing anything.
    PreVote(Candidacy),
    /// Asks for a vote.
    Vote(Candidacy),
    /// The leader asks `to` to take over, once its log has reached `last`.
    Transfer { from: Vote, to: NodeId, last: Option<LogId> },
}

/// The answer to a [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Reply {
    /// To a heartbeat.
    Appended(Appended),
    /// To a candidacy, with the voter's own vote, the end of its log, and how long ago it last
    /// heard from any leader.
    Ballot { vote: Vote, granted: bool, last: Option<LogId>, last_contact: Duration },
    /// To a transfer.
    Transferring,
}

/// The point in the log that a state machine has reached.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applied {
    /// The last entry applied.
    pub last: Option<LogId>,
    /// The entry that set `membership`.
    pub membership_id: Option<LogId>,
    /// The membership at that point.
    pub membership: Membership,
}

/// A snapshot on its way to a follower, which answers the end with its [`Vote`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Snapshot {
    /// A part of the state machine.
    Piece(Piece),
    /// The end, with the leader's vote.
    End { vote: Vote, applied: Applied },
}
