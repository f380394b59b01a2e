//! Claims, and the acquiring and releasing of locks.
//!
//! A *claim* is something that a session holds until it gives that up or ends: a place in a lock's
//! queue, a place at a barrier, a staged part of a release, or a queue's job or the wait for one.
//!
//! A lock's holder is one acquisition, named by the request id of its call, and not a whole session. So
//! a late or repeated release cannot free the lock under a later acquisition by the same client.

use std::ops::{Bound, Range};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::barrier::Party;
use super::lock::{Lock, Place};
use super::machine::Step;
use super::{Answer, Event, LockMode, Operation, Outcome, RegionState, StateMachine};
use crate::limits::{MAX_CALLS, MAX_PARTIES};
use crate::object::{Consumer, Job};
use crate::{
    Diff, Feature, FencingToken, LogIndex, Model, Name, Refusal, RegionId, RequestId, Run,
    Sequence, SessionId,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim {
    /// A place in a lock's line.
    Lock {
        region: RegionId,
        lock: Name,
    },
    Party(Party),
    Staged(Arc<Diff>),
    Consumer {
        region: RegionId,
        consumer: Consumer,
    },
}

impl Claim {
    pub(super) fn region(&self) -> Option<RegionId> {
        match self {
            Self::Lock { region, .. }
            | Self::Party(Party { region, .. })
            | Self::Consumer { region, .. } => Some(*region),
            Self::Staged(_) => None,
        }
    }
}

/// What a client that waits on a claim is told.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ClaimState {
    /// It holds the lock.
    Granted(Grant),
    /// The barrier's generation has passed.
    Passed,
    /// It was refused, cancelled or broken, or its session or region is gone.
    Gone,
    /// It holds this job.
    Delivered(Job),
}

/// A granted lock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The fencing token.
    pub token: FencingToken,
    /// The bytes bound to the lock; empty if there are none.
    pub bound: Range<u64>,
    /// What brings the client's copy of those bytes up to date.
    pub changes: Diff,
}

/// A holder or a waiter of a lock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockEntry {
    /// Its session.
    pub session: SessionId,
    /// What its client calls itself.
    pub label: Name,
    /// How it holds, or wants to hold, the lock.
    pub mode: LockMode,
    /// Present for a holder.
    pub token: Option<FencingToken>,
}

/// A lock that is held or bound.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockReport {
    /// Its name.
    pub name: Name,
    /// The bytes bound to it.
    pub bound: Option<Range<u64>>,
    /// Its holders, then its waiters in order.
    pub line: Vec<LockEntry>,
}

/// Proof that a request id holds a lock.
pub(super) struct Holding {
    region: RegionId,
    lock: Name,
    mode: LockMode,
    token: FencingToken,
}

impl Holding {
    pub(super) fn require_exclusive(&self, region: RegionId) -> Result<(), Refusal> {
        if self.region != region {
            return Err(Refusal::Malformed);
        }
        match self.mode {
            LockMode::Shared => Err(Refusal::SharedLock { lock: self.lock.clone() }),
            LockMode::Exclusive => Ok(()),
        }
    }
}

impl RegionState {
    /// The first name past `after` of a lock that is held or bound.
    fn next_lock(&self, after: Option<&Name>) -> Option<&Name> {
        let later = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let held = self.locks.range::<_, Name>(later).next().map(|(name, _)| name);
        let bound = self.bindings.by_lock.range::<_, Name>(later).next().map(|(name, _)| name);
        held.into_iter().chain(bound).min()
    }
}

impl StateMachine {
    /// How the wait on a claim ends; `None` while it goes on.
    ///
    /// For a barrier, `since` is the generation that the party waits on. For a lock, it is the log
    /// index at which the client's copy of the bound bytes was current.
    pub fn claim_state(&self, request_id: RequestId, since: u64) -> Option<ClaimState> {
        match self.claims.get(&request_id) {
            Some(Claim::Lock { .. }) => {
                let Holding { region, lock, token, .. } = self.holding(request_id).ok()?;
                let region = self.regions.get(&region)?;
                let Some(binding) = region.bindings.by_lock.get(&lock) else {
                    return Some(ClaimState::Granted(Grant {
                        token,
                        bound: 0..0,
                        changes: Diff::default(),
                    }));
                };
                let changes = binding.changes_since(LogIndex(since), &region.memory);
                Some(ClaimState::Granted(Grant { token, bound: binding.range.clone(), changes }))
            }
            Some(Claim::Party(party)) if party.passed > since => Some(ClaimState::Passed),
            Some(Claim::Party(party)) if party.broken => Some(ClaimState::Gone),
            Some(Claim::Party(_)) => None,
            Some(Claim::Staged(_)) => Some(ClaimState::Gone),
            Some(Claim::Consumer { consumer: Consumer::Waiting(_), .. }) => None,
            Some(&Claim::Consumer { region, consumer: Consumer::Holding(job) }) => {
                let queue = self.regions.get(&region)?.queue().ok()?;
                queue.delivered(job).map(ClaimState::Delivered)
            }
            None => {
                // A client sends its wait right behind the call that makes the claim, so the wait may
                // be here before that call has been applied.
                let session = self.sessions.get(&request_id.session);
                let may_yet_come =
                    session.is_some_and(|session| session.awaits(request_id.sequence));
                if may_yet_come { None } else { Some(ClaimState::Gone) }
            }
        }
    }

    /// Whether all that an operation would do now is to queue for a lock behind another waiter.
    pub fn would_only_queue(&self, operation: &Operation) -> bool {
        let Operation::Acquire { region, lock, mode, wait: true } = operation else { return false };
        let lock = self.regions.get(region).and_then(|region| region.locks.get(lock));
        lock.is_some_and(|lock| lock.has_waiter_before(*mode))
    }

    /// The locks of a region that are held or bound, in order of name, from just past `after`.
    pub fn locks(
        &self,
        region: RegionId,
        after: Option<&Name>,
    ) -> Result<impl Iterator<Item = LockReport>, Refusal> {
        let region = self.region(region)?;
        let first = region.next_lock(after);
        let names = std::iter::successors(first, |name| region.next_lock(Some(name)));
        let entry = |&Place { request_id: RequestId { session, .. }, mode, token }: &Place| {
            Some(LockEntry {
                session,
                label: self.sessions.get(&session)?.label.clone(),
                mode,
                token,
            })
        };
        Ok(names.map(move |name| LockReport {
            name: name.clone(),
            bound: region.bindings.by_lock.get(name).map(|binding| binding.range.clone()),
            line: region
                .locks
                .get(name)
                .into_iter()
                .flat_map(|lock| &lock.line)
                .filter_map(entry)
                .collect(),
        }))
    }

    pub(super) fn holding(&self, request_id: RequestId) -> Result<Holding, Refusal> {
        if let Some(Claim::Lock { region, lock }) = self.claims.get(&request_id)
            && let Some(held) = self.region(*region)?.locks.get(lock)
            && let Some(&Place { mode, token: Some(token), .. }) = held.place(request_id)
        {
            return Ok(Holding { region: *region, lock: lock.clone(), mode, token });
        }
        Err(Refusal::LockLost)
    }

    /// Checks that the claim which fences a write, if any does, holds a lock of the region exclusively.
    pub(super) fn check_fence(
        &self,
        region: RegionId,
        fence: Option<RequestId>,
    ) -> Result<(), Refusal> {
        fence.map_or(Ok(()), |fence| self.holding(fence)?.require_exclusive(region))
    }

    pub(super) fn acquire(
        &mut self,
        request_id: RequestId,
        id: RegionId,
        name: &Name,
        mode: LockMode,
        wait: bool,
        step: &mut Step<'_>,
    ) -> Answer {
        let region = self.region(id)?;
        region.info.require(Feature::Locks)?;
        if let Some(lock) = region.locks.get(name) {
            if !wait && !lock.is_open_to(mode) {
                return Ok(Outcome::Busy);
            }
            if lock.line.len() >= MAX_PARTIES {
                return Err(Refusal::TooManyClaims { limit: MAX_PARTIES as u64 });
            }
        }
        self.add_claim(request_id, Claim::Lock { region: id, lock: name.clone() }, step)?;
        self.edit_line(id, name, step, |lock| {
            lock.line.push_back(Place { request_id, mode, token: None })
        });
        Ok(Outcome::Done)
    }

    /// One step checks the holder, applies its writes and grants the next waiter. So a stale
    /// holder's writes are refused whole, and a successor sees all of a live one's.
    pub(super) fn release(
        &mut self,
        request_id: RequestId,
        diff: Diff,
        step: &mut Step<'_>,
    ) -> Answer {
        let holding = self.holding(request_id)?;
        let id = holding.region;
        let region = self.region(id)?;
        if region.info.spec.model == Model::Entry && !diff.0.is_empty() {
            holding.require_exclusive(id)?;
            region.bindings.check(&holding.lock, &diff)?;
            let written: Vec<Range<u64>> = diff.0.iter().map(Run::range).collect();
            self.commit(id, diff, step)?;
            self.region_mut(id)?.bindings.record(&holding.lock, written.into_iter(), step.index);
        } else {
            self.publish(id, diff, step)?;
        }
        self.drop_claim(request_id, step);
        Ok(Outcome::Released(step.index))
    }

    pub(super) fn cancel(
        &mut self,
        canceller: RequestId,
        claims: &[Sequence],
        step: &mut Step<'_>,
    ) -> Answer {
        for &sequence in claims.iter().filter(|&&sequence| sequence < canceller.sequence) {
            self.drop_claim(RequestId { sequence, ..canceller }, step);
            // A cancel can overtake the call that it names. A call that has a result is never performed,
            // so recording one now keeps that call from making its claim when it does arrive.
            let session = self.session_mut(canceller.session)?;
            if session.awaits(sequence) {
                session.results.insert(sequence, Err(Refusal::Abandoned));
            }
        }
        Ok(Outcome::Done)
    }

    pub(super) fn add_claim(
        &mut self,
        request_id: RequestId,
        claim: Claim,
        step: &mut Step<'_>,
    ) -> Result<(), Refusal> {
        let session = self.session_mut(request_id.session)?;
        if session.claims >= MAX_CALLS {
            return Err(Refusal::TooManyClaims { limit: MAX_CALLS as u64 });
        }
        session.claims += 1;
        self.insert_claim(request_id, claim);
        step.events.push(Event::ClaimChanged(request_id));
        Ok(())
    }

    /// The claims on a region's locks, barriers and jobs, in order.
    pub(super) fn claims_on(&self, region: RegionId) -> impl Iterator<Item = RequestId> {
        let first = RequestId { session: SessionId(0), sequence: Sequence(0) };
        let from_first = self.region_claims.range((region, first)..);
        from_first.map_while(move |&(id, request_id)| (id == region).then_some(request_id))
    }

    pub(super) fn insert_claim(&mut self, request_id: RequestId, claim: Claim) {
        if let Some(region) = claim.region() {
            self.region_claims.insert((region, request_id));
        }
        if let Claim::Consumer { region, consumer: Consumer::Waiting(turn) } = claim
            && let Ok(queue) = self.queue_mut(region)
        {
            queue.add_waiting(turn, request_id);
        }
        self.claims.insert(request_id, claim);
    }

    pub(super) fn drop_claim(&mut self, request_id: RequestId, step: &mut Step<'_>) {
        step.events.push(Event::ClaimChanged(request_id));
        let Some(claim) = self.claims.remove(&request_id) else { return };
        if let Some(session) = self.sessions.get_mut(&request_id.session) {
            session.claims -= 1;
        }
        if let Some(region) = claim.region() {
            self.region_claims.remove(&(region, request_id));
        }
        match claim {
            Claim::Lock { region, lock } => {
                self.edit_line(region, &lock, step, |lock| {
                    lock.line.retain(|place| place.request_id != request_id)
                });
            }
            Claim::Party(party) => self.leave(&party, step),
            Claim::Staged(diff) => self.counters.resident_bytes -= diff.approx_bytes() as u64,
            Claim::Consumer { region, consumer } => {
                if let Ok(queue) = self.queue_mut(region) {
                    queue.leave(consumer);
                    step.changed_queues.insert(region);
                }
            }
        }
    }

    /// Changes who is in line for a lock, then grants it to whoever's turn it is.
    fn edit_line(
        &mut self,
        region: RegionId,
        name: &Name,
        step: &mut Step<'_>,
        edit: impl FnOnce(&mut Lock),
    ) {
        let Some(region) = self.regions.get_mut(&region) else { return };
        let lock = Arc::make_mut(region.locks.entry(name.clone()).or_default());
        edit(lock);
        lock.grant(|request_id| {
            step.events.push(Event::ClaimChanged(request_id));
            self.counters.next_token(step.index)
        });
        if lock.line.is_empty() {
            region.locks.remove(name);
        }
    }
}
