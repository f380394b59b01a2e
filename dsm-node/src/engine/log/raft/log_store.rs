//! openraft's view of the log: changes take effect in memory at once, and go to the write-ahead log.

use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use dsm_consistency::LogIndex;
use dsm_wire::raft::{Entry, LogId, Vote};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};

use super::convert::Convert;
use super::types::Types;
use super::watchdog::Watchdog;
use crate::storage::{Record, Storage};

/// An append to a follower takes no more entries once it is about this large.
const APPEND_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub(super) struct LogStore {
    pub(super) storage: Arc<Storage>,
    pub(super) watchdog: Arc<Watchdog>,
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before + 1,
            Bound::Unbounded => 0,
        };
        let log = self.storage.log.lock();
        let entries =
            log.range(start..u64::MAX).take_while(|entry| range.contains(&entry.id.index.0));
        Ok(entries.cloned().map(Convert::theirs).collect())
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let entries = self.storage.log.lock().first_of(start..end, APPEND_BYTES);
        Ok(entries.into_iter().map(Convert::theirs).collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.storage.log.lock().vote.theirs())
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let log = self.storage.log.lock();
        Ok(LogState { last_purged_log_id: log.trimmed.theirs(), last_log_id: log.last().theirs() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        {
            let vote = Vote::ours(*vote);
            let mut log = self.storage.log.lock();
            log.vote = Some(vote);
            self.storage.wal.append(&Record::Vote(vote));
        }
        self.watchdog.wait_for_disk(self.storage.wal.sync()).await
    }

    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        let mut log = self.storage.log.lock();
        log.committed = Convert::ours(committed);
        if let Some(id) = log.committed {
            self.storage.wal.append(&Record::Committed(id));
        }
        self.storage.advanced.notify_waiters();
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        Ok(self.storage.log.lock().committed.theirs())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let mut log = self.storage.log.lock();
        for entry in entries.into_iter().map(Entry::ours) {
            self.storage.wal.append(&Record::Entry(entry.clone()));
            log.push(entry);
        }
        self.storage.wal.on_durable(|| callback.io_completed(Ok(())));
        self.storage.advanced.notify_waiters();
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let first_void = LogIndex(last.map_or(0, |last| last.index + 1));
        let mut log = self.storage.log.lock();
        debug_assert!(
            log.committed.is_none_or(|committed| committed.index < first_void),
            "a committed entry is never truncated"
        );
        self.storage.wal.append(&Record::Truncate(first_void));
        log.truncate_from(first_void);
        Ok(())
    }

    /// Only memory is freed. The disk keeps each entry until a checkpoint covers it.
    async fn purge(&mut self, through: LogIdOf<Types>) -> io::Result<()> {
        self.storage.log.lock().trim_through(LogId::ours(through));
        Ok(())
    }
}
