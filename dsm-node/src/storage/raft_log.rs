//! Raft's log as it is kept in memory, and the state machine that it feeds.

use std::collections::VecDeque;
use std::ops::Range;

use dsm_consistency::LogIndex;
use dsm_consistency::log::{Event, StateMachine};
use dsm_wire::raft::{Applied, Entry, LogId, Payload, Vote};

/// About how much memory an entry takes, and more than its encoding does.
pub(crate) fn entry_bytes(entry: &Entry) -> usize {
    match &entry.payload {
        Payload::Batch(batch) => {
            128 + batch
                .proposals
                .iter()
                .map(|proposal| proposal.command.approx_bytes())
                .sum::<usize>()
        }
        Payload::Blank | Payload::Membership(_) => 1024,
    }
}

#[derive(Debug, Default)]
pub(crate) struct RaftLog {
    pub(crate) vote: Option<Vote>,
    pub(crate) committed: Option<LogId>,
    /// The entry just before the first.
    pub(crate) trimmed: Option<LogId>,
    /// Consecutive. Each has its [`entry_bytes`], since counting again would visit every write in it.
    entries: VecDeque<(Entry, usize)>,
    /// The sum of those sizes.
    bytes: usize,
    /// The same sum over all entries that were ever pushed.
    appended_bytes: u64,
}

impl RaftLog {
    pub(crate) fn last(&self) -> Option<LogId> {
        self.entries.back().map(|(entry, _)| entry.id).or(self.trimmed)
    }

    pub(crate) fn approx_bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn appended_bytes(&self) -> u64 {
        self.appended_bytes
    }

    pub(crate) fn range(&self, indices: Range<u64>) -> impl Iterator<Item = &Entry> {
        self.sized_range(indices).map(|(entry, _)| entry)
    }

    /// The first entries of a range, up to the one with which they reach `bytes`.
    pub(crate) fn first_of(&self, indices: Range<u64>, bytes: usize) -> Vec<Entry> {
        let mut entries = Vec::new();
        let mut taken = 0;
        for (entry, size) in self.sized_range(indices) {
            entries.push(entry.clone());
            taken += size;
            if taken >= bytes {
                break;
            }
        }
        entries
    }

    fn sized_range(&self, indices: Range<u64>) -> impl Iterator<Item = &(Entry, usize)> {
        let first = self.entries.front().map_or(0, |(entry, _)| entry.id.index.0);
        let position =
            |index: u64| index.saturating_sub(first).min(self.entries.len() as u64) as usize;
        self.entries.range(position(indices.start)..position(indices.end.max(indices.start)))
    }

    pub(crate) fn push(&mut self, entry: Entry) {
        self.truncate_from(entry.id.index);
        debug_assert!(
            self.entries.back().is_none_or(|(last, _)| last.id.index.0 + 1 == entry.id.index.0),
            "the entries are consecutive"
        );
        let bytes = entry_bytes(&entry);
        self.bytes += bytes;
        self.appended_bytes += bytes as u64;
        self.entries.push_back((entry, bytes));
    }

    pub(crate) fn truncate_from(&mut self, index: LogIndex) {
        while let Some((_, bytes)) = self.entries.pop_back_if(|(it, _)| it.id.index >= index) {
            self.bytes -= bytes;
        }
    }

    pub(crate) fn trim_through(&mut self, id: LogId) {
        while let Some((_, bytes)) = self.entries.pop_front_if(|(it, _)| it.id.index <= id.index) {
            self.bytes -= bytes;
        }
        self.trimmed = self.trimmed.max(Some(id));
    }

    /// Whether a log that has this entry differs from this one in what is committed. Terms never fall
    /// along a log, so that can be told even of an entry that this log lacks.
    pub(crate) fn is_contradicted_by(&self, theirs: LogId) -> bool {
        let Some(committed) = self.committed.max(self.trimmed) else { return false };
        if theirs.index > committed.index {
            return theirs.term < committed.term;
        }
        match self.trimmed {
            Some(trimmed) if theirs.index < trimmed.index => theirs.term > trimmed.term,
            Some(trimmed) if theirs.index == trimmed.index => theirs != trimmed,
            _ => self.range(theirs.index.0..theirs.index.0 + 1).any(|own| own.id != theirs),
        }
    }

    /// The last entry to trim so that at most `keep` remains, short of any after `limit`.
    pub(crate) fn trim_point(&self, keep: usize, limit: LogIndex) -> Option<LogId> {
        let mut left = self.bytes;
        let mut through = None;
        for (entry, bytes) in &self.entries {
            if left <= keep || entry.id.index > limit {
                break;
            }
            left -= bytes;
            through = Some(entry.id);
        }
        through
    }
}

/// The state machine, and how far into the log it is. A clone is a snapshot.
#[derive(Clone, Debug, Default)]
pub(crate) struct Machine {
    pub(crate) state: StateMachine,
    pub(crate) applied: Applied,
}

impl Machine {
    pub(crate) fn index(&self) -> LogIndex {
        self.applied.last.map_or(LogIndex(0), |last| last.index)
    }

    pub(crate) fn next_index(&self) -> u64 {
        self.applied.last.map_or(0, |last| last.index.0.saturating_add(1))
    }

    pub(crate) fn apply(&mut self, entry: &Entry, events: &mut Vec<Event>) {
        self.applied.last = Some(entry.id);
        match &entry.payload {
            Payload::Blank => {}
            Payload::Batch(batch) => self.state.apply(entry.id.index, entry.id.term, batch, events),
            Payload::Membership(membership) => {
                self.applied.membership_id = Some(entry.id);
                self.applied.membership = membership.clone();
            }
        }
    }
}
