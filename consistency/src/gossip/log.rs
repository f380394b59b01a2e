//! The updates that a replica keeps for its peers.
//!
//! There can be millions. So each origin's are kept in chunks that clones share, and neither a clone nor
//! a trim takes a step for each update.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::{Update, Vector};
use crate::NodeId;

const CHUNK: usize = if cfg!(test) { 4 } else { 1024 };

#[derive(Clone, Debug)]
struct Logged {
    /// Its place in the order in which the replica applied the updates of all origins.
    turn: u64,
    /// The update's [`Write::approx_bytes`](super::Write::approx_bytes).
    bytes: usize,
    update: Arc<Update>,
}

/// Consecutive updates of one origin.
#[derive(Clone, Debug, Default)]
struct Chunk {
    updates: VecDeque<Logged>,
    /// The sum of their bytes.
    bytes: usize,
}

impl Chunk {
    fn push(&mut self, logged: Logged) {
        self.bytes += logged.bytes;
        self.updates.push_back(logged);
    }

    fn pop(&mut self) -> Option<Logged> {
        let logged = self.updates.pop_front()?;
        self.bytes -= logged.bytes;
        Some(logged)
    }

    fn last_number(&self) -> u64 {
        self.updates.back().map_or(0, |last| last.update.number)
    }
}

/// The updates of one origin, in order. No chunk is empty, and all but the first and the last are full.
#[derive(Clone, Debug, Default)]
struct Queue(VecDeque<Arc<Chunk>>);

impl Queue {
    fn first(&self) -> Option<&Logged> {
        self.0.front()?.updates.front()
    }

    fn get(&self, at: usize) -> Option<&Logged> {
        let first = &self.0.front()?.updates;
        match at.checked_sub(first.len()) {
            Some(later) => self.0.get(1 + later / CHUNK)?.updates.get(later % CHUNK),
            None => first.get(at),
        }
    }

    fn push(&mut self, logged: Logged) {
        let mut last = self.0.pop_back_if(|last| last.updates.len() < CHUNK).unwrap_or_default();
        Arc::make_mut(&mut last).push(logged);
        self.0.push_back(last);
    }

    fn pop(&mut self) -> Option<Logged> {
        let logged = Arc::make_mut(self.0.front_mut()?).pop();
        self.0.pop_front_if(|first| first.updates.is_empty());
        logged
    }

    /// Takes out at most a chunk of the updates that are numbered up to `through`.
    fn pop_chunk(&mut self, through: u64) -> Option<Arc<Chunk>> {
        if let Some(whole) = self.0.pop_front_if(|first| first.last_number() <= through) {
            return Some(whole);
        }
        let mut part = Chunk::default();
        while self.first().is_some_and(|first| first.update.number <= through) {
            part.push(self.pop()?);
        }
        (!part.updates.is_empty()).then(|| Arc::new(part))
    }
}

/// Updates that have left a log. Dropping this frees them, which takes long if they are many.
#[derive(Debug, Default)]
pub struct Trimmed(Vec<Arc<Chunk>>);

impl Trimmed {
    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        self.0.iter().map(|chunk| chunk.bytes).sum()
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Log {
    origins: BTreeMap<NodeId, Queue>,
    /// The sum of [`Logged::bytes`].
    bytes: usize,
    /// The last [`Logged::turn`] that was given out.
    turns: u64,
}

impl Log {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, update: Arc<Update>) {
        let bytes = update.write.approx_bytes();
        self.turns += 1;
        self.bytes += bytes;
        self.origins.entry(update.origin).or_default().push(Logged {
            turn: self.turns,
            bytes,
            update,
        });
    }

    /// One of an origin's updates, counted from the oldest that is here.
    pub(super) fn get(&self, origin: NodeId, at: usize) -> Option<&Arc<Update>> {
        Some(&self.origins.get(&origin)?.get(at)?.update)
    }

    /// Takes out the updates that `through` includes, and adds them to `trimmed`.
    pub(super) fn trim(&mut self, through: &Vector, trimmed: &mut Vector) -> Trimmed {
        let mut taken = Trimmed::default();
        for (&origin, queue) in &mut self.origins {
            while let Some(chunk) = queue.pop_chunk(through.get(origin)) {
                trimmed.raise(origin, chunk.last_number());
                taken.0.push(chunk);
            }
        }
        self.bytes -= taken.bytes();
        taken
    }

    /// All updates in the order in which they were pushed. It merges the origins' queues as it goes.
    pub(super) fn into_updates(mut self) -> impl Iterator<Item = Arc<Update>> {
        std::iter::from_fn(move || {
            let turns =
                self.origins.values_mut().filter_map(|queue| Some((queue.first()?.turn, queue)));
            let (_, earliest) = turns.min_by_key(|&(turn, _)| turn)?;
            Some(earliest.pop()?.update)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::gossip::{ProcessId, Write};
    use crate::{Diff, Sequence};

    fn update(origin: NodeId, number: u64, len: u64) -> Arc<Update> {
        let diff = Diff::single(0, vec![0; len as usize].into()).into();
        let write = Write { process: ProcessId(1), sequence: Sequence(number), time: None, diff };
        Arc::new(Update { origin, number, after: Vector::default(), write })
    }

    proptest! {
        #[test]
        fn it_behaves_like_one_list(steps in vec((0..12u8, 0..3u64, 0..14u64), 0..150)) {
            let mut log = Log::default();
            let mut naive = Vec::new();
            let mut applied = Vector::default();
            let mut trimmed = Vector::default();
            for (action, origin, amount) in steps {
                let origin = NodeId(origin);
                let (snapshot, before) = (log.clone(), naive.clone());
                if action == 0 {
                    let last = trimmed.get(origin) + amount;
                    let mut through = Vector::default();
                    through.raise(origin, last);
                    let taken = log.trim(&through, &mut trimmed);
                    naive.retain(|it: &Arc<Update>| it.number > through.get(it.origin));
                    prop_assert_eq!(trimmed.get(origin), last.min(applied.get(origin)));
                    prop_assert_eq!(taken.bytes(), snapshot.bytes() - log.bytes());
                } else {
                    applied.raise(origin, applied.get(origin) + 1);
                    let update = update(origin, applied.get(origin), amount);
                    naive.push(update.clone());
                    log.push(update);
                }
                prop_assert!(snapshot.into_updates().eq(before));
                prop_assert_eq!(log.bytes(), naive.iter().map(|it| it.write.approx_bytes()).sum::<usize>());
                let of_origin = naive.iter().filter(|it| it.origin == origin);
                prop_assert!((0..).map_while(|at| log.get(origin, at)).eq(of_origin));
            }
        }
    }
}
