//! Buffered writes, and the order of the calls that read and publish them.
//!
//! A *publication* is a sync, a flush, an atomic, an arrival at a barrier or a release. It must not
//! take effect before the writes that the handle made before it began. It carries them if they are
//! still buffered, and a release carries its guard's writes too. Writes stay in their
//! [buffer](super::buffers) until the cluster has them.
//!
//! Calls run side by side, but for three waits. Each is for a call that began earlier or is running
//! already, so there is no cycle and no call starves.
//!
//! 1. A publication waits while another carries writes of the handle that it needs.
//! 2. A publication waits for another that writes any of the same bytes.
//! 3. A read waits for the running publications and the earlier atomics that write any of its bytes.
//!    The cluster may have applied one of them and then a later write, which laying the first over
//!    the read would hide.
//!
//! The handle's writes are *lost* if a release that needs them fails, or if a publication that carries
//! them has an unknown outcome. No later publication may then pass for a success until the program
//! has been told, and the next flush fails in any case.

mod end;
mod fetches;
mod reads;
mod start;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use dsm_consistency::limits::MAX_RELEASE;
use dsm_consistency::log::Atomic;
use dsm_consistency::{Refusal, WriteBuffer};
use fetches::Fetches;

use super::CallId;
use super::buffers::{Buffers, GuardId, Owner};
use crate::engine::log::SessionEpoch;
use crate::{Error, Result};

const WORD: u64 = size_of::<u64>() as u64;

/// What a publication does besides publishing the handle's writes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Intent {
    Sync,
    /// An arrival at a barrier.
    Arrive,
    /// It reads the cluster's word at `offset`, and with an `atomic` modifies it.
    Word {
        offset: u64,
        atomic: Option<Atomic>,
    },
    Release(GuardId),
}

#[derive(Debug)]
struct Publication {
    intent: Intent,
    /// It needs the handle's writes of the generations below this.
    needs: u64,
    stage: Stage,
}

#[derive(Debug)]
enum Stage {
    Waiting,
    /// It can never start, because writes that it needs were lost.
    Failed(Error),
    /// It carries these buffers.
    Running(Vec<Owner>),
}

/// A read that has not begun to fetch.
#[derive(Debug)]
struct Read {
    range: Range<u64>,
    /// The publications that were running when it began, and write any of its bytes.
    awaited: Vec<CallId>,
}

#[derive(Debug)]
struct Loss {
    /// The publication that lost the writes, unless there were several.
    lost_by: Option<CallId>,
    error: Error,
}

#[derive(Debug, Default)]
pub(super) struct Buffered {
    buffers: Buffers,
    /// The handle's writes are counted in generations, and a publication that takes them starts the
    /// next. This one takes the new writes. The only other that can have a buffer is the one before it,
    /// while a publication carries that.
    generation: u64,
    /// No write of a generation below this is waiting to be published.
    cleared: u64,
    /// The publication that carries each buffer. A guard's is listed as soon as its release begins.
    carriers: BTreeMap<Owner, CallId>,
    publications: BTreeMap<CallId, Publication>,
    /// The publications that modify a word, by the word's offset.
    atomics: BTreeSet<(u64, CallId)>,
    reads: BTreeMap<CallId, Read>,
    fetches: Fetches,
    /// No guard's buffer is larger than this.
    most_guarded_bytes: u64,
    /// The guards whose buffers were discarded because a later write over them may have been published.
    aborted: BTreeSet<GuardId>,
    /// A loss of the handle's writes, kept until a call has returned it to the program.
    loss: Option<Loss>,
    /// The first loss since a flush last failed. The call that returned `loss` may belong to another
    /// task than the one that made the writes, so the next flush reports it again.
    loss_for_flush: Option<Error>,
}

impl Buffered {
    /// Whether there is nothing to read, to publish or to report.
    pub(super) fn is_idle(&self) -> bool {
        self.buffers.is_empty() && self.loss.is_none()
    }

    pub(super) fn own_bytes(&self) -> u64 {
        self.buffers.bytes(self.own())
    }

    pub(super) fn unreported_loss(&self) -> Option<&Error> {
        self.loss.as_ref().map(|loss| &loss.error)
    }

    pub(super) fn is_guarded(&self, range: Range<u64>) -> bool {
        let mut guarded =
            self.buffers.guards().filter_map(|guard| self.buffers.get(Owner::Guard(guard)));
        guarded.any(|buffer| buffer.touches(range.clone()))
    }

    /// The buffer that takes the handle's new writes.
    fn own(&self) -> Owner {
        Owner::Handle { generation: self.generation }
    }

    fn is_own_in_flight(&self) -> bool {
        matches!(self.carriers.first_key_value(), Some((Owner::Handle { .. }, _)))
    }

    fn running_carrier(&self, owner: Owner) -> Option<CallId> {
        let is_running = |it: &CallId| matches!(self.publications[it].stage, Stage::Running(_));
        self.carriers.get(&owner).copied().filter(is_running)
    }

    pub(super) fn write(&mut self, guard: Option<GuardId>, offset: u64, data: &[u8]) -> Result<()> {
        if guard.is_some_and(|guard| self.aborted.contains(&guard)) {
            return Err(aborted());
        }
        let owner = guard.map_or(self.own(), Owner::Guard);
        let range = offset..offset + data.len() as u64;
        let kept = |buffer: &WriteBuffer| buffer.bytes() - buffer.bytes_within(range);
        let bytes = self.buffers.get(owner).map_or(0, kept) + data.len() as u64;
        // Any guard's release must be able to carry the handle's writes too.
        if guard.is_none() && bytes + self.most_guarded_bytes > MAX_RELEASE {
            let guarded =
                self.buffers.guards().map(|guard| self.buffers.bytes(Owner::Guard(guard)));
            self.most_guarded_bytes = guarded.max().unwrap_or(0);
        }
        let len = bytes + if guard.is_some() { self.own_bytes() } else { self.most_guarded_bytes };
        if len > MAX_RELEASE {
            return Err(Error::refused(Refusal::ReleaseTooLarge { len }));
        }
        if guard.is_some() {
            self.most_guarded_bytes = self.most_guarded_bytes.max(bytes);
        }
        if !data.is_empty() {
            self.buffers.write(owner, offset, data);
        }
        Ok(())
    }

    /// A guard is gone. If it is being released, its writes are left to that call.
    pub(super) fn discard(&mut self, guard: GuardId) {
        self.aborted.remove(&guard);
        if !self.carriers.contains_key(&Owner::Guard(guard)) {
            self.buffers.discard(Owner::Guard(guard));
        }
    }

    /// Discards the buffers of the guards from any session epoch but the `current` one, and returns
    /// whether there were any. A release that is running already is left for the cluster to decide.
    pub(super) fn discard_lost_guards(
        &mut self,
        current: impl FnOnce() -> Option<SessionEpoch>,
    ) -> bool {
        // Guards are in order of epoch, so if the first and the last are current, all are.
        let ends = [self.buffers.guards().next(), self.buffers.guards().next_back()];
        let [Some(first), Some(last)] = ends else { return false };
        let current = current();
        let is_lost = |guard: &GuardId| Some(guard.epoch) != current;
        if !is_lost(&first) && !is_lost(&last) {
            return false;
        }
        let lost = self.buffers.guards().filter(is_lost).map(Owner::Guard);
        let lost: Vec<Owner> =
            lost.filter(|&owner| self.running_carrier(owner).is_none()).collect();
        for &owner in &lost {
            self.buffers.discard(owner);
        }
        !lost.is_empty()
    }

    /// Checks what the fields' comments say. It looks at every call, so only tests can afford it.
    #[cfg(test)]
    pub(super) fn assert_invariants(&self) {
        assert!(self.cleared <= self.generation);
        for (&owner, call_id) in &self.carriers {
            let Publication { intent, stage, .. } = &self.publications[call_id];
            match owner {
                Owner::Handle { generation } => {
                    assert_eq!(generation + 1, self.generation);
                    assert!(matches!(stage, Stage::Running(carried) if carried.contains(&owner)));
                }
                Owner::Guard(guard) => {
                    assert!(matches!(intent, Intent::Release(it) if *it == guard))
                }
            }
            // No two running publications write the same byte.
            let carrier = self.running_carrier(owner);
            for other in self.buffers.overlapping(owner).filter_map(|it| self.running_carrier(it)) {
                assert!(carrier.is_none_or(|carrier| carrier == other));
            }
        }
        for generation in 0..self.generation {
            let owner = Owner::Handle { generation };
            assert!(self.buffers.get(owner).is_none() || self.carriers.contains_key(&owner));
        }
        for guard in self.buffers.guards() {
            assert!(self.buffers.bytes(Owner::Guard(guard)) <= self.most_guarded_bytes);
            assert!(!self.aborted.contains(&guard));
        }
        assert!(self.atomics.iter().all(|(_, call_id)| self.publications.contains_key(call_id)));
    }
}

/// The error of a guard that is listed in [`Buffered::aborted`].
fn aborted() -> Error {
    let message = "this guard's writes are discarded, because the handle wrote over some of them in a \
                   call of unknown outcome; acquire the lock again, read, and redo them";
    Error::LockLost { message: message.into() }
}
