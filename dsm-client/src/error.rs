//! What can go wrong, sorted by what the caller can do about it.

use std::fmt;

use dsm_consistency::Refusal;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a condition of a transaction found, in place of what it expected.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Found {
    /// In a map.
    #[non_exhaustive]
    Version {
        /// The key.
        key: String,
        /// Its version, or 0 if it is absent.
        version: u64,
    },
    /// In a byte region.
    #[non_exhaustive]
    Bytes {
        /// The condition's offset.
        offset: u64,
        /// The bytes that are there, as many as were expected.
        bytes: Vec<u8>,
    },
}

impl fmt::Debug for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version { key, version } => write!(f, "version {version} of key {key:?}"),
            Self::Bytes { offset, bytes } => {
                // A condition may have 4 KiB, and an error is often printed whole.
                let first = &bytes[..bytes.len().min(32)];
                write!(f, "{} bytes at {offset}, starting {first:02x?}", bytes.len())
            }
        }
    }
}

macro_rules! errors {
    ($($(#[$doc:meta])* $variant:ident,)*) => {
        /// Why a call failed.
        ///
        /// After [`Error::OutcomeUnknown`] the call may have taken effect. After any other error it
        /// did not, and never will. The message names the cause and the remedy; it is meant for
        /// people, and its wording may change.
        #[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
        #[non_exhaustive]
        pub enum Error {$(
            $(#[$doc])*
            #[error("{message}")]
            #[non_exhaustive]
            $variant {
                /// What failed, and what to do.
                message: String,
            },
        )*
            /// A condition of a transaction did not hold.
            #[error("{message}")]
            #[non_exhaustive]
            Conflict {
                /// What failed, and what to do.
                message: String,
                /// What the first such condition found.
                found: Box<Found>,
            },
        }
    };
}

errors! {
    /// The cluster could not serve the call in time. It is safe to try again.
    Unavailable,
    /// The call may have taken effect, or may yet. Read to find out.
    OutcomeUnknown,
    /// An argument is wrong: out of range, misaligned, too large, or at odds with the region. Or a stored
    /// value is not of the type that was asked for.
    InvalidInput,
    /// The region, or the cluster's format, does not offer this. The message says what does.
    Unsupported,
    /// There is no such region, or it has been deleted.
    NotFound,
    /// A region of that name exists.
    AlreadyExists,
    /// The cluster or this client is at one of its limits.
    LimitReached,
    /// The lock is no longer held, so the writes under it were refused. Or a job is no longer held, so
    /// its acknowledgement was.
    LockLost,
    /// A party timed out, left or died. Join the barrier again to start afresh.
    BarrierBroken,
    /// The replica that this process was using is gone. Open the region again.
    ContinuityLost,
    /// A config file or certificate cannot be used.
    Config,
    /// This client's certificate does not allow the call, by its role or by its patterns. Or the cluster has refused
    /// or revoked the certificate.
    Denied,
    /// The client has been closed, another cluster has taken the place of its own, or this process is a
    /// fork of the one that connected it. Connect again.
    Closed,
}

impl Error {
    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::InvalidInput { message: message.to_string() }
    }

    pub(crate) fn config(message: impl ToString) -> Self {
        Self::Config { message: message.to_string() }
    }

    /// The error of a call that got no answer.
    pub(crate) fn unanswered(may_have_happened: bool, cause: impl fmt::Display) -> Self {
        if may_have_happened {
            Self::OutcomeUnknown {
                message: format!("outcome unknown, so read before you repeat the call: {cause}"),
            }
        } else {
            Self::Unavailable { message: format!("unavailable, and nothing was changed: {cause}") }
        }
    }

    /// This error, as that of a call which has had some `effect` already.
    pub(crate) fn after(self, effect: impl fmt::Display) -> Self {
        Self::unanswered(true, format_args!("{effect}, and then the call failed: {}", self.cause()))
    }

    pub(crate) fn closed() -> Self {
        Self::Closed { message: "the client has been closed; connect again".into() }
    }

    #[cold]
    pub(crate) fn forked() -> Self {
        let message =
            "this client belongs to the process that this one was forked from; connect again";
        Self::Closed { message: message.into() }
    }

    pub(crate) fn interrupted() -> Self {
        Self::unanswered(true, "the client was closed during the call")
    }

    /// This error, as that of a call which leaves nothing behind if it fails. Only the closing of the client
    /// makes the outcome of such a call unknown.
    pub(crate) fn without_effect(self) -> Self {
        if self.is_outcome_unknown() { Self::closed() } else { self }
    }

    pub(crate) fn is_outcome_unknown(&self) -> bool {
        matches!(self, Self::OutcomeUnknown { .. })
    }

    /// The message, less what [`Error::unanswered`] says of the effect.
    pub(crate) fn cause(&self) -> String {
        match self {
            Self::Unavailable { message } | Self::OutcomeUnknown { message } => {
                message.split_once(": ").map_or(&**message, |(_, cause)| cause).to_owned()
            }
            other => other.to_string(),
        }
    }

    /// A node's reply was not of the kind that the request calls for.
    pub(crate) fn unexpected() -> Self {
        Self::unanswered(
            true,
            "a node's reply does not fit the request; run the same release everywhere",
        )
    }

    /// The error for a refusal. A `From` would make [`Refusal`] part of the public interface.
    #[cold]
    pub(crate) fn refused(refusal: Refusal) -> Self {
        use Refusal::*;
        let message = refusal.to_string();
        match refusal {
            NoSuchRegion { .. } | RegionDeleted => Self::NotFound { message },
            RegionExists { .. } => Self::AlreadyExists { message },
            Unsupported { .. } | NeedsUpgrade(_) => Self::Unsupported { message },
            MemoryFull { .. }
            | DiskFull { .. }
            | TooManyRegions { .. }
            | OutOfRegionIds { .. }
            | TooManySessions { .. }
            | TooManyRevoked
            | TooManyClaims { .. } => Self::LimitReached { message },
            OutOfReach { .. } | ReadOnly { .. } => Self::Denied { message },
            LockLost => Self::LockLost { message },
            BarrierBroken => Self::BarrierBroken { message },
            VersionConflict { key, found, .. } => {
                let found = Found::Version { key: key.as_str().to_owned(), version: found.0 };
                Self::Conflict { message, found: Box::new(found) }
            }
            BytesConflict { offset, found } => {
                let found = Found::Bytes { offset, bytes: found.into() };
                Self::Conflict { message, found: Box::new(found) }
            }
            SessionEnded
            | Abandoned
            | TooManyCalls
            | OutOfOrder
            | PredecessorFailed
            | Forgotten
            | UnknownWrite
            | LockHeld { .. } => Self::unanswered(false, message),
            RegionSize { .. }
            | CellSize { .. }
            | Quorums(_)
            | RepeatedReplica
            | OutOfRange { .. }
            | Misaligned { .. }
            | PartialCell { .. }
            | AccessTooLarge { .. }
            | ReleaseTooLarge { .. }
            | SessionTimeout
            | SharedLock { .. }
            | LockRequired { .. }
            | NotBound { .. }
            | BindingConflict { .. }
            | Empty
            | BarrierSize { .. }
            | BarrierFull { .. }
            | WrongKind { .. }
            | NoBytes { .. }
            | KeyTooLong { .. }
            | ValueTooLarge { .. }
            | TransactionTooLarge { .. }
            | ConditionTooLarge { .. }
            | TimeToLive
            | NotAnInteger { .. }
            | Overflow { .. }
            | NoSuchGroup { .. }
            | QuorumsNeedHome { .. }
            | RevokesItself { .. }
            | Malformed => Self::InvalidInput { message },
        }
    }
}
