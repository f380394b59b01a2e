//! The reasons for which a request is turned down.

use std::ops::Range;

use bytes::Bytes;
use dsm_quorum::QuorumError;
use serde::{Deserialize, Serialize};

use crate::limits::{
    MAX_ACCESS, MAX_CELL, MAX_CONDITION, MAX_KEY, MAX_REGION, MAX_RELEASE, MAX_REVOKED,
    MAX_TRANSACTION_BYTES, MAX_TRANSACTION_STEPS, MAX_VALUE, SESSION_TIMEOUTS,
};
use crate::object::{Key, Kind};
use crate::{Feature, Format, GroupId, Model, Name, Version};

/// A request was understood and refused. It changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum Refusal {
    #[error("there is no region {region}; create it first, or list the regions to check its name")]
    NoSuchRegion { region: Name },
    #[error("the region has been deleted; create it and open it again")]
    RegionDeleted,
    #[error("region {region} already exists; open it, delete it or choose another name")]
    RegionExists { region: Name },
    #[error("a region must be 1 to {MAX_REGION} bytes (1 TiB), not {size}")]
    RegionSize { size: u64 },
    #[error(
        "cannot divide {size} bytes into cells of {cell}; a cell is 1 to {MAX_CELL} bytes, and the \
         region's size must be a multiple of it"
    )]
    CellSize { cell: u32, size: u64 },
    #[error(transparent)]
    Quorums(QuorumError),
    #[error("a quorum system must name each of its nodes exactly once")]
    RepeatedReplica,
    #[error(
        "region {region} is {model}, which has no {feature}; use a region of one of these models: {}",
        feature.models()
    )]
    Unsupported { region: Name, model: Model, feature: Feature },
    #[error(
        "region {region} is {size} bytes; an access of {len} at {offset} ends past it, so lower the \
         offset or the length"
    )]
    OutOfRange { region: Name, size: u64, offset: u64, len: u64 },
    #[error(
        "offset {offset} of region {region} is not aligned; this operation needs a multiple of 8"
    )]
    Misaligned { region: Name, offset: u64 },
    #[error(
        "region {region} has cells of {cell} bytes, and a write of {len} at {offset} is not aligned \
         to them; make the offset and the length multiples of {cell}"
    )]
    PartialCell { region: Name, cell: u32, offset: u64, len: u64 },
    #[error(
        "one read, write or binding is at most {MAX_ACCESS} bytes (1 MiB), not {len}; split it up"
    )]
    AccessTooLarge { len: u64 },
    #[error(
        "one release publishes at most {MAX_RELEASE} bytes (64 MiB), not {len}; release more often"
    )]
    ReleaseTooLarge { len: u64 },
    #[error(
        "the cluster is at its limit of {limit} resident bytes; delete a region, or raise `limits.resident_bytes`. With data groups, the limit is the quota of the region's group; see `dsm group list`"
    )]
    MemoryFull { limit: u64 },
    #[error(
        "the cluster is at its limit of {limit} regions; delete one, or raise `limits.regions`"
    )]
    TooManyRegions { limit: u64 },
    #[error(
        "the cluster is at its limit of {limit} sessions; close a client, or raise `limits.sessions`"
    )]
    TooManySessions { limit: u64 },
    #[error(
        "the limit of {limit} locks, waiters, parties, consumers or bindings in one place is reached; use fewer"
    )]
    TooManyClaims { limit: u64 },
    #[error("a session timeout must be from {:?} to {:?}", SESSION_TIMEOUTS.start(), SESSION_TIMEOUTS.end())]
    SessionTimeout,
    #[error("the client's session has ended, because it was not renewed in time")]
    SessionEnded,
    #[error("the call was given up before it arrived")]
    Abandoned,
    #[error("the session has too many unconfirmed calls; wait for some to finish")]
    TooManyCalls,
    #[error("the pipelined write before this one has not arrived")]
    OutOfOrder,
    #[error("the pipelined write before this one failed")]
    PredecessorFailed,
    #[error("the lock is no longer held")]
    LockLost,
    #[error("lock {lock} is held shared; acquire it exclusively to write")]
    SharedLock { lock: Name },
    #[error(
        "region {region} is entry; reach its bytes through a guard of the lock that they are bound to"
    )]
    LockRequired { region: Name },
    #[error("bytes {range:?} are not bound to lock {lock}; bind them first, or use their own lock")]
    NotBound { lock: Name, range: Range<u64> },
    #[error(
        "cannot bind bytes {range:?}: lock {lock} is bound to {bound:?}, and bindings are permanent and may not overlap"
    )]
    BindingConflict { range: Range<u64>, lock: Name, bound: Range<u64> },
    #[error("a binding needs at least one byte, and a barrier at least one party")]
    Empty,
    #[error(
        "barrier {barrier} is for {parties} parties, not {asked}; every party must give the same number"
    )]
    BarrierSize { barrier: Name, parties: u32, asked: u32 },
    #[error("all {parties} parties have already joined barrier {barrier}; use another name")]
    BarrierFull { barrier: Name, parties: u32 },
    #[error("a party has left the barrier")]
    BarrierBroken,
    #[error("the node no longer knows whether it has applied this write")]
    Forgotten,
    #[error("the request contradicts itself or the region it names")]
    Malformed,
    #[error(
        "this needs format {0}, which the cluster does not have yet; run this release on every node, and then `dsm cluster upgrade`"
    )]
    NeedsUpgrade(Format),
    #[error(
        "lock {lock} is held, and some of the bytes are bound to it; discard them once it is released"
    )]
    LockHeld { lock: Name },
    #[error(
        "a node's disk has room for only {limit} bytes of data; delete a region, or free space on the node that `dsm cluster status` names"
    )]
    DiskFull { limit: u64 },
    #[error("region {region} is {found}, not {wanted}; use it as that, or choose another name")]
    WrongKind { region: Name, found: Kind, wanted: Kind },
    #[error("region {region} is a map or a queue, and has no bytes to read or write")]
    NoBytes { region: Name },
    #[error("a key is at most {MAX_KEY} bytes (1 KiB), not {len}; shorten it, or hash it")]
    KeyTooLong { len: u64 },
    #[error("a value is at most {MAX_VALUE} bytes (1 MiB) once encoded, not {len}; split it up")]
    ValueTooLarge { len: u64 },
    #[error(
        "a transaction has at most {MAX_TRANSACTION_STEPS} conditions and writes, of {MAX_TRANSACTION_BYTES} bytes (1.25 MiB) in all, not {steps} of {bytes}; split it up"
    )]
    TransactionTooLarge { steps: u64, bytes: u64 },
    #[error(
        "one condition compares at most {MAX_CONDITION} bytes (4 KiB), not {len}; make several of it"
    )]
    ConditionTooLarge { len: u64 },
    #[error("a time to live must be more than zero, and at most ten years")]
    TimeToLive,
    #[error(
        "cannot add to key {key}, whose value is not a whole number of 64 bits; replace it first"
    )]
    NotAnInteger { key: Key },
    #[error("cannot add {amount} to key {key}, which is {value}: the sum does not fit in 64 bits")]
    Overflow { key: Key, value: i64, amount: i64 },
    #[error(
        "key {key} {}, and the condition was that it {}; read it, and try again",
        describe(*found),
        describe(*expected)
    )]
    VersionConflict { key: Key, expected: Version, found: Version },
    #[error("the bytes at offset {offset} are not those expected; read them, and try again")]
    BytesConflict { offset: u64, found: Bytes },
    #[error("there is no group {group}; list the groups with `dsm group list`")]
    NoSuchGroup { group: GroupId },
    #[error(
        "the quorums of region {region} name nodes, so it can only be in group 0; give it majority quorums, or no other place"
    )]
    QuorumsNeedHome { region: Name },
    #[error("group {group} has given out all of its 268 million region ids; add another group")]
    OutOfRegionIds { group: GroupId },
    #[error(
        "the certificate of {holder} has no pattern that matches region {region}; check the name, or have one issued with `--allow` or `--allow-read`"
    )]
    OutOfReach { holder: Name, region: Name },
    #[error(
        "the certificate of {holder} may only read{}; to write, lock, create or delete, have one issued with `--allow`",
        region.as_ref().map_or(String::new(), |region| format!(" region {region}"))
    )]
    ReadOnly { holder: Name, region: Option<Name> },
    #[error(
        "this certificate may only read the region, and no replica in reach has the write that it passed on"
    )]
    UnknownWrite,
    #[error(
        "{holder} is the name in this certificate, which cannot revoke itself; use the cluster's own folder, or another administrator's bundle"
    )]
    RevokesItself { holder: Name },
    #[error(
        "a cluster can revoke at most {MAX_REVOKED} holders; shut further ones out with `dsm certs rotate --ca`"
    )]
    TooManyRevoked,
}

fn describe(version: Version) -> String {
    if version == Version::ABSENT { "is absent".into() } else { format!("has version {version}") }
}
