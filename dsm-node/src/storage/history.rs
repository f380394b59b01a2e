//! The file `runs`: this node's past runs, the latest that it has heard of its peers, and whether it has
//! been shut out. `crate::runs` says what they are for.
//!
//! Release 1 ignores the file, so it is kept whatever the cluster's format.

use std::collections::{BTreeMap, VecDeque};

use dsm_consistency::NodeId;
use dsm_wire::runs::{Run, Sighting, WalPosition};
use serde::{Deserialize, Serialize};

use super::blocks::Header;
use super::draft::{read_one, write_whole};
use crate::disk::{Disk, exists, failed};
use crate::error::StorageError;

const FILE: &str = "runs";
const MAGIC: &[u8; 8] = b"dsm-run\n";
/// How many past runs are remembered.
const MAX_RUNS: usize = 64;

/// Why a node serves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub(crate) enum ShutOutCause {
    #[error(
        "this node has forgotten what it promised its peers: its data directory is an older image, or a copy of another's. It serves nothing; stop it, start it with an empty directory, and run `dsm member replace` with its name"
    )]
    WentBack,
    #[error(
        "this node is a clone of one that still runs. It serves nothing; stop it. To put it in the other's place, start it with an empty data directory, and run `dsm member replace` with its name"
    )]
    Cloned,
    #[error(
        "the leader's log contradicts entries that this node has applied, so other nodes have lost acknowledged writes. It serves nothing; save its data with `dsm backup --data-dir`, then start it with an empty directory, and run `dsm member replace` with its name"
    )]
    Contradicted,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct History {
    pub(crate) run: Run,
    /// The runs before that one, oldest first, each with the end of the log that it left.
    past: VecDeque<Sighting>,
    pub(crate) peers: BTreeMap<NodeId, Sighting>,
    pub(crate) shut_out_cause: Option<ShutOutCause>,
}

impl History {
    /// Durably begins a run with this `id`. The log that has been recovered ends at `end`.
    pub(crate) fn begin_run(
        disk: &dyn Disk,
        id: u64,
        end: WalPosition,
    ) -> Result<Self, StorageError> {
        let history = if exists(disk, FILE).map_err(failed(disk, ""))? {
            read_one::<Self>(disk, FILE, MAGIC)?.0.next(id, end)
        } else {
            Self::first(id)
        };
        history.save(disk).map(|()| history)
    }

    fn first(id: u64) -> Self {
        let run = Run { number: 1, id };
        Self { run, past: VecDeque::new(), peers: BTreeMap::new(), shut_out_cause: None }
    }

    fn next(mut self, id: u64, end: WalPosition) -> Self {
        self.past.push_back(Sighting { run: self.run, position: end });
        if self.past.len() > MAX_RUNS {
            self.past.pop_front();
        }
        Self { run: Run { number: self.run.number.saturating_add(1), id }, ..self }
    }

    pub(crate) fn save(&self, disk: &dyn Disk) -> Result<(), StorageError> {
        write_whole(disk, FILE, Header::plain(MAGIC, self.run.id), self)
    }

    /// Whether this node still has all that it had when a peer saw it. Its log now ends at `end`.
    pub(crate) fn accounts_for(&self, seen: Sighting, end: WalPosition) -> bool {
        let present = Sighting { run: self.run, position: end };
        // Of a run that is no longer remembered, only the position can be checked.
        let oldest = self.past.front().unwrap_or(&present);
        if seen.run.number < oldest.run.number {
            return seen.position <= oldest.position;
        }
        let mut runs = self.past.iter().chain([&present]);
        runs.any(|own| own.run == seen.run && seen.position <= own.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(offset: u64) -> WalPosition {
        WalPosition { segment: 0, offset }
    }

    fn seen(history: &History, offset: u64) -> Sighting {
        Sighting { run: history.run, position: at(offset) }
    }

    #[test]
    fn its_bytes_are_pinned() {
        let mut history = History::first(7).next(8, at(300));
        history.peers.insert(NodeId(9), seen(&history, 5));
        for (position, cause) in
            [ShutOutCause::WentBack, ShutOutCause::Cloned, ShutOutCause::Contradicted]
                .into_iter()
                .enumerate()
        {
            history.shut_out_cause = Some(cause);
            let pinned = [2, 8, 1, 1, 7, 0, 251, 44, 1, 1, 9, 2, 8, 0, 5, 1, position as u8];
            assert_eq!(dsm_wire::codec::encode(&history), pinned);
        }
    }

    #[test]
    fn a_node_that_crashed_accounts_for_all_that_was_durable() {
        let first = History::first(1);
        let mut history = first.clone();
        for id in 2..200 {
            let before = seen(&history, id);
            history = history.next(id, at(id));
            assert!(history.accounts_for(before, at(id)));
            assert!(history.accounts_for(seen(&first, 2), at(id)));
        }
    }

    #[test]
    fn an_older_image_is_found_out_however_much_it_has_written_since() {
        let original = History::first(1);
        let restored = original.clone().next(2, at(100));
        assert!(!restored.accounts_for(seen(&original, 101), at(5000)));
    }

    #[test]
    fn an_image_from_before_a_restart_is_found_out_even_if_nothing_was_written() {
        let image = History::first(1);
        let restarted = image.clone().next(2, at(100));
        let restored = image.next(3, at(100));
        assert!(!restored.accounts_for(seen(&restarted, 100), at(100)));
    }

    #[test]
    fn a_run_that_is_put_back_with_its_memory_is_found_out() {
        let history = History::first(1);
        assert!(!history.accounts_for(seen(&history, 101), at(100)));
    }
}
