//! What two members tell each other on the first stream of their connection.
//!
//! Each sends [`Message::Hello`], [`Message::Challenge`] and [`Message::Passed`], in that order, and
//! waits for the other's before it sends its next. [`Message::Revoked`] goes right behind the last. After that the
//! dialer sends pulses.

use std::collections::BTreeSet;

use dsm_consistency::Name;
use serde::{Deserialize, Serialize};

/// One life of a node, from a start to the next crash or stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// One more than that of the run before.
    pub number: u64,
    /// Random, so that two starts from copies of one directory differ.
    pub id: u64,
}

/// A place in a node's write-ahead log. The durable end of that log only ever rises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WalPosition {
    /// The number of a segment.
    pub segment: u64,
    /// A byte within it.
    pub offset: u64,
}

/// The latest that one node has heard of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    /// The run that was heard from.
    pub run: Run,
    /// How much of its log was durable.
    pub position: WalPosition,
}

/// What a node knows of the one that it is meeting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    /// `None` if they have never met.
    pub seen: Option<Sighting>,
    /// Whether another run of the same node has answered since this one said hello.
    pub has_twin: bool,
}

/// How a node's disk is doing. It is sent whenever it changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pulse {
    /// How much of its log is durable.
    pub position: WalPosition,
    /// Whether its disk has stalled.
    pub is_stalled: bool,
    /// How many bytes of log regions its disk has room for, if that is less than its memory limit.
    pub disk_room: Option<u64>,
}

/// A message on the stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// The sender's present run.
    Hello(Run),
    /// What the sender knows of the receiver.
    Challenge(Challenge),
    /// The sender has all that the challenge says it had.
    Passed,
    /// News of the sender's disk.
    Pulse(Pulse),
    /// The holders that the sender knows to have been revoked. The dialer sends it again when there are more.
    Revoked(BTreeSet<Name>),
}
