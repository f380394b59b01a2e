//! The operations on maps. Each checks everything before it changes anything.

use std::sync::Arc;

use bytes::Bytes;

use super::machine::Step;
use super::{Answer, Command, Event, Outcome, RegionState, StateMachine};
use crate::object::{
    Edit, Edited, Encoding, End, Entry, Key, Kind, Lifetime, Map, Object, Portable, Revision,
    SavedEntry, Transaction,
};
use crate::{LogIndex, Refusal, RegionId, RequestId, SessionId, Version};

/// The most keys in one revision that removes what has ended, and in one expiry. So those apply within a
/// few milliseconds, and fit in a frame.
const MAX_ENDED_KEYS: usize = 1024;
/// The most keys in the expiries that are proposed together, so that naming them takes as little time.
const MAX_NAMED_KEYS: usize = 16 * MAX_ENDED_KEYS;
/// The longest value that is parsed as an integer.
const MAX_INTEGER_BYTES: usize = 64;

/// A key's new value and end, or `None` for its removal.
type Change = (Key, Option<(Bytes, End)>);

impl RegionState {
    /// Its entries, if it is a map.
    pub fn map(&self) -> Result<&Map, Refusal> {
        match &self.object {
            Some(Object::Map(map)) => Ok(map),
            Some(Object::Queue(_)) | None => Err(self.is_not(Kind::Map(Encoding::Json))),
        }
    }
}

impl StateMachine {
    /// The entry of the last tick of the cluster's time.
    pub fn last_tick(&self) -> LogIndex {
        self.clock.last_tick()
    }

    /// Takes a clone of a map apart for a backup. An entry that a backup leaves out is `None`.
    pub fn portable_entries(&self, map: Map) -> impl Iterator<Item = Option<Portable>> + use<> {
        map.into_portable(self.clock.now())
    }

    /// Some map in which a key has a time to live. While there is one, the leader must advance the time.
    pub fn map_with_a_ttl(&self) -> Option<RegionId> {
        self.maps().find(|(_, map)| map.has_ttl()).map(|(id, _)| id)
    }

    /// How many keys have a time to live or a session.
    pub fn keys_that_end(&self) -> usize {
        self.maps().map(|(_, map)| map.keys_that_end()).sum()
    }

    /// The commands that remove the next of the keys whose time to live is over: as many as one light
    /// entry takes, and up to `extra` more.
    pub fn expiries(&self, extra: usize) -> Vec<Command> {
        let now = self.clock.now();
        let is_due = |(_, map): &(RegionId, &Map)| map.due(now).next().is_some();
        let due: Vec<(RegionId, &Map)> = self.maps().filter(is_due).take(MAX_ENDED_KEYS).collect();
        // The maps share alike, so that a million keys in one delay no other's.
        let share = (MAX_ENDED_KEYS + extra).min(MAX_NAMED_KEYS) / due.len().max(1);
        let mut expiries = Vec::new();
        for (region, map) in due {
            let keys: Vec<Key> = map.due(now).take(share).cloned().collect();
            let expiry = |keys: &[Key]| Command::ExpireKeys { region, keys: keys.to_vec() };
            expiries.extend(keys.chunks(MAX_ENDED_KEYS).map(expiry));
        }
        expiries
    }

    /// Whether a key is still there although its time to live is over.
    pub fn is_due(&self, region: RegionId, key: &Key) -> bool {
        let end = self.map(region).map_or(End::Never, |map| map.end_of(key));
        matches!(end, End::At(deadline) if deadline <= self.clock.now())
    }

    pub(super) fn maps(&self) -> impl Iterator<Item = (RegionId, &Map)> {
        self.regions.iter().filter_map(|(&id, region)| match &region.object {
            Some(Object::Map(map)) => Some((id, map)),
            Some(Object::Queue(_)) | None => None,
        })
    }

    fn map(&self, id: RegionId) -> Result<&Map, Refusal> {
        self.region(id)?.map()
    }

    pub(super) fn map_mut(&mut self, id: RegionId) -> Result<&mut Map, Refusal> {
        match &mut self.region_mut(id)?.object {
            Some(Object::Map(map)) => Ok(map),
            Some(Object::Queue(_)) | None => Err(Refusal::Malformed),
        }
    }

    /// Makes independent edits in order, and gives each its result.
    pub(super) fn edit(
        &mut self,
        session: SessionId,
        region: RegionId,
        edits: &[Edit],
        fence: Option<RequestId>,
        step: &mut Step<'_>,
    ) -> Answer {
        self.map(region)?;
        self.check_fence(region, fence)?;
        let results = edits.iter().map(|edit| self.edit_one(session, region, edit, step));
        Ok(Outcome::Edited(results.collect()))
    }

    fn edit_one(
        &mut self,
        session: SessionId,
        region: RegionId,
        edit: &Edit,
        step: &mut Step<'_>,
    ) -> Result<Edited, Refusal> {
        edit.validate()?;
        let map = self.map(region)?;
        let end = |key: &Key, lifetime| match lifetime {
            Lifetime::Permanent => End::Never,
            Lifetime::Ttl(ttl) => End::At(self.clock.now() + ttl),
            Lifetime::Session => End::With(session),
            Lifetime::Unchanged => map.end_of(key),
        };
        let (changes, sum) = match edit {
            Edit::Transaction(Transaction { conditions, writes }) => {
                check_conditions(map, conditions)?;
                let change = |(key, new): &(Key, Option<(Bytes, Lifetime)>)| {
                    let new = new.clone().map(|(value, lifetime)| (value, end(key, lifetime)));
                    (new.is_some() || map.get(key).is_some()).then(|| (key.clone(), new))
                };
                (writes.iter().filter_map(change).collect(), None)
            }
            &Edit::Add { ref key, amount, lifetime } => {
                self.region(region)?.require(Kind::Map(Encoding::Json))?;
                let (before, lifetime) = match map.get(key) {
                    Some(entry) => (integer(key, entry)?, Lifetime::Unchanged),
                    None => (0, lifetime),
                };
                let overflow = || Refusal::Overflow { key: key.clone(), value: before, amount };
                let sum = before.checked_add(amount).ok_or_else(overflow)?;
                let value = Bytes::copy_from_slice(sum.to_string().as_bytes());
                (vec![(key.clone(), Some((value, end(key, lifetime))))], Some(sum))
            }
        };
        Ok(Edited { version: self.revise(region, changes, step)?, sum })
    }

    /// Removes those of some keys whose time to live is over. The others have been written again since
    /// the leader named them.
    pub(super) fn expire_keys(
        &mut self,
        region: RegionId,
        keys: &[Key],
        step: &mut Step<'_>,
    ) -> Answer {
        let mut due: Vec<Key> =
            keys.iter().filter(|key| self.is_due(region, key)).cloned().collect();
        due.sort_unstable();
        due.dedup();
        self.revise(region, due.into_iter().map(|key| (key, None)).collect(), step)?;
        Ok(Outcome::Done)
    }

    /// Removes the entries that end with a session.
    pub(super) fn remove_owned(&mut self, session: SessionId, step: &mut Step<'_>) {
        let owned = |map: &Map| -> Vec<Change> {
            map.owned_by(session).take(MAX_ENDED_KEYS).map(|key| (key.clone(), None)).collect()
        };
        let affected = self.maps().filter(|(_, map)| map.owned_by(session).next().is_some());
        for region in affected.map(|(id, _)| id).collect::<Vec<RegionId>>() {
            while let Ok(removals) = self.map(region).map(owned)
                && !removals.is_empty()
            {
                let removed = self.revise(region, removals, step);
                debug_assert!(removed.is_ok(), "removals need no room");
            }
        }
    }

    /// Makes all of the changes or none, and returns their version. Each is to a different key.
    fn revise(
        &mut self,
        region: RegionId,
        changes: Vec<Change>,
        step: &mut Step<'_>,
    ) -> Result<Version, Refusal> {
        let map = self.map(region)?;
        if changes.is_empty() {
            return Ok(Version::ABSENT);
        }
        let weigh =
            |(key, new): &Change| new.as_ref().map(|(value, end)| Map::weigh(key, value, *end));
        let taken: u64 = changes.iter().filter_map(weigh).sum();
        // Finding what is freed takes a lookup of each key, and matters only near the limit.
        if self.resident_after(taken, 0).is_err() {
            let freed: u64 = changes.iter().map(|(key, _)| map.weight_of(key)).sum();
            self.resident_after(taken.saturating_sub(freed), 0)?;
        }

        // Versions come from the counter of fencing tokens. So they rise across a deletion of the map, and
        // across a restore too.
        let version = Version(self.counters.next_token(step.index).0);
        let map = self.map_mut(region)?;
        let previous = map.version();
        let bytes_before = map.resident_bytes();
        map.set_version(version);
        let mut revision = Revision { version, changes: Vec::with_capacity(changes.len()) };
        for (key, new) in changes {
            revision.changes.push((key.clone(), new.as_ref().map(|(value, _)| value.clone())));
            match new {
                Some((value, end)) => {
                    map.insert(SavedEntry { key, entry: Entry { value, version }, end });
                }
                None => drop(map.remove(&key)),
            }
        }
        let bytes_after = map.resident_bytes();
        self.counters.resident_bytes = self.counters.resident_bytes - bytes_before + bytes_after;
        step.events.push(Event::Revised { region, previous, revision: Arc::new(revision) });
        Ok(version)
    }
}

fn check_conditions(map: &Map, conditions: &[(Key, Version)]) -> Result<(), Refusal> {
    for &(ref key, expected) in conditions {
        let found = map.get(key).map_or(Version::ABSENT, |entry| entry.version);
        if found != expected {
            return Err(Refusal::VersionConflict { key: key.clone(), expected, found });
        }
    }
    Ok(())
}

fn integer(key: &Key, entry: &Entry) -> Result<i64, Refusal> {
    let parse = || str::from_utf8(entry.value.trim_ascii()).ok()?.parse().ok();
    let is_short = entry.value.len() <= MAX_INTEGER_BYTES;
    is_short.then(parse).flatten().ok_or_else(|| Refusal::NotAnInteger { key: key.clone() })
}
