//! The operations that change pages. Each checks everything before it changes anything.

use std::sync::Arc;

use bytes::Bytes;

use super::claims::Claim;
use super::machine::Step;
use super::{Answer, Atomic, Changes, Event, Outcome, StateMachine};
use crate::limits::{MAX_ACCESS, MAX_RELEASE};
use crate::{
    Diff, Feature, LogIndex, PAGE_SIZE, PageRanges, Refusal, RegionId, RequestId, Run, SessionId,
};

/// A diff with more runs or bytes than these is reported only by its pages. Whoever handles the events
/// then neither goes through it nor has to free it.
const MAX_REPORTED_RUNS: usize = 8192;
const MAX_REPORTED_BYTES: u64 = 16 << 20;

impl StateMachine {
    pub(super) fn write(
        &mut self,
        region: RegionId,
        offset: u64,
        data: &Bytes,
        fence: Option<RequestId>,
        step: &mut Step<'_>,
    ) -> Answer {
        let info = &self.region(region)?.info;
        info.require(Feature::LoggedWrites)?;
        info.check_access(offset, data.len() as u64)?;
        self.check_fence(region, fence)?;
        self.commit(region, Diff::single(offset, data.clone()), step)
    }

    pub(super) fn write_batch(
        &mut self,
        region: RegionId,
        diff: &Arc<Diff>,
        step: &mut Step<'_>,
    ) -> Answer {
        self.region(region)?.info.require(Feature::LoggedWrites)?;
        let len = diff.bytes();
        if len > MAX_ACCESS {
            return Err(Refusal::AccessTooLarge { len });
        }
        self.commit(region, diff.clone(), step)
    }

    pub(super) fn atomic(
        &mut self,
        id: RegionId,
        offset: u64,
        atomic: Atomic,
        mut diff: Diff,
        step: &mut Step<'_>,
    ) -> Answer {
        let region = self.region(id)?;
        region.info.check_word(Feature::Atomics, offset)?;
        if !diff.0.is_empty() {
            region.info.require(Feature::BufferedWrites)?;
        }
        let mut word = region.memory.word(offset).to_le_bytes();
        diff.overlay(offset, &mut word);
        let before = u64::from_le_bytes(word);
        let stored = match atomic {
            Atomic::FetchAdd(_) | Atomic::Swap(_) => true,
            Atomic::CompareAndSwap { expected, .. } => before == expected,
            Atomic::StoreConditional { version, .. } => {
                let own_write = diff.pages().any(|page| page.0 == offset / PAGE_SIZE as u64);
                region.memory.version(offset) == version && !own_write
            }
        };
        if stored {
            let word = atomic.new_word(before).to_le_bytes();
            diff.0.push(Run { offset, data: Bytes::copy_from_slice(&word) });
        }
        self.commit(id, diff, step)?;
        Ok(Outcome::Word { before, stored })
    }

    /// Applies buffered writes. The leader recalls no lease for a publication, so one to a leased
    /// region would leave cached pages stale. They are therefore refused on all but the buffered models.
    pub(super) fn publish(&mut self, region: RegionId, diff: Diff, step: &mut Step<'_>) -> Answer {
        if !diff.0.is_empty() {
            self.region(region)?.info.require(Feature::BufferedWrites)?;
        }
        self.commit(region, diff, step)
    }

    /// Zeroes a range. On `entry` it acts as if it took and released every lock with bytes in the range,
    /// so it is refused while any of those is held.
    pub(super) fn discard(
        &mut self,
        id: RegionId,
        offset: u64,
        len: u64,
        step: &mut Step<'_>,
    ) -> Answer {
        let region = self.region_mut(id)?;
        region.info.require(Feature::Discards)?;
        let range = region.info.check_range(offset, len)?;
        if range.is_empty() {
            return Ok(Outcome::Done);
        }
        let bound: Vec<_> = region.bindings.overlapping(range.clone()).cloned().collect();
        if let Some((_, lock)) = bound.iter().find(|(_, lock)| region.locks.contains_key(lock)) {
            return Err(Refusal::LockHeld { lock: lock.clone() });
        }
        // A release earlier in this entry has left its client a copy as of this same index. The discard
        // must count as later than that copy.
        let next = LogIndex(step.index.0 + 1);
        for (bytes, lock) in bound {
            let zeroed = bytes.start.max(range.start)..bytes.end.min(range.end);
            region.bindings.record(&lock, [zeroed].into_iter(), next);
        }
        // Nobody can write past the region's end, so a last page that is short can be freed too.
        let is_to_the_end = range.end == region.info.spec.size;
        let end =
            if is_to_the_end { range.end.next_multiple_of(PAGE_SIZE as u64) } else { range.end };
        let before = region.memory.resident_bytes();
        region.memory.discard(range.start..end, step.index);
        let freed = before - region.memory.resident_bytes();
        self.counters.resident_bytes -= freed;
        step.events.push(Event::Rewritten(id, PageRanges::of_bytes(range)));
        Ok(Outcome::Done)
    }

    /// Sets aside a part of a large release.
    ///
    /// Staged parts count against the memory limit. But a release that only overwrites resident pages
    /// must succeed even at the limit, so staging may exceed it by the size of one release.
    pub(super) fn stage(
        &mut self,
        request_id: RequestId,
        diff: &Diff,
        step: &mut Step<'_>,
    ) -> Answer {
        let resident = self.resident_after(diff.approx_bytes() as u64, MAX_RELEASE)?;
        self.add_claim(request_id, Claim::Staged(Arc::new(diff.clone())), step)?;
        self.counters.resident_bytes = resident;
        Ok(Outcome::Done)
    }

    /// Joins the parts of a release. The staged ones are used up, whatever becomes of it.
    pub(super) fn assemble(
        &mut self,
        session: SessionId,
        changes: &Changes,
        step: &mut Step<'_>,
    ) -> Result<Diff, Refusal> {
        let mut whole = Diff::default();
        for &sequence in &changes.staged {
            let request_id = RequestId { session, sequence };
            let Some(Claim::Staged(part)) = self.claims.get(&request_id) else {
                return Err(Refusal::Abandoned);
            };
            whole.0.extend_from_slice(&part.0);
            self.drop_claim(request_id, step);
        }
        whole.0.extend_from_slice(&changes.diff.0);
        let len = whole.bytes();
        if len > MAX_RELEASE {
            return Err(Refusal::ReleaseTooLarge { len });
        }
        Ok(whole)
    }

    /// Applies the whole diff, or none of it.
    pub(super) fn commit(
        &mut self,
        id: RegionId,
        diff: impl Into<Arc<Diff>>,
        step: &mut Step<'_>,
    ) -> Answer {
        let region = self.region(id)?;
        let diff = diff.into();
        for run in &diff.0 {
            region.info.check_range(run.offset, run.data.len() as u64)?;
        }
        // Finding which pages are new takes a lookup of each, and matters only near the limit.
        let most_growth = (diff.pages().count() * PAGE_SIZE) as u64;
        if self.resident_after(most_growth, 0).is_err() {
            self.resident_after(region.memory.growth(diff.pages()), 0)?;
        }
        let memory = &mut self.region_mut(id)?.memory;
        let bytes_before = memory.resident_bytes();
        for run in &diff.0 {
            memory.write(run.offset, &run.data, step.index);
        }
        self.counters.resident_bytes += memory.resident_bytes() - bytes_before;
        if diff.0.len() > MAX_REPORTED_RUNS || diff.bytes() > MAX_REPORTED_BYTES {
            step.events.push(Event::Rewritten(id, PageRanges::covering(&diff)));
        } else if !diff.0.is_empty() {
            step.events.push(Event::Written(id, diff));
        }
        Ok(Outcome::Done)
    }

    /// The resident bytes after some `growth`, unless that passes the limit by more than `headroom`.
    /// A growth of zero is always allowed, so pages and entries can be overwritten even above a limit
    /// that has been lowered.
    pub(super) fn resident_after(&self, growth: u64, headroom: u64) -> Result<u64, Refusal> {
        let resident = self.counters.resident_bytes + growth;
        let limit = self.limits().resident_bytes;
        if growth > 0 && resident > limit.saturating_add(headroom) {
            return Err(Refusal::MemoryFull { limit });
        }
        Ok(resident)
    }
}
