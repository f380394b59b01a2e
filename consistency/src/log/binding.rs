//! Entry consistency: which bytes each lock guards, and when each of them last changed.
//!
//! A client keeps its copy of a lock's bytes between acquisitions. It tells the node how old that
//! copy is, and the grant carries only the bytes that are newer.

use std::ops::Range;
use std::sync::Arc;

use imbl::OrdMap;
use rangemap::RangeMap;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};

use crate::limits::MAX_BINDINGS;
use crate::persistent::drain;
use crate::{Diff, Feature, LogIndex, Memory, Name, Refusal, RegionInfo, Run};

/// Past this many separate changes, the whole binding counts as changed. It bounds both the
/// bookkeeping and the size of a grant.
const MAX_FRAGMENTS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Binding {
    pub(super) range: Range<u64>,
    /// For each byte, an index such that any older copy may lack its last change. Every byte that was
    /// ever written is listed, so a client with no copy can start from zeros, as of index zero.
    #[serde(deserialize_with = "read_changes")]
    changed: RangeMap<u64, LogIndex>,
}

/// Decodes [`Binding::changed`]. `RangeMap`'s own decoder panics on an empty range, which a damaged
/// snapshot could hold.
fn read_changes<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<RangeMap<u64, LogIndex>, D::Error> {
    let changes = Vec::<(Range<u64>, LogIndex)>::deserialize(deserializer)?;
    if changes.iter().any(|(range, _)| range.is_empty()) {
        return Err(D::Error::custom("a binding has a change of no bytes"));
    }
    Ok(changes.into_iter().collect())
}

impl Binding {
    /// How many separate changes it lists.
    pub(super) fn fragments(&self) -> usize {
        self.changed.len()
    }

    pub(super) fn changes_since(&self, copy: LogIndex, memory: &Memory) -> Diff {
        let newer = self.changed.iter().filter(|&(_, &changed)| changed > copy);
        Diff(
            newer
                .map(|(range, _)| Run { offset: range.start, data: memory.read(range.clone()) })
                .collect(),
        )
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Bindings {
    pub(super) by_lock: OrdMap<Name, Arc<Binding>>,
    /// Each binding's range and lock, by the last byte of the range. The ranges are disjoint.
    owners: OrdMap<u64, (Range<u64>, Name)>,
}

impl Bindings {
    /// Binding the same bytes to the same lock again does nothing.
    pub(super) fn bind(
        &mut self,
        info: &RegionInfo,
        lock: &Name,
        range: Range<u64>,
    ) -> Result<(), Refusal> {
        info.require(Feature::Bindings)?;
        info.check_access(range.start, range.end.saturating_sub(range.start))?;
        if range.is_empty() {
            return Err(Refusal::Empty);
        }
        let own = self.by_lock.get(lock).map(|binding| (&binding.range, lock));
        let other = self.overlapping(range.clone()).next().map(|(bound, owner)| (bound, owner));
        match own.or(other) {
            Some((bound, owner)) if owner == lock && *bound == range => Ok(()),
            Some((bound, owner)) => {
                Err(Refusal::BindingConflict { range, lock: owner.clone(), bound: bound.clone() })
            }
            None if self.by_lock.len() >= MAX_BINDINGS => {
                Err(Refusal::TooManyClaims { limit: MAX_BINDINGS as u64 })
            }
            None => {
                self.insert(lock.clone(), Arc::new(Binding { range, changed: RangeMap::new() }))
            }
        }
    }

    /// The bindings that have any byte of a range, in order of offset.
    pub(super) fn overlapping(
        &self,
        range: Range<u64>,
    ) -> impl Iterator<Item = &(Range<u64>, Name)> {
        let from_start = self.owners.range(range.start..).map(|(_, binding)| binding);
        from_start.take_while(move |(bound, _)| bound.start < range.end)
    }

    pub(super) fn insert(&mut self, lock: Name, binding: Arc<Binding>) -> Result<(), Refusal> {
        if binding.range.is_empty() {
            return Err(Refusal::Empty);
        }
        self.owners.insert(binding.range.end - 1, (binding.range.clone(), lock.clone()));
        self.by_lock.insert(lock, binding);
        Ok(())
    }

    /// Takes the bindings apart, and frees their inverse at the same pace.
    pub(super) fn into_locks(self) -> impl Iterator<Item = (Name, Arc<Binding>)> {
        let mut owners = self.owners;
        drain(self.by_lock).map(move |(lock, binding)| {
            owners.remove(&(binding.range.end - 1));
            (lock, binding)
        })
    }

    /// Checks that a diff writes only bytes that the lock guards.
    pub(super) fn check(&self, lock: &Name, diff: &Diff) -> Result<(), Refusal> {
        let bound = self.by_lock.get(lock).map_or(0..0, |binding| binding.range.clone());
        let is_outside = |range: &Range<u64>| range.start < bound.start || range.end > bound.end;
        match diff.0.iter().map(Run::range).find(is_outside) {
            Some(range) => Err(Refusal::NotBound { lock: lock.clone(), range }),
            None => Ok(()),
        }
    }

    /// Notes that the entry at `index` wrote some of a lock's bytes.
    pub(super) fn record(
        &mut self,
        lock: &Name,
        written: impl Iterator<Item = Range<u64>>,
        index: LogIndex,
    ) {
        let Some(binding) = self.by_lock.get_mut(lock).map(Arc::make_mut) else { return };
        binding
            .changed
            .extend(written.filter(|range| !range.is_empty()).map(|range| (range, index)));
        if binding.changed.len() > MAX_FRAGMENTS {
            binding.changed.insert(binding.range.clone(), index);
        }
    }
}
