//! Which format a connection speaks, and which format each message needs.
//!
//! Each end offers every format that it knows as a TLS protocol name, and they settle on the latest
//! that both do. An [`Outbox`](crate::Outbox) never sends a message that needs a later one. See
//! `dsm_consistency::Format` for what a format is.

use dsm_consistency::{Format, Refusal, Versioned};
use quinn::Connection;
use quinn::crypto::rustls::HandshakeData;

use crate::backup::Item;
use crate::{
    CallId, Envelope, Failure, Hello, MemberRefusal, Push, Reply, Request, Response, Role,
    StreamKind, Welcome, gossip, groups, raft, runs,
};

/// This release's version.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// The one release that speaks only format 1. It cannot be asked for its version.
pub(crate) const FIRST_RELEASE: &str = "0.1.0";

/// A field of every frame and file, which is always 0. A connection and a file's name say which group those are for.
pub const GROUP: u16 = 0;

const PROTOCOL_PREFIX: &str = "dsm/";

/// The protocol names of the formats up to `latest`. A server picks the first that its client offers.
pub(crate) fn protocols(latest: Format) -> Vec<Vec<u8>> {
    let formats = (Format::V1.0..=latest.0).rev();
    formats.map(|format| format!("{PROTOCOL_PREFIX}{format}").into_bytes()).collect()
}

/// The latest format that both ends of a connection speak.
pub fn negotiated(connection: &Connection) -> Format {
    let read = || {
        let protocol = connection.handshake_data()?.downcast::<HandshakeData>().ok()?.protocol?;
        str::from_utf8(&protocol).ok()?.strip_prefix(PROTOCOL_PREFIX)?.parse().ok()
    };
    // QUIC completes no handshake without a protocol that both ends have offered.
    read().map(Format).unwrap_or_default()
}

/// An answer as a caller that speaks only `format` can be told it.
///
/// What that format cannot express becomes the nearest failure that it has, or else one on which no client retries or waits.
pub fn downgrade(answer: Result<Reply, Failure>, format: Format) -> Result<Reply, Failure> {
    if format == Format::LATEST || answer.format() <= format {
        return answer;
    }
    match answer {
        Err(Failure::Declined(MemberRefusal::TooOld { name, address, format })) => {
            let problem = format!("its release does not speak the cluster's format, {format}");
            Err(MemberRefusal::Unreachable { name, address, problem }.into())
        }
        Err(Failure::Refused(Refusal::DiskFull { limit })) => {
            Err(Refusal::MemoryFull { limit }.into())
        }
        Err(Failure::Refused(
            Refusal::OutOfReach { .. } | Refusal::ReadOnly { .. } | Refusal::UnknownWrite,
        )) => Err(Failure::Forbidden(Role::Client)),
        _ => Err(Refusal::Malformed.into()),
    }
}

/// Types that hold no enum which has grown.
macro_rules! unchanged {
    ($($message:ty),*) => {
        $(impl Versioned for $message {
            fn format(&self) -> Format {
                Format::V1
            }
        })*
    };
}

unchanged!(Hello, Welcome, raft::Vote, raft::Appended);

impl Versioned for groups::Cut {
    fn format(&self) -> Format {
        Format::V2
    }
}

/// A request as it is sent. It encodes just as an [`Envelope`] does, and saves a copy.
#[derive(serde::Serialize)]
pub(crate) struct EnvelopeRef<'a>(pub(crate) CallId, pub(crate) &'a Request);

impl Versioned for EnvelopeRef<'_> {
    fn format(&self) -> Format {
        self.1.format()
    }
}

impl Versioned for Envelope {
    fn format(&self) -> Format {
        self.1.format()
    }
}

impl Versioned for StreamKind {
    fn format(&self) -> Format {
        match self {
            Self::Calls
            | Self::Control
            | Self::Ordered(_)
            | Self::Appends
            | Self::Snapshot
            | Self::Replica(_)
            | Self::Gossip
            | Self::Backup => Format::V1,
            Self::Runs | Self::GroupBackup => Format::V2,
        }
    }
}

impl Versioned for Request {
    fn format(&self) -> Format {
        match self {
            Self::Propose(command) => command.format(),
            Self::Forward(proposals) => Format::of_all(proposals.iter().map(|it| &it.command)),
            Self::Raft(raft::Request::Heartbeat(append)) => append.format(),
            Self::Raft(
                raft::Request::PreVote(_) | raft::Request::Vote(_) | raft::Request::Transfer { .. },
            )
            | Self::Gossip {
                request:
                    gossip::Request::Attach
                    | gossip::Request::Read { .. }
                    | gossip::Request::Write { .. }
                    | gossip::Request::Flush(_),
                ..
            }
            | Self::Read { .. }
            | Self::Register { .. }
            | Self::CatchUp
            | Self::AwaitClaim { .. }
            | Self::WaitWhile { .. }
            | Self::Forget(_)
            | Self::RenewLease { .. }
            | Self::Invalidated { .. }
            | Self::Unsubscribe { .. }
            | Self::Find(_)
            | Self::AwaitRegion(_)
            | Self::Catalog { .. }
            | Self::Locks { .. }
            | Self::Status
            | Self::ReadIndex
            | Self::Members(_)
            | Self::Scan { .. }
            | Self::Drain(_)
            | Self::Position(_)
            | Self::ReadBatch { .. } => Format::V1,
            Self::Versions
            | Self::Upgrade(_)
            | Self::Health
            | Self::Object { .. }
            | Self::Watch { .. }
            | Self::Listings { .. }
            | Self::Changes { .. }
            | Self::Groups
            | Self::Hosting
            | Self::Regroup(_)
            | Self::HomeContact
            | Self::Revoked => Format::V2,
        }
    }
}

impl Versioned for Response {
    fn format(&self) -> Format {
        match self {
            Self::Reply(_, answer) => answer.format(),
            Self::Push(push) => push.format(),
        }
    }
}

impl Versioned for Reply {
    fn format(&self) -> Format {
        match self {
            Self::Outcome(outcome) => outcome.format(),
            Self::Claim(state, _) => state.format(),
            Self::Done
            | Self::Data { .. }
            | Self::Register(_)
            | Self::Position(_)
            | Self::Word(_)
            | Self::Regions(_)
            | Self::Locks(_)
            | Self::Status(_)
            | Self::Cells(_)
            | Self::Pending(_)
            | Self::Index(_)
            | Self::Raft(_) => Format::V1,
            Self::Versions(_)
            | Self::Health(_)
            | Self::Object(..)
            | Self::Items(_)
            | Self::Listings(_)
            | Self::Changes(..)
            | Self::Elsewhere(_)
            | Self::Groups(_)
            | Self::Hosting(_)
            | Self::Revoked(_) => Format::V2,
        }
    }
}

impl Versioned for Failure {
    fn format(&self) -> Format {
        match self {
            Self::Refused(refusal) => refusal.format(),
            Self::Declined(refusal) => refusal.format(),
            Self::Forbidden(_)
            | Self::NoLeader
            | Self::Overloaded
            | Self::Moved(_)
            | Self::Behind
            | Self::Backlog
            | Self::Uncertain
            | Self::NoQuorum(_) => Format::V1,
            Self::TooSlow => Format::V2,
        }
    }
}

impl Versioned for MemberRefusal {
    fn format(&self) -> Format {
        match self {
            Self::Unknown { .. }
            | Self::NameTaken { .. }
            | Self::Unreachable { .. }
            | Self::WrongNode { .. }
            | Self::OtherCluster { .. }
            | Self::TooMany { .. }
            | Self::NoMajority { .. }
            | Self::InQuorums { .. }
            | Self::Immovable { .. } => Format::V1,
            Self::TooOld { .. } | Self::NotUpgradable(_) | Self::Groups(_) => Format::V2,
        }
    }
}

impl Versioned for Push {
    fn format(&self) -> Format {
        match self {
            Self::View(_)
            | Self::Reached(_)
            | Self::Position(_)
            | Self::Fill { .. }
            | Self::Update { .. }
            | Self::Invalidate { .. }
            | Self::Lease { .. } => Format::V1,
            Self::FillKey { .. } => Format::V2,
        }
    }
}

impl Versioned for raft::Entry {
    fn format(&self) -> Format {
        match &self.payload {
            raft::Payload::Batch(batch) => batch.format(),
            raft::Payload::Blank | raft::Payload::Membership(_) => Format::V1,
        }
    }
}

impl Versioned for raft::Append {
    fn format(&self) -> Format {
        Format::of_all(&self.entries)
    }
}

impl Versioned for raft::Snapshot {
    fn format(&self) -> Format {
        match self {
            Self::Piece(piece) => piece.format(),
            Self::End { .. } => Format::V1,
        }
    }
}

impl Versioned for gossip::Envelope {
    fn format(&self) -> Format {
        match self.1 {
            gossip::Message::Have(_)
            | gossip::Message::Update(_)
            | gossip::Message::Piece(_)
            | gossip::Message::End => Format::V1,
        }
    }
}

impl Versioned for runs::Message {
    fn format(&self) -> Format {
        match self {
            Self::Hello(_)
            | Self::Challenge(_)
            | Self::Passed
            | Self::Pulse(_)
            | Self::Revoked(_) => Format::V2,
        }
    }
}

impl Versioned for Item {
    fn format(&self) -> Format {
        match self {
            Self::Head { .. }
            | Self::Region(_)
            | Self::Binding { .. }
            | Self::Data(_)
            | Self::End => Format::V1,
            Self::Object(_)
            | Self::Entries(_)
            | Self::Jobs(_)
            | Self::Group(_)
            | Self::Revoked(_) => Format::V2,
            Self::Format(format) => Format::V2.max(*format),
        }
    }
}
