//! What to do about a slow reader of the state: a follower that fetches a snapshot, or a backup.
//!
//! The reader works from a clone of the state, so writes cost memory meanwhile. The clone keeps the *old
//! page* that each write replaces, and a follower will also need the log from its snapshot on. Each kind of
//! memory has an allowance, and a reader that uses one up is *shed*: the node gives up on it. But a large
//! state takes long to send even on a quick link, so with that rule alone no follower would ever catch up
//! under steady writes. Writers are therefore slowed down for a reader that is quicker than they are. A
//! slower reader could not keep up afterwards either, so writers are not slowed down for it.
//!
//! All readers and the checkpoint share one allowance for old pages, so a reader may find much of it used
//! by others. Each reader is therefore judged by how much the old pages have grown since it began. When the
//! allowance is used up, a quick reader is not shed at once, since a checkpoint that ends or a slower
//! reader that is shed may be about to free some. Writers wait until old pages are within the allowance
//! again.

use std::time::Duration;

use tokio::time::Instant;

/// The longest run of `HoldWriters` verdicts. A `Go` follows, so that writers get a turn even if the reader
/// has stalled.
const MAX_HOLD: Duration = Duration::from_millis(100);
/// How long a quick reader is spared while old pages are over their allowance and no checkpoint is being
/// written. Slower readers are shed in that time, which may free enough.
const GRACE: Duration = Duration::from_millis(100);

/// Memory that is kept for a reader's sake.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    pub(crate) bytes: u64,
    pub(crate) allowed: u64,
}

impl Usage {
    fn share(self) -> f64 {
        self.bytes as f64 / self.allowed.max(1) as f64
    }

    /// Whichever is nearer to its allowance.
    fn or_tighter(self, other: Self) -> Self {
        if other.share() > self.share() { other } else { self }
    }

    /// This usage without the `taken` bytes that others account for. They come off both the bytes used and
    /// the allowance.
    fn beyond(self, taken: u64) -> Self {
        Self { bytes: self.bytes - taken, allowed: self.allowed.saturating_sub(taken) }
    }

    pub(crate) fn is_over(self) -> bool {
        self.bytes > self.allowed
    }
}

/// How things stand for a reader.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    /// The bytes that it has taken so far.
    pub(super) read: u64,
    /// The old pages that all clones of the state hold, not only this reader's.
    pub(super) copies: Usage,
    /// Any other memory that is kept for this reader, such as the log that a follower will need.
    pub(super) kept: Option<Usage>,
    pub(super) is_checkpointing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Go,
    HoldWriters,
    Shed,
}

/// Whether to slow writers down for a reader. This is decided once half of an allowance is used: either
/// half of what others left of the one for old pages, or half of the one for `Sample::kept`.
#[derive(Clone, Copy, Debug)]
enum Plan {
    /// The second half of the allowance is released to writers at an even rate over `span`, starting at
    /// `from`. They are held whenever they have used more than has been released.
    Assist {
        from: Instant,
        span: Duration,
    },
    LeaveAlone,
}

#[derive(Debug)]
pub(super) struct Pace {
    started: Instant,
    /// The bytes that the reader has to read.
    total: u64,
    /// The smallest size in bytes that the old pages have had since the reader began. That much is counted
    /// as held by other readers or the checkpoint, and only the rest as this reader's.
    inherited: u64,
    /// When the old pages were last within their allowance, or a checkpoint, which frees old pages as it
    /// goes, was last being written. `GRACE` runs from this time.
    last_excused: Instant,
    plan: Option<Plan>,
    last_go: Instant,
}

impl Pace {
    /// `inherited` is the size of the old pages that there are already.
    pub(super) fn new(now: Instant, total: u64, inherited: u64) -> Self {
        Self { started: now, total, inherited, last_excused: now, plan: None, last_go: now }
    }

    pub(super) fn judge(&mut self, now: Instant, sample: Sample) -> Verdict {
        let Sample { read, copies, kept, is_checkpointing } = sample;
        if copies.bytes < self.inherited {
            self.inherited = copies.bytes;
            // Others have freed old pages, which leaves this reader more of the allowance. If it was judged
            // too slow it may yet prove to be quick, so that decision is made again.
            self.plan.take_if(|plan| matches!(plan, Plan::LeaveAlone));
        }
        if is_checkpointing || !copies.is_over() {
            self.last_excused = now;
        }
        let own = copies.beyond(self.inherited);
        let is_spared = self.outruns(own, read) && now - self.last_excused < GRACE;
        if (copies.is_over() && !is_spared) || kept.is_some_and(Usage::is_over) {
            return Verdict::Shed;
        }
        let usage = kept.map_or(own, |kept| own.or_tighter(kept));
        if self.plan.is_none() && usage.share() >= 0.5 {
            self.plan = Some(self.make_plan(now, usage, read));
        }
        if let Some(Plan::Assist { from, span }) = self.plan
            && usage.share() > 0.5 + 0.5 * (now - from).div_duration_f64(span)
            && now - self.last_go < MAX_HOLD
        {
            return Verdict::HoldWriters;
        }
        self.last_go = now;
        Verdict::Go
    }

    /// Whether the reader has been at least as quick as the writers: it has read as many bytes as their
    /// writes have added to `usage`, or has read everything.
    fn outruns(&self, usage: Usage, read: u64) -> bool {
        read >= usage.bytes.min(self.total)
    }

    /// Assists only a reader that has begun to read, and outruns the writers. Its speed so far gives an
    /// estimate of the time to read everything. A follower must then install what it has read, so the plan
    /// ends at twice that time from the reader's start.
    fn make_plan(&self, now: Instant, usage: Usage, read: u64) -> Plan {
        if read == 0 || !self.outruns(usage, read) {
            return Plan::LeaveAlone;
        }
        let elapsed = now - self.started;
        let time_to_read = elapsed.mul_f64(self.total.max(read) as f64 / read as f64);
        Plan::Assist { from: now, span: time_to_read * 2 - elapsed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const TICKS_PER_SECOND: u64 = 100;

    /// Reads 1 GiB with an allowance of 160 MiB, at these rates in MiB/s. Returns whether the reader
    /// got to the end, and for how many ticks the writers were held.
    fn race(reading: u64, writing: u64) -> (bool, u32) {
        let total = 1024 * MIB;
        let mut now = Instant::now();
        let mut pace = Pace::new(now, total, 0);
        let (mut read, mut written, mut held) = (0, 0, 0);
        while read < total {
            now += Duration::from_secs(1) / TICKS_PER_SECOND as u32;
            read += reading * MIB / TICKS_PER_SECOND;
            let copies = Usage { bytes: written, allowed: 160 * MIB };
            match pace.judge(now, Sample { read, copies, kept: None, is_checkpointing: false }) {
                Verdict::Go => written += writing * MIB / TICKS_PER_SECOND,
                Verdict::HoldWriters => held += 1,
                Verdict::Shed => return (false, held),
            }
        }
        (true, held)
    }

    #[test]
    fn light_writes_are_never_held() {
        assert_eq!(race(200, 10), (true, 0));
    }

    #[test]
    fn a_reader_that_is_quicker_than_the_writers_gets_to_the_end() {
        let (has_finished, held) = race(200, 100);
        assert!(has_finished && held > 0, "{has_finished}, {held}");
    }

    #[test]
    fn a_reader_that_is_slower_than_the_writers_is_shed_and_holds_nobody() {
        assert_eq!(race(6, 24), (false, 0));
        assert_eq!(race(0, 24), (false, 0));
    }
}
