//! The numbers that name things, each in a type of its own.

use std::fmt;
use std::ops::{Add, RangeInclusive};
use std::time::Duration;

use serde::{Deserialize, Serialize};

macro_rules! numbers {
    ($($(#[$doc:meta])* $name:ident, $format:literal;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }

        impl From<u64> for $name {
            fn from(number: u64) -> Self {
                Self(number)
            }
        }
    )*};
}

numbers! {
    /// A data directory's identity, drawn at random when it is made. A wiped node is a new node.
    NodeId, "{:016x}";
    /// A region. Ids rise and are never reused, so a stale handle cannot reach a new region of its name.
    RegionId, "{}";
    /// A client's session. Ids are never reused, so an ended session stays ended.
    SessionId, "{}";
    /// A call's number within its session.
    Sequence, "{}";
    /// A position in the replicated log.
    LogIndex, "{}";
    /// A Raft term. Each has at most one leader.
    Term, "{}";
    /// A page's position in its region.
    PageNumber, "{}";
    /// Issued with each grant of a lock, and higher than every token before it.
    FencingToken, "{}";
    /// Issued with each change to a map, and higher than every version before it.
    Version, "{}";
    /// Counts the changes to the table of groups.
    TableVersion, "{}";
}

impl Version {
    /// The version of a key that has no entry.
    pub const ABSENT: Self = Self(0);
}

/// Names one call in the whole cluster, and whatever that call claimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RequestId {
    /// The caller's session.
    pub session: SessionId,
    /// The call's number.
    pub sequence: Sequence,
}

impl RequestId {
    /// The range of every request id of a session.
    pub fn all_of(session: SessionId) -> RangeInclusive<Self> {
        Self { session, sequence: Sequence(0) }..=Self { session, sequence: Sequence(u64::MAX) }
    }
}

/// A reading of one machine's steady clock, in nanoseconds. It means nothing on another machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

impl Moment {
    /// The time from `earlier` to this moment, or zero if that is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }
}
