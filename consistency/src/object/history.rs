//! The latest revisions of all maps, from which a node answers watches.
//!
//! A watcher asks for what came after the last version that it has seen. Every node applies the same
//! revisions, so any node can answer, and a failover neither repeats nor skips one. The history is not
//! replicated, and is bounded. A watcher whose version it no longer reaches must read the entries again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::Revision;
use crate::{RegionId, Version};

/// What a revision and each of its changes take in memory, beyond their encoded sizes.
const REVISION_BYTES: usize = 64;
const CHANGE_BYTES: usize = 80;

/// One map's latest revisions, with no gap.
#[derive(Debug)]
struct Tail {
    /// The map's version before the first of them.
    floor: Version,
    /// Never empty.
    revisions: VecDeque<Arc<Revision>>,
}

/// Feed it every revision in order, and start a new one when the state machine is replaced.
#[derive(Debug)]
pub struct History {
    tails: BTreeMap<RegionId, Tail>,
    /// The map of each revision in `tails`, oldest first.
    order: VecDeque<RegionId>,
    bytes: usize,
    limit: usize,
}

fn weigh(revision: &Revision) -> usize {
    revision.approx_bytes() + REVISION_BYTES + revision.changes.len() * CHANGE_BYTES
}

impl History {
    /// An empty history that will take about `limit` bytes at most, or else one revision.
    pub fn new(limit: usize) -> Self {
        Self { tails: BTreeMap::new(), order: VecDeque::new(), bytes: 0, limit }
    }

    /// Moves all revisions to a history of their own.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.limit))
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Adds the revision that followed version `previous` of a map. The old revisions that make room for
    /// it go to `forgotten`, since freeing many takes long.
    pub fn record(
        &mut self,
        region: RegionId,
        previous: Version,
        revision: Arc<Revision>,
        forgotten: &mut Vec<Arc<Revision>>,
    ) {
        self.bytes += weigh(&revision);
        self.order.push_back(region);
        let new = || Tail { floor: previous, revisions: VecDeque::new() };
        let tail = self.tails.entry(region).or_insert_with(new);
        debug_assert!(tail.revisions.back().is_none_or(|last| last.version == previous));
        tail.revisions.push_back(revision);
        while self.bytes > self.limit
            && self.order.len() > 1
            && let Some(oldest) = self.forget_oldest()
        {
            forgotten.push(oldest);
        }
    }

    fn forget_oldest(&mut self) -> Option<Arc<Revision>> {
        let region = self.order.pop_front()?;
        let tail = self.tails.get_mut(&region)?;
        let oldest = tail.revisions.pop_front()?;
        tail.floor = oldest.version;
        self.bytes -= weigh(&oldest);
        if tail.revisions.is_empty() {
            self.tails.remove(&region);
        }
        Some(oldest)
    }

    /// Every revision since version `after` of a map that has changed since. `None` if some are forgotten.
    pub fn since(
        &self,
        region: RegionId,
        after: Version,
    ) -> Option<impl Iterator<Item = &Revision>> {
        let Tail { revisions, .. } = self.tails.get(&region).filter(|tail| tail.floor <= after)?;
        let first = revisions.partition_point(|revision| revision.version <= after);
        Some(revisions.range(first..).map(|revision| &**revision))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_every_later_revision_or_says_that_it_cannot() {
        let revision = |version| Arc::new(Revision { version: Version(version), changes: vec![] });
        let mut history = History::new(3 * weigh(&revision(0)));
        for (region, previous, version) in [(2, 0, 4), (1, 3, 5), (1, 5, 7), (1, 7, 8), (1, 8, 9)] {
            history.record(RegionId(region), Version(previous), revision(version), &mut vec![]);
        }
        let since = |region, after| {
            let revisions = history.since(RegionId(region), Version(after))?;
            Some(revisions.map(|it| it.version.0).collect::<Vec<_>>())
        };
        assert_eq!([since(1, 5), since(1, 8)], [Some(vec![7, 8, 9]), Some(vec![9])]);
        assert_eq!([since(1, 3), since(2, 0)], [None, None]);
    }
}
