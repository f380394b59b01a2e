//! A guess at whether a batch takes long to apply, made before it is applied.
//!
//! Most entries take microseconds, and a node applies them on the thread that serves its clients. But a
//! command of a few bytes can free gigabytes or wake thousands of waiters, so the guess looks at the state
//! as well as at the batch. It charges each step of the work to a budget, and stops when that is spent,
//! which bounds the time that the guess takes too.
//!
//! The guess only chooses a thread. No result depends on it, so nodes need not agree on it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::barrier::{Barrier, Party};
use super::claims::Claim;
use super::{Batch, Call, Changes, Command, Operation, StateMachine};
use crate::object::{Key, Object};
use crate::{Diff, Name, PAGE_SIZE, RegionId, RequestId, Sequence, SessionId, page_range};

// Times in nanoseconds, on the high side.
const BUDGET: u64 = 5_000_000;
/// The bookkeeping of any command.
const COMMAND: u64 = 1000;
/// Allocating or copying a page, with its page fault, and writing to it.
const WRITE_PAGE: u64 = 4000;
const FREE_PAGE: u64 = 500;
/// Checking and writing one run of a diff, apart from its pages.
const WRITE_RUN: u64 = 250;
/// Changing or removing a claim, and answering whoever waits on it.
const CLAIM: u64 = 2000;
/// Adding or removing one entry of a map, such as a result.
const ENTRY: u64 = 250;
/// Looking up, writing or removing one key of a map that may be far larger than the processor's cache.
const KEY: u64 = 3000;
/// Copying or freeing one small item among many, such as a staged run.
const ITEM: u64 = 50;
/// Passing one place in a lock's line.
const PLACE: u64 = 10;

/// The budget is spent.
struct Heavy;

struct Estimate<'a> {
    machine: &'a StateMachine,
    budget: u64,
    /// The floors that earlier commands of the batch have been charged for raising.
    floors: BTreeMap<SessionId, Sequence>,
}

impl StateMachine {
    /// Whether applying a batch, with all that it frees, may take more than about 5 ms.
    pub fn is_heavy(&self, batch: &Batch) -> bool {
        let mut estimate = Estimate { machine: self, budget: BUDGET, floors: BTreeMap::new() };
        batch.proposals.iter().try_for_each(|proposal| estimate.command(&proposal.command)).is_err()
    }
}

impl<'a> Estimate<'a> {
    fn charge(&mut self, count: usize, each: u64) -> Result<(), Heavy> {
        self.budget = self.budget.checked_sub(each.saturating_mul(count as u64)).ok_or(Heavy)?;
        Ok(())
    }

    fn command(&mut self, command: &Command) -> Result<(), Heavy> {
        self.charge(1, COMMAND)?;
        match *command {
            Command::Call(ref call) => self.call(call),
            Command::Renew { session, floor } => self.confirm(session, floor),
            Command::Close { session } | Command::Expire { session, .. } => self.end(session),
            Command::Delete(region) => self.delete(region),
            Command::ExpireKeys { region, ref keys } => self.touch(region, keys.iter()),
            Command::Adopt(_) => self.charge(1, WRITE_PAGE),
            Command::Revoke(ref holders) => self.charge(holders.len(), ENTRY),
            Command::SetGroups { .. }
            | Command::OpenFor { .. }
            | Command::Free { .. }
            | Command::Open { .. }
            | Command::Grace { .. }
            | Command::SetLimits(_)
            | Command::Retarget { .. }
            | Command::Publish { .. }
            | Command::RaiseTokens(_)
            | Command::Upgrade(_)
            | Command::Tick(_) => Ok(()),
        }
    }

    fn call(&mut self, call: &Call) -> Result<(), Heavy> {
        let session = call.request_id.session;
        let own = |sequence| RequestId { session, sequence };
        self.confirm(session, call.floor)?;
        match call.operation {
            Operation::Write { region, ref data, fence, .. } => {
                if let Some(Claim::Lock { lock, .. }) =
                    fence.and_then(|fence| self.claim(own(fence)))
                {
                    self.pass_line(region, lock)?;
                }
                self.charge(data.len().div_ceil(PAGE_SIZE), WRITE_PAGE)
            }
            Operation::WriteBatch { ref diff, .. } => self.write(diff),
            Operation::Atomic { ref changes, .. } => {
                self.charge(1, WRITE_PAGE)?;
                self.publish(changes)
            }
            Operation::Publish { ref changes, .. } => self.publish(changes),
            Operation::Stage(ref diff) => self.charge(diff.0.len(), ITEM),
            Operation::Acquire { region, ref lock, .. } => self.pass_line(region, lock),
            Operation::Release { claim, ref changes } => {
                self.publish(changes)?;
                self.drop_claim(own(claim))
            }
            Operation::Arrive { claim, ref changes, .. } => {
                self.publish(changes)?;
                self.arrive(own(claim))
            }
            Operation::Break { claim, .. } => self.drop_claim(own(claim)),
            Operation::Cancel { ref claims } | Operation::Acknowledge { ref claims } => {
                claims.iter().try_for_each(|&claim| self.drop_claim(own(claim)))
            }
            Operation::Delete { region } => self.delete(region),
            Operation::Discard { region, offset, len } => {
                self.discard(region, offset..offset.saturating_add(len))
            }
            Operation::Transact { ref transaction, .. } => {
                self.charge(transaction.expected.len(), WRITE_PAGE)?;
                self.write(&transaction.writes)
            }
            Operation::Edit { region, ref edits, .. } => edits.iter().try_for_each(|edit| {
                self.charge(edit.conditions(), KEY)?;
                self.touch(region, edit.keys())
            }),
            Operation::Push { ref jobs, .. } => self.charge(jobs.len(), ENTRY + CLAIM),
            Operation::Pop { .. } => self.charge(1, CLAIM),
            Operation::CreateHeaded { .. } | Operation::Place { .. } => self.charge(1, WRITE_PAGE),
            Operation::Create { .. }
            | Operation::CreateObject { .. }
            | Operation::Bind { .. }
            | Operation::Join { .. } => Ok(()),
        }
    }

    fn claim(&self, request_id: RequestId) -> Option<&'a Claim> {
        self.machine.claims.get(&request_id)
    }

    fn barrier(&self, party: &Party) -> Option<&'a Barrier> {
        let region = self.machine.regions.get(&party.region)?;
        Some(region.barriers.get(&party.barrier).filter(|_| !party.broken)?)
    }

    fn confirm(&mut self, id: SessionId, floor: Sequence) -> Result<(), Heavy> {
        let Some(session) = self.machine.sessions.get(&id) else { return Ok(()) };
        let passed =
            |from: Sequence| floor.0.saturating_sub(from.0).min(session.results.len() as u64);
        // Most calls confirm just the one before, which `COMMAND` covers.
        if passed(session.floor) <= 1 {
            return Ok(());
        }
        let charged = self.floors.entry(id).or_insert(session.floor);
        let results = passed(*charged);
        *charged = floor.max(*charged);
        self.charge(results as usize, ENTRY)
    }

    fn publish(&mut self, changes: &Changes) -> Result<(), Heavy> {
        // A client stages parts only of a release that is too large for one entry.
        if !changes.staged.is_empty() {
            return Err(Heavy);
        }
        self.write(&changes.diff)
    }

    fn write(&mut self, diff: &Diff) -> Result<(), Heavy> {
        self.charge(diff.0.len(), WRITE_RUN)?;
        let mut last = None;
        for page in diff.pages() {
            if last != Some(page) {
                self.charge(1, WRITE_PAGE)?;
            }
            last = Some(page);
        }
        Ok(())
    }

    /// Writing or removing keys frees their old values, which may be large.
    fn touch<'k>(
        &mut self,
        region: RegionId,
        mut keys: impl Iterator<Item = &'k Key>,
    ) -> Result<(), Heavy> {
        let object = self.machine.regions.get(&region).and_then(|region| region.object.as_ref());
        let mean_pages = object
            .map_or(0, |object| object.resident_bytes() / object.items().max(1) / PAGE_SIZE as u64);
        keys.try_for_each(|_| self.charge(1, KEY + mean_pages * FREE_PAGE))
    }

    fn pass_line(&mut self, region: RegionId, lock: &Name) -> Result<(), Heavy> {
        let lock = self.machine.regions.get(&region).and_then(|region| region.locks.get(lock));
        self.charge(lock.map_or(0, |lock| lock.line.len()), PLACE)
    }

    /// The last arrival wakes every party. Any other may be the last by the end of the batch, so each
    /// pays its share.
    fn arrive(&mut self, request_id: RequestId) -> Result<(), Heavy> {
        let Some(Claim::Party(party)) = self.claim(request_id) else { return Ok(()) };
        let Some(barrier) = self.barrier(party) else { return Ok(()) };
        self.charge(barrier.joined.len().div_ceil(barrier.awaited().max(1)), CLAIM)
    }

    fn drop_claim(&mut self, request_id: RequestId) -> Result<(), Heavy> {
        self.charge(1, CLAIM)?;
        match self.claim(request_id) {
            Some(Claim::Lock { region, lock }) => {
                self.pass_line(*region, lock)?;
                let lock =
                    self.machine.regions.get(region).and_then(|region| region.locks.get(lock));
                self.charge(lock.map_or(0, |lock| lock.waiting_readers()), CLAIM)
            }
            Some(Claim::Party(party)) => {
                self.charge(self.barrier(party).map_or(0, |barrier| barrier.joined.len()), CLAIM)
            }
            Some(Claim::Staged(diff)) => {
                self.charge(diff.0.len(), ITEM)?;
                self.charge(diff.bytes() as usize / PAGE_SIZE, FREE_PAGE)
            }
            // Its job may go to another consumer.
            Some(Claim::Consumer { .. }) => self.charge(1, CLAIM),
            None => Ok(()),
        }
    }

    fn end(&mut self, id: SessionId) -> Result<(), Heavy> {
        let Some(session) = self.machine.sessions.get(&id) else { return Ok(()) };
        self.charge(session.results.len(), ITEM)?;
        for (region, map) in self.machine.maps() {
            self.charge(1, ENTRY)?;
            self.touch(region, map.owned_by(id))?;
        }
        let mut claims = self.machine.claims.range(RequestId::all_of(id));
        claims.try_for_each(|(&request_id, _)| self.drop_claim(request_id))
    }

    fn discard(&mut self, id: RegionId, bytes: Range<u64>) -> Result<(), Heavy> {
        let Some(region) = self.machine.regions.get(&id) else { return Ok(()) };
        // The pages at its two ends may have to be copied.
        self.charge(2, WRITE_PAGE)?;
        for _ in region.memory.resident(page_range(bytes.clone())) {
            self.charge(1, FREE_PAGE + ENTRY)?;
        }
        for (_, lock) in region.bindings.overlapping(bytes) {
            self.charge(4, ENTRY)?;
            self.charge(region.bindings.by_lock.get(lock).map_or(0, |it| it.fragments()), ENTRY)?;
        }
        Ok(())
    }

    fn delete(&mut self, id: RegionId) -> Result<(), Heavy> {
        let Some(region) = self.machine.regions.get(&id) else { return Ok(()) };
        self.charge(region.resident_bytes() as usize / PAGE_SIZE, FREE_PAGE)?;
        self.charge(region.object.as_ref().map_or(0, Object::items) as usize, 2 * ENTRY)?;
        self.machine.claims_on(id).try_for_each(|_| self.charge(1, CLAIM))?;
        self.charge(region.bindings.by_lock.len(), 4 * ENTRY)?;
        region
            .bindings
            .by_lock
            .values()
            .try_for_each(|binding| self.charge(binding.fragments(), ITEM))
    }
}
