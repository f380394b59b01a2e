//! What clients ask of a map, and what they are told.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Key, check_value};
use crate::limits::{MAX_TRANSACTION_BYTES, MAX_TRANSACTION_STEPS, TIMES_TO_LIVE};
use crate::{Refusal, Version};

/// More than a key and a value take in a frame, beyond their own bytes.
const OVERHEAD: usize = 48;

/// What a key holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The encoded value.
    pub value: Bytes,
    /// That of the change which wrote it.
    pub version: Version,
}

/// When an entry is removed with nobody asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lifetime {
    /// Never.
    Permanent,
    /// This long after the write.
    Ttl(Duration),
    /// When the writer's session ends.
    Session,
    /// Whenever the key's present entry would have been, and never if there is none.
    Unchanged,
}

impl Lifetime {
    fn validate(self) -> Result<(), Refusal> {
        match self {
            Self::Ttl(ttl) if !TIMES_TO_LIVE.contains(&ttl) => Err(Refusal::TimeToLive),
            Self::Ttl(_) | Self::Permanent | Self::Session | Self::Unchanged => Ok(()),
        }
    }
}

/// Writes that happen together, if every condition holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transaction {
    /// Each key must have this version. An absent key has version 0.
    pub conditions: Vec<(Key, Version)>,
    /// In order of key, and each key once. A key with no value is removed.
    pub writes: Vec<(Key, Option<(Bytes, Lifetime)>)>,
}

/// One atomic operation on a map.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "a variant's description covers its fields")]
pub enum Edit {
    /// Inserts and removes.
    Transaction(Transaction),
    /// Adds to a JSON integer. An absent key counts as 0, and only then does `lifetime` apply.
    Add { key: Key, amount: i64, lifetime: Lifetime },
}

/// What an edit came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edited {
    /// The version of what it wrote, or 0 if it changed nothing.
    pub version: Version,
    /// The new value, after an addition.
    pub sum: Option<i64>,
}

impl Edit {
    /// Checks all that does not depend on the map.
    pub fn validate(&self) -> Result<(), Refusal> {
        let Transaction { conditions, writes } = match self {
            Self::Transaction(transaction) => transaction,
            Self::Add { lifetime, .. } => return lifetime.validate(),
        };
        for (value, lifetime) in writes.iter().filter_map(|(_, new)| new.as_ref()) {
            check_value(value)?;
            lifetime.validate()?;
        }
        check_transaction(conditions.len() + writes.len(), self.approx_bytes())?;
        if !writes.is_sorted_by(|(first, _), (second, _)| first < second) {
            return Err(Refusal::Malformed);
        }
        Ok(())
    }

    /// The keys that it may change.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        let (writes, added) = match self {
            Self::Transaction(transaction) => (&transaction.writes[..], None),
            Self::Add { key, .. } => (&[][..], Some(key)),
        };
        writes.iter().map(|(key, _)| key).chain(added)
    }

    pub(crate) fn conditions(&self) -> usize {
        match self {
            Self::Transaction(transaction) => transaction.conditions.len(),
            Self::Add { .. } => 0,
        }
    }

    pub(crate) fn starts_a_ttl(&self) -> bool {
        match self {
            Self::Transaction(Transaction { writes, .. }) => {
                writes.iter().any(|(_, new)| matches!(new, Some((_, Lifetime::Ttl(_)))))
            }
            Self::Add { lifetime, .. } => matches!(lifetime, Lifetime::Ttl(_)),
        }
    }

    /// An upper bound on its size when encoded.
    pub fn approx_bytes(&self) -> usize {
        let Transaction { conditions, writes } = match self {
            Self::Transaction(transaction) => transaction,
            Self::Add { key, .. } => return 2 * OVERHEAD + key.as_str().len(),
        };
        let keys = conditions.iter().map(|(key, _)| key).chain(self.keys());
        let values = writes.iter().filter_map(|(_, new)| new.as_ref());
        OVERHEAD
            + keys.map(|key| OVERHEAD + key.as_str().len()).sum::<usize>()
            + values.map(|(value, _)| value.len()).sum::<usize>()
    }
}

/// Checks the size of a transaction, on a map or on bytes.
pub(crate) fn check_transaction(steps: usize, bytes: usize) -> Result<(), Refusal> {
    if steps > MAX_TRANSACTION_STEPS || bytes > MAX_TRANSACTION_BYTES {
        return Err(Refusal::TransactionTooLarge { steps: steps as u64, bytes: bytes as u64 });
    }
    Ok(())
}

/// The changes that a map went through at one instant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revision {
    /// The map's version from then on, and that of each entry which was written.
    pub version: Version,
    /// In order of key. A key with no value was removed.
    pub changes: Vec<(Key, Option<Bytes>)>,
}

impl Revision {
    /// An upper bound on its size when encoded.
    pub fn approx_bytes(&self) -> usize {
        let change = |(key, value): &(Key, Option<Bytes>)| {
            OVERHEAD + key.as_str().len() + value.as_ref().map_or(0, Bytes::len)
        };
        OVERHEAD + self.changes.iter().map(change).sum::<usize>()
    }
}
