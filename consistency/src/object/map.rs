//! A map's entries, and the indices of those that end by themselves.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::time::ClusterTime;
use super::{Encoding, Entry, Key};
use crate::census::{Census, Counted, allocated};
use crate::{SessionId, Version};

// What an entry takes besides its key and its value. The trees' nodes may be only half full.
const TREE_SLOT_BYTES: u64 = 48;
const RECORD_BYTES: u64 = 96;
/// The count of references that a value gets when it is first read, and the rounding of small sizes.
const SHARING_BYTES: u64 = 48;
const ARC_HEADER_BYTES: usize = 16;

/// When an entry is removed with nobody asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum End {
    Never,
    At(ClusterTime),
    With(SessionId),
}

#[derive(Debug, PartialEq, Eq)]
struct Record {
    entry: Entry,
    end: End,
    counted: Counted,
}

/// An entry as a snapshot holds it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SavedEntry {
    pub(crate) key: Key,
    pub(crate) entry: Entry,
    pub(crate) end: End,
}

/// An entry as a backup holds it: with nothing that only its own cluster could understand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Portable {
    /// Its key.
    pub key: Key,
    /// Its value.
    pub value: Bytes,
    /// What is left of its time to live, if it has one.
    pub ttl: Option<Duration>,
}

impl Portable {
    /// The size of its key and its value.
    pub fn bytes(&self) -> usize {
        self.key.as_str().len() + self.value.len()
    }

    /// About how much memory it took in its map.
    pub fn resident_bytes(&self) -> u64 {
        Map::weigh(&self.key, &self.value, End::Never)
    }
}

/// The state of one map. A clone takes constant time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Map {
    pub(super) encoding: Encoding,
    /// That of its last change. No entry has a higher one.
    version: Version,
    entries: OrdMap<Key, Arc<Record>>,
    /// Exactly the entries whose end is not [`End::Never`].
    ends: OrdSet<(End, Key)>,
    /// The sum of [`Map::weigh`] over `entries`.
    pub(super) bytes: u64,
    pub(super) census: Census,
}

impl Map {
    pub(super) fn new(encoding: Encoding, version: Version) -> Self {
        Self {
            encoding,
            version,
            entries: OrdMap::new(),
            ends: OrdSet::new(),
            bytes: 0,
            census: Census::default(),
        }
    }

    /// The version of its last change, or 0.
    pub fn version(&self) -> Version {
        self.version
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// What a key holds.
    pub fn get(&self, key: &Key) -> Option<&Entry> {
        self.entries.get(key).map(|record| &record.entry)
    }

    /// Whether a client may cache what a key holds, or that it is absent.
    ///
    /// A lease is recalled before a command that names its key. A session ends by a command that names
    /// no keys, so the entries that end with it are never leased.
    pub fn may_lease(&self, key: &Key) -> bool {
        !matches!(self.end_of(key), End::With(_))
    }

    /// The entries whose keys begin with `prefix`, in order, from just past `after`.
    pub fn scan(&self, prefix: &Key, after: Option<&Key>) -> impl Iterator<Item = (&Key, &Entry)> {
        let start = match after {
            Some(after) if after >= prefix => Bound::Excluded(after),
            Some(_) | None => Bound::Included(prefix),
        };
        let later = self.entries.range::<_, Key>((start, Bound::Unbounded));
        later.take_while(|(key, _)| key.starts_with(prefix)).map(|(key, it)| (key, &it.entry))
    }

    pub(crate) fn end_of(&self, key: &Key) -> End {
        self.entries.get(key).map_or(End::Never, |record| record.end)
    }

    /// The keys whose time to live is over at `now`, earliest first.
    pub(crate) fn due(&self, now: ClusterTime) -> impl Iterator<Item = &Key> {
        self.ends.iter().take_while(move |(end, _)| *end <= End::At(now)).map(|(_, key)| key)
    }

    pub(crate) fn keys_that_end(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn has_ttl(&self) -> bool {
        matches!(self.ends.get_min(), Some((End::At(_), _)))
    }

    /// The keys that end with a session, in order.
    pub(crate) fn owned_by(&self, session: SessionId) -> impl Iterator<Item = &Key> {
        let owned = End::With(session);
        let from_first = self.ends.range((owned, Key::default())..);
        from_first.take_while(move |(end, _)| *end == owned).map(|(_, key)| key)
    }

    /// The memory that such an entry takes.
    pub(crate) fn weigh(key: &Key, value: &Bytes, end: End) -> u64 {
        let slots = if end == End::Never { 1 } else { 2 };
        slots * TREE_SLOT_BYTES
            + RECORD_BYTES
            + SHARING_BYTES
            + allocated(ARC_HEADER_BYTES + key.as_str().len())
            + allocated(value.len())
    }

    pub(crate) fn resident_bytes(&self) -> u64 {
        self.bytes
    }

    /// The memory that a key's entry takes, or 0.
    pub(crate) fn weight_of(&self, key: &Key) -> u64 {
        self.entries.get(key).map_or(0, |record| record.counted.bytes())
    }

    pub(crate) fn set_version(&mut self, version: Version) {
        debug_assert!(version > self.version, "a map's version only rises");
        self.version = version;
    }

    pub(crate) fn insert(&mut self, SavedEntry { key, entry, end }: SavedEntry) {
        let counted = self.census.enter(Self::weigh(&key, &entry.value, end));
        self.bytes += counted.bytes();
        if let Some(old) =
            self.entries.insert(key.clone(), Arc::new(Record { entry, end, counted }))
        {
            self.forget(&key, &old);
        }
        if end != End::Never {
            // The index shares the tree's copy of the key, which an overwrite may have kept.
            let shared = self.entries.get_key_value(&key).map(|(shared, _)| shared.clone());
            self.ends.insert((end, shared.unwrap_or(key)));
        }
    }

    pub(crate) fn remove(&mut self, key: &Key) -> Option<SavedEntry> {
        let (key, record) = self.entries.remove_with_key(key)?;
        self.forget(&key, &record);
        Some(SavedEntry { key, entry: record.entry.clone(), end: record.end })
    }

    fn forget(&mut self, key: &Key, record: &Record) {
        self.bytes -= record.counted.bytes();
        if record.end != End::Never {
            self.ends.remove(&(record.end, key.clone()));
        }
    }

    pub(crate) fn pop_first(&mut self) -> Option<SavedEntry> {
        let first = self.entries.get_min()?.0.clone();
        self.remove(&first)
    }

    /// Takes the map apart for a backup, as of the cluster time `now`. An entry that ends with a
    /// session, or whose time is over, is `None`: each step of the iterator must be short.
    pub(crate) fn into_portable(
        mut self,
        now: ClusterTime,
    ) -> impl Iterator<Item = Option<Portable>> {
        std::iter::from_fn(move || self.pop_first()).map(move |SavedEntry { key, entry, end }| {
            let ttl = match end {
                End::Never => None,
                End::At(deadline) if deadline > now => Some(deadline.since(now)),
                End::At(_) | End::With(_) => return None,
            };
            Some(Portable { key, value: entry.value, ttl })
        })
    }
}
