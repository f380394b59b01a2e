//! Transactions on a map.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use dsm_consistency::Version;
use dsm_consistency::log::Operation;
use dsm_consistency::object::{Edit, Key, Lifetime, Transaction};

use super::map_handle::{MapHandle, parse_key};
use crate::codec::Codec;
use crate::engine::log::results_of;
use crate::{Error, Guard, Result};

/// Writes to one map that happen together, and only if its conditions hold. Made by
/// [`Map::transaction`](super::Map::transaction).
///
/// Conditions see none of the writes, and of two writes to one key the later stands. It has at most 1,024
/// conditions and writes, of 1.25 MiB in all.
#[must_use = "nothing happens until `commit`"]
pub struct MapTransaction<'a, T> {
    map: &'a MapHandle,
    codec: Codec<T>,
    conditions: Vec<(Key, Version)>,
    writes: BTreeMap<Key, Option<(Bytes, Lifetime)>>,
    guard: Option<&'a Guard>,
    /// The first key or value that was refused.
    error: Option<Error>,
}

impl<T> fmt::Debug for MapTransaction<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MapTransaction")
            .field("map", &self.map.handle.info.name)
            .field("conditions", &self.conditions.len())
            .field("writes", &self.writes.len())
            .finish_non_exhaustive()
    }
}

impl<'a, T> MapTransaction<'a, T> {
    pub(super) fn new(map: &'a MapHandle, codec: Codec<T>) -> Self {
        Self {
            map,
            codec,
            conditions: Vec::new(),
            writes: BTreeMap::new(),
            guard: None,
            error: None,
        }
    }

    fn with(mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Self {
        if self.error.is_none() {
            self.error = step(&mut self).err();
        }
        self
    }

    fn write(self, key: &str, new: Option<(&T, Lifetime)>) -> Self {
        self.with(|this| {
            let encode = |(value, lifetime)| Ok((this.codec.encode(value)?, lifetime));
            let new = new.map(encode).transpose()?;
            this.writes.insert(parse_key(key)?, new);
            Ok(())
        })
    }

    /// Adds the condition that a key has this version. An absent key has version 0.
    pub fn expect(self, key: &str, version: u64) -> Self {
        self.with(|this| {
            this.conditions.push((parse_key(key)?, Version(version)));
            Ok(())
        })
    }

    /// Adds the condition that a key is absent.
    pub fn expect_absent(self, key: &str) -> Self {
        self.expect(key, Version::ABSENT.0)
    }

    /// Adds the setting of a key's value.
    pub fn insert(self, key: &str, value: &T) -> Self {
        self.write(key, Some((value, Lifetime::Permanent)))
    }

    /// The same, with a [time to live](super::MapWrite::ttl).
    pub fn insert_with_ttl(self, key: &str, value: &T, ttl: Duration) -> Self {
        self.write(key, Some((value, Lifetime::Ttl(ttl))))
    }

    /// The same, for an [ephemeral](super::MapWrite::ephemeral) entry.
    pub fn insert_ephemeral(self, key: &str, value: &T) -> Self {
        self.write(key, Some((value, Lifetime::Session)))
    }

    /// Adds the removal of a key, which need not be there.
    pub fn remove(self, key: &str) -> Self {
        self.write(key, None)
    }

    /// Makes it fail with [`Error::LockLost`] unless `guard` still holds its lock, which must be one of
    /// this map's and held exclusively.
    pub fn fenced_by(self, guard: &'a Guard) -> Self {
        Self { guard: Some(guard), ..self }
    }

    /// Makes all of the writes at one instant, and returns the version that they share, or 0 if they
    /// changed nothing.
    ///
    /// If a condition does not hold it makes none, and fails with [`Error::Conflict`], which has what the
    /// first such condition found.
    pub async fn commit(self) -> Result<u64> {
        let Self { map, conditions, writes, guard, error, .. } = self;
        if let Some(error) = error {
            return Err(error);
        }
        let edit = Edit::Transaction(Transaction { conditions, writes: Vec::from_iter(writes) });
        let deadline = map.handle.deadline();
        let Some(guard) = guard else { return Ok(map.edit(edit, deadline).await?.version.0) };
        map.check(&edit)?;
        let region = map.handle.info.id;
        let operation = |fence| Operation::Edit { region, edits: [edit].into(), fence };
        let outcome = guard.call_fenced(&map.handle, operation, deadline).await;
        Ok(results_of(outcome, 1).swap_remove(0)?.version.0)
    }
}
