//! How the disk is shared out, and when a checkpoint is due.
//!
//! A checkpoint frees space only once it is complete. Until then the disk holds three things: the old
//! checkpoint, the write-ahead log since, and the new checkpoint. So data may take a third of the disk.
//! Where the disk is tight, checkpoints come sooner and writers wait for them, so that the log never takes
//! the room that the next checkpoint needs.
//!
//! A checkpoint begins with a *cut*: the log moves on to a new segment, and the checkpoint saves the state
//! as of that point. A *spool* is a file that holds a peer's state while it arrives.

use std::time::Duration;

use tokio::time::Instant;

/// After a spool has found no room, the node reports for this long that its disk cannot take a peer's
/// state. The peer tries again much sooner, so the report lasts for as long as the problem does.
const REFUSAL_MEMORY: Duration = Duration::from_secs(30);
/// This many log segments' worth of the disk is set aside before the rest is shared out. It covers the
/// segment in use, the spare segment, the unused end of the last one, and the records that are queued or
/// already admitted.
const RESERVED_SEGMENTS: u64 = 6;
/// A checkpoint is due once the data has shrunk from its peak by the peak divided by this. The checkpoint
/// rewrites the data that is left, so freeing a byte of disk costs at most this many bytes of writing.
const SHRINK_DIVISOR: u64 = 8;

/// A checkpoint with fewer segments' worth of pages than this is cheap, so it is never put off for freeing
/// too little. See `Space::worthwhile_log`.
const LARGE_SEGMENTS: u64 = 8;

/// How much the disk can hold, and what is on it now. All sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Space {
    /// See `Disk::capacity`.
    pub(super) capacity: u64,
    pub(super) segment: u64,
    /// The checkpoint that is on the disk.
    pub(super) checkpoint: u64,
    /// The log between that checkpoint and the last cut. It is deleted when the next checkpoint is
    /// complete.
    pub(super) cut_log: u64,
    /// The most data that the checkpoint and the log may hold.
    pub(super) peak: u64,
    /// The spools of peers' states that are arriving.
    pub(super) spooled: u64,
    pub(super) is_checkpointing: bool,
    /// When a spool last found no room. A later attempt may take minutes to get as far, so each block that
    /// it writes renews a refusal that is still recent. `None` once a spool is complete.
    pub(super) refused_at: Option<Instant>,
}

impl Space {
    fn usable(&self) -> u64 {
        self.capacity.saturating_sub(RESERVED_SEGMENTS * self.segment)
    }

    /// How much data the disk has room for.
    pub(super) fn data_limit(&self) -> u64 {
        self.usable() / 3
    }

    /// How large the whole log may be, and still leave room for a checkpoint of `data`.
    fn log_limit(&self, data: u64) -> u64 {
        self.usable().saturating_sub(self.checkpoint + data)
    }

    /// Whether a checkpoint or a spool of `data` could be written. `log` is the log since the last cut.
    pub(super) fn fits(&self, data: u64, log: u64) -> bool {
        let taken = self.checkpoint + self.cut_log + self.spooled + log;
        taken + data + 2 * self.segment <= self.capacity
    }

    pub(super) fn has_refused_lately(&self) -> bool {
        self.refused_at.is_some_and(|at| at.elapsed() < REFUSAL_MEMORY)
    }

    /// Whether writers must wait, because the log has grown into the room that a checkpoint needs.
    ///
    /// They wait only while a checkpoint is being written, or while a spool is arriving, since the spool
    /// may occupy the room of a checkpoint that is due. Neither of those depends on a writer, so the wait
    /// ends. At other times writers go on: a deletion may be the only way to make a checkpoint fit, and a
    /// deletion is itself a write.
    pub(super) fn is_crowded(&self, data: impl FnOnce() -> u64, log: u64) -> bool {
        if !self.is_checkpointing && self.spooled == 0 {
            return false;
        }
        // Estimates the data once the spooled state is installed. That state replaces some of the present
        // data and may add the rest, so all of it is counted as new, up to the data limit.
        let data = data();
        let installed = (data + self.spooled).min(self.data_limit()).max(data);
        self.cut_log + log > self.log_limit(installed)
    }

    /// Whether the log has grown enough for a checkpoint: by `least`, or by the size of the last checkpoint
    /// if that is more. So once the data has stopped growing, however large it is, checkpoints at most
    /// double the bytes written. On a tight disk one is due sooner: when the log has reached half of
    /// `log_limit`, and at least one segment.
    pub(super) fn has_grown(&self, data: u64, log: u64, least: u64) -> bool {
        let tight = (self.log_limit(data) / 2).max(self.segment);
        self.cut_log + log >= least.max(self.checkpoint).min(tight)
    }

    /// How many bytes to add to the `least` of `has_grown` when this many log segments hold large blocks.
    ///
    /// `least` is there to bound the time that a recovery spends replaying the log. Large writes are far
    /// quicker to replay than as many bytes of small ones, so such a segment counts as only a quarter of
    /// its size.
    pub(super) fn bulk_discount(&self, segments: u64) -> u64 {
        segments * self.segment / 4 * 3
    }

    /// How many bytes the log must have before it pays to write a checkpoint that holds `pages` bytes of
    /// pages.
    ///
    /// While the log holds mostly new pages, a checkpoint would only write those again, and free little. So
    /// a large checkpoint waits until it would free a third of the files, which is when the old checkpoint
    /// and the log together are one and a half times `pages`.
    pub(super) fn worthwhile_log(&self, pages: u64) -> u64 {
        if pages < LARGE_SEGMENTS * self.segment {
            return 0;
        }
        (pages + pages / 2).saturating_sub(self.checkpoint)
    }

    pub(super) fn raise_peak(&mut self, data: u64) {
        self.peak = self.peak.max(data);
    }

    /// Whether so much has been deleted or discarded that a checkpoint should give the space back.
    pub(super) fn has_shrunk(&self, data: u64) -> bool {
        self.peak.saturating_sub(data) >= (self.peak / SHRINK_DIVISOR).max(self.segment)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const MIB: u64 = 1 << 20;

    fn space(capacity: u64, checkpoint: u64) -> Space {
        Space {
            capacity,
            segment: 4 * MIB,
            checkpoint,
            cut_log: 0,
            peak: checkpoint,
            spooled: 0,
            is_checkpointing: false,
            refused_at: None,
        }
    }

    #[test]
    fn on_a_large_disk_a_checkpoint_is_due_when_the_log_is_as_large_as_the_last() {
        let space = space(u64::MAX, 500 * MIB);
        assert!(!space.has_grown(500 * MIB, 499 * MIB, 64 * MIB));
        assert!(space.has_grown(500 * MIB, 500 * MIB, 64 * MIB));
    }

    #[test]
    fn loading_new_data_brings_no_checkpoint_until_half_of_it_is_overwritten() {
        assert_eq!(space(u64::MAX, 0).worthwhile_log(1000 * MIB), 1500 * MIB);
        assert_eq!(space(u64::MAX, 1000 * MIB).worthwhile_log(1000 * MIB), 500 * MIB);
        assert_eq!(space(u64::MAX, 0).worthwhile_log(31 * MIB), 0);
    }

    #[test]
    fn a_small_deletion_waits_for_the_next_checkpoint() {
        assert!(!space(u64::MAX, 800 * MIB).has_shrunk(701 * MIB));
        assert!(space(u64::MAX, 800 * MIB).has_shrunk(700 * MIB));
        assert!(!space(u64::MAX, 3 * MIB).has_shrunk(0));
    }

    #[test]
    fn while_a_state_arrives_writers_wait_before_the_log_takes_the_room_of_a_checkpoint() {
        for (data, spooled) in [(300 * MIB, MIB), (300 * MIB, 300 * MIB), (100 * MIB, 200 * MIB)] {
            let idle = space(924 * MIB, data);
            let receiving = Space { spooled, ..idle };
            let mut logs = (0..924).map(|log| log * MIB);
            let crowded = logs.find(|&log| receiving.is_crowded(|| data, log)).unwrap();
            assert!(idle.fits(idle.data_limit(), crowded));
            assert!(idle.has_grown(data, crowded, u64::MAX));
        }
    }

    proptest! {
        #[test]
        fn within_the_limit_a_checkpoint_is_due_while_it_still_fits(
            capacity in 64 * MIB..4096 * MIB,
            shares in [0..=100u64, 0..=100],
        ) {
            let limit = space(capacity, 0).data_limit();
            let [checkpoint, data] = shares.map(|share| limit * share / 100);
            let space = space(capacity, checkpoint);
            let due = (0..).map(|log| log * MIB).find(|&log| space.has_grown(data, log, 64 * MIB));
            prop_assert!(space.fits(limit, due.unwrap() .min(limit)));
            prop_assert!(space.fits(data, due.unwrap() + 4 * space.segment));
        }
    }
}
