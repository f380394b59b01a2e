//! Formats: which variants an encoded value may use.
//!
//! Values are encoded by position, with no schema. So the only change that leaves old bytes their
//! meaning is a new variant at the end of an enum. Structs are frozen, each format is the one before
//! with more variants, and old data needs no migration.
//!
//! What has to be prevented is that an old release meets a new variant. Every value that is sent or
//! stored therefore says which format it needs. The matches that say so have no wildcards, so a new
//! variant does not compile until it has been given its format.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::log::{Batch, ClaimState, Command, Operation, Outcome};
use crate::{Feature, Refusal};

/// A version of everything that is encoded: messages, log entries and files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Format(pub u16);

impl Format {
    /// The only format of release 0.1.0.
    pub const V1: Self = Self(1);
    /// Adds the upgrade itself, a node's description of its release, discards, transactions, objects, views, groups,
    /// the owners of sessions, and revocations.
    pub const V2: Self = Self(2);
    /// This release speaks and reads every format up to this one.
    pub const LATEST: Self = Self::V2;

    /// Whether this release speaks and reads the format.
    pub fn is_known(self) -> bool {
        (Self::V1..=Self::LATEST).contains(&self)
    }

    /// The earliest format that has all of these values.
    pub fn of_all<'a, T: Versioned + 'a>(values: impl IntoIterator<Item = &'a T>) -> Self {
        values.into_iter().map(T::format).max().unwrap_or_default()
    }
}

/// Whatever does not say otherwise has the first format.
impl Default for Format {
    fn default() -> Self {
        Self::V1
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A value that is sent or stored.
pub trait Versioned {
    /// The earliest format that has every variant which this value uses.
    fn format(&self) -> Format;
}

impl<T: Versioned, E: Versioned> Versioned for Result<T, E> {
    fn format(&self) -> Format {
        match self {
            Ok(value) => value.format(),
            Err(error) => error.format(),
        }
    }
}

impl Versioned for Batch {
    fn format(&self) -> Format {
        Format::of_all(self.proposals.iter().map(|proposal| &proposal.command))
    }
}

impl Versioned for Command {
    fn format(&self) -> Format {
        match self {
            Self::Call(call) => call.operation.format(),
            Self::Open { .. }
            | Self::Renew { .. }
            | Self::Close { .. }
            | Self::Grace { .. }
            | Self::Expire { .. }
            | Self::SetLimits(_)
            | Self::Retarget { .. }
            | Self::Publish { .. }
            | Self::RaiseTokens(_)
            | Self::Delete(_) => Format::V1,
            Self::Tick(_)
            | Self::ExpireKeys { .. }
            | Self::SetGroups { .. }
            | Self::Adopt(_)
            | Self::Free { .. }
            | Self::OpenFor { .. }
            | Self::Revoke(_) => Format::V2,
            // Only a node that knows the new format may learn that the cluster has it.
            Self::Upgrade(format) => Format::V2.max(*format),
        }
    }
}

impl Versioned for Operation {
    fn format(&self) -> Format {
        match self {
            Self::Write { .. }
            | Self::Atomic { .. }
            | Self::Create { .. }
            | Self::Delete { .. }
            | Self::Publish { .. }
            | Self::Stage(_)
            | Self::Bind { .. }
            | Self::Acquire { .. }
            | Self::Release { .. }
            | Self::Join { .. }
            | Self::Arrive { .. }
            | Self::Break { .. }
            | Self::Cancel { .. }
            | Self::WriteBatch { .. } => Format::V1,
            Self::Discard { .. }
            | Self::Transact { .. }
            | Self::CreateObject { .. }
            | Self::Edit { .. }
            | Self::Push { .. }
            | Self::Pop { .. }
            | Self::Acknowledge { .. }
            | Self::CreateHeaded { .. }
            | Self::Place { .. } => Format::V2,
        }
    }
}

impl Versioned for Outcome {
    fn format(&self) -> Format {
        match self {
            Self::Done
            | Self::Word { .. }
            | Self::Created(_)
            | Self::Opened(_)
            | Self::Released(_)
            | Self::Busy => Format::V1,
            Self::Edited(_) | Self::Acknowledged(_) => Format::V2,
        }
    }
}

impl Versioned for ClaimState {
    fn format(&self) -> Format {
        match self {
            Self::Granted(_) | Self::Passed | Self::Gone => Format::V1,
            Self::Delivered(_) => Format::V2,
        }
    }
}

impl Versioned for Feature {
    fn format(&self) -> Format {
        match self {
            Self::Atomics
            | Self::Waiting
            | Self::Locks
            | Self::Barriers
            | Self::Bindings
            | Self::Sync
            | Self::LoggedWrites
            | Self::BufferedWrites
            | Self::Pipelining
            | Self::Caching
            | Self::Registers => Format::V1,
            Self::Discards | Self::Transactions | Self::Views => Format::V2,
        }
    }
}

impl Versioned for Refusal {
    fn format(&self) -> Format {
        match self {
            Self::NoSuchRegion { .. }
            | Self::RegionDeleted
            | Self::RegionExists { .. }
            | Self::RegionSize { .. }
            | Self::CellSize { .. }
            | Self::Quorums(_)
            | Self::RepeatedReplica
            | Self::OutOfRange { .. }
            | Self::Misaligned { .. }
            | Self::PartialCell { .. }
            | Self::AccessTooLarge { .. }
            | Self::ReleaseTooLarge { .. }
            | Self::MemoryFull { .. }
            | Self::TooManyRegions { .. }
            | Self::TooManySessions { .. }
            | Self::TooManyClaims { .. }
            | Self::SessionTimeout
            | Self::SessionEnded
            | Self::Abandoned
            | Self::TooManyCalls
            | Self::OutOfOrder
            | Self::PredecessorFailed
            | Self::LockLost
            | Self::SharedLock { .. }
            | Self::LockRequired { .. }
            | Self::NotBound { .. }
            | Self::BindingConflict { .. }
            | Self::Empty
            | Self::BarrierSize { .. }
            | Self::BarrierFull { .. }
            | Self::BarrierBroken
            | Self::Forgotten
            | Self::Malformed => Format::V1,
            Self::Unsupported { feature, .. } => feature.format(),
            Self::NeedsUpgrade(_)
            | Self::LockHeld { .. }
            | Self::DiskFull { .. }
            | Self::WrongKind { .. }
            | Self::NoBytes { .. }
            | Self::KeyTooLong { .. }
            | Self::ValueTooLarge { .. }
            | Self::TransactionTooLarge { .. }
            | Self::ConditionTooLarge { .. }
            | Self::TimeToLive
            | Self::NotAnInteger { .. }
            | Self::Overflow { .. }
            | Self::VersionConflict { .. }
            | Self::BytesConflict { .. }
            | Self::NoSuchGroup { .. }
            | Self::QuorumsNeedHome { .. }
            | Self::OutOfRegionIds { .. }
            | Self::OutOfReach { .. }
            | Self::ReadOnly { .. }
            | Self::UnknownWrite
            | Self::RevokesItself { .. }
            | Self::TooManyRevoked => Format::V2,
        }
    }
}
