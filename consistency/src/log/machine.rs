//! The state machine's catalog and sessions, and the dispatch of commands.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::barrier::Barrier;
use super::binding::Bindings;
use super::claims::Claim;
use super::lock::Lock;
use super::session::Session;
use super::{Answer, Batch, Call, Command, Event, Operation, Outcome};
use crate::limits::{Limits, SESSION_TIMEOUTS};
use crate::page::Census;
use crate::{
    Engine, FencingToken, Format, LogIndex, Memory, Name, Refusal, RegionId, RegionInfo,
    RegionSpec, Registers, RequestId, SessionId, Term,
};

/// One region, as the state machine holds it. Only log regions have pages and locks here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RegionState {
    /// Its entry in the catalog.
    pub info: RegionInfo,
    /// Its bytes.
    pub memory: Memory,
    /// The replicas that a quorum region is moving to.
    pub target: Option<Registers>,
    /// Only locks that are held.
    pub(super) locks: OrdMap<Name, Arc<Lock>>,
    pub(super) barriers: OrdMap<Name, Arc<Barrier>>,
    pub(super) bindings: Bindings,
}

impl RegionState {
    pub(super) fn new(info: RegionInfo) -> Self {
        let (memory, bindings) = (Memory::default(), Bindings::default());
        Self { info, memory, target: None, locks: OrdMap::new(), barriers: OrdMap::new(), bindings }
    }

    /// In an `entry` region, each lock with the bytes that are bound to it.
    pub fn bindings(&self) -> impl Iterator<Item = (&Name, Range<u64>)> {
        self.bindings.by_lock.iter().map(|(lock, binding)| (lock, binding.range.clone()))
    }

    /// Checks a read of the log's copy of this region.
    pub fn check_read(&self, offset: u64, len: u64) -> Result<Range<u64>, Refusal> {
        if Engine::of(self.info.spec.model) != Engine::Log {
            return Err(Refusal::Malformed);
        }
        self.info.check_access(offset, len)
    }
}

/// The numbers that only ever rise, and the limits.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub(super) last_region: RegionId,
    pub(super) last_session: SessionId,
    pub(super) last_token: FencingToken,
    /// The bytes of all pages, plus the size of all staged diffs.
    pub(super) resident_bytes: u64,
    pub(super) limits: Limits,
}

/// Everything that the log engine replicates.
///
/// Feed it each committed entry with [`StateMachine::apply`]. A clone is a snapshot. It takes a few
/// steps for each region, and shares everything else with the original.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StateMachine {
    /// The cluster's format. Nothing in the machine needs a later one.
    pub(super) format: Format,
    pub(super) counters: Counters,
    pub(super) regions: BTreeMap<RegionId, RegionState>,
    /// The inverse of each region's name.
    pub(super) names: BTreeMap<Name, RegionId>,
    pub(super) sessions: OrdMap<SessionId, Session>,
    /// Every claim belongs to an open session.
    pub(super) claims: OrdMap<RequestId, Claim>,
    /// Exactly the claims on locks and barriers, by region.
    pub(super) region_claims: OrdSet<(RegionId, RequestId)>,
    pub(super) deleted_pages: DeletedPages,
}

/// Counts the pages of deleted regions that clones still hold. It is no part of the replicated state,
/// so all values are equal.
#[derive(Clone, Debug, Default)]
pub(super) struct DeletedPages(Vec<Census>);

impl DeletedPages {
    fn add(&mut self, memory: Memory) {
        self.0.push(memory.into_census());
        self.0.retain(|census| census.bytes() > 0);
    }
}

impl PartialEq for DeletedPages {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for DeletedPages {}

/// The entry that is being applied, and where to report what it does.
pub(super) struct Step<'a> {
    pub(super) index: LogIndex,
    pub(super) events: &'a mut Vec<Event>,
}

impl StateMachine {
    /// Applies the entry that `term`'s leader put at `index`, and appends what it did to `events`.
    pub fn apply(&mut self, index: LogIndex, term: Term, batch: &Batch, events: &mut Vec<Event>) {
        for proposal in &batch.proposals {
            let event = if batch.term == term {
                Event::Answered(
                    proposal.id,
                    self.execute(&proposal.command, &mut Step { index, events }),
                )
            } else {
                Event::Voided(proposal.id)
            };
            events.push(event);
        }
    }

    /// A region, by id.
    pub fn region(&self, id: RegionId) -> Result<&RegionState, Refusal> {
        self.regions.get(&id).ok_or(Refusal::RegionDeleted)
    }

    /// A region's entry in the catalog, by name.
    pub fn find(&self, name: &Name) -> Result<&RegionInfo, Refusal> {
        let id =
            self.names.get(name).ok_or_else(|| Refusal::NoSuchRegion { region: name.clone() })?;
        Ok(&self.region(*id)?.info)
    }

    /// The catalog, in order of creation.
    pub fn catalog(&self) -> impl Iterator<Item = &RegionInfo> {
        self.regions.values().map(|region| &region.info)
    }

    /// Whether this region existed once and is gone, as opposed to not created yet.
    pub fn was_deleted(&self, id: RegionId) -> bool {
        id <= self.counters.last_region && !self.regions.contains_key(&id)
    }

    /// Whether a region exists, or could have been created while this node was not listening.
    pub fn is_plausible(&self, id: RegionId) -> bool {
        id.0 <= self.counters.last_region.0.saturating_add(self.limits().regions)
    }

    /// How many sessions are open.
    pub fn session_count(&self) -> usize {
        self.sessions.len()
    }

    /// The last fencing token that was issued.
    pub fn last_token(&self) -> FencingToken {
        self.counters.last_token
    }

    /// The cluster's format.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Whether no client has ever opened a session, which it needs to create a region.
    pub fn is_unused(&self) -> bool {
        self.counters.last_session == SessionId::default()
    }

    /// The limits in force.
    pub fn limits(&self) -> Limits {
        self.counters.limits
    }

    /// The memory that counts against [`Limits::resident_bytes`].
    pub fn resident_bytes(&self) -> u64 {
        self.counters.resident_bytes
    }

    /// The memory of the pages that only clones still hold, because they have been overwritten,
    /// discarded or deleted since. It does not count against the limit.
    pub fn copied_bytes(&self) -> u64 {
        let replaced = self.regions.values().map(|region| region.memory.copied_bytes());
        replaced.chain(self.deleted_pages.0.iter().map(Census::bytes)).sum()
    }

    /// Takes away the pages of every region, so that a machine which is about to be replaced can be
    /// freed in steps. All else stays, so the machine can still be asked about anything but bytes.
    pub fn take_pages(&mut self) -> Vec<Memory> {
        self.regions.values_mut().map(|region| region.memory.take_pages()).collect()
    }

    pub(super) fn region_mut(&mut self, id: RegionId) -> Result<&mut RegionState, Refusal> {
        self.regions.get_mut(&id).ok_or(Refusal::RegionDeleted)
    }

    pub(super) fn session_mut(&mut self, id: SessionId) -> Result<&mut Session, Refusal> {
        self.sessions.get_mut(&id).ok_or(Refusal::SessionEnded)
    }

    fn execute(&mut self, command: &Command, step: &mut Step<'_>) -> Answer {
        match *command {
            Command::Call(ref call) => return self.call(call, step),
            Command::Open { ref label, timeout } => return self.open(label, timeout, step),
            Command::Renew { session: id, floor } => {
                let session = self.session_mut(id)?;
                session.confirm(floor);
                session.renewal = step.index;
                session.graced = false;
                step.events.push(Event::Renewed { session: id, timeout: session.timeout });
            }
            Command::Close { session } => self.end(session, step),
            Command::Grace { session: id, renewal } => {
                let session = self.session_mut(id)?;
                if session.renewal == renewal && !session.graced {
                    session.graced = true;
                    step.events.push(Event::Graced(id));
                }
            }
            Command::Expire { session, renewal } => {
                if self.session_mut(session)?.renewal == renewal {
                    self.end(session, step);
                }
            }
            Command::Delete(region) => return self.delete(region, step),
            Command::SetLimits(limits) => self.counters.limits = limits,
            Command::Retarget { region, ref target } => {
                let region = self.region_mut(region)?;
                let latest = region.target.as_ref().or(region.info.spec.registers.as_ref());
                if latest.is_some_and(|latest| latest.epoch < target.epoch) {
                    region.target = Some(target.clone());
                }
            }
            Command::Publish { region, epoch } => {
                let region = self.region_mut(region)?;
                if let Some(target) = region.target.take_if(|target| target.epoch == epoch) {
                    region.info.spec.registers = Some(target);
                    step.events.push(Event::Moved(region.info.id));
                }
            }
            Command::Upgrade(format) => self.format = self.format.max(format),
            // The cap leaves room for more grants than any cluster will make.
            Command::RaiseTokens(floor) => {
                self.counters.last_token =
                    floor.min(FencingToken(1 << 62)).max(self.counters.last_token)
            }
        }
        Ok(Outcome::Done)
    }

    fn open(&mut self, label: &Name, timeout: Duration, step: &mut Step<'_>) -> Answer {
        if !SESSION_TIMEOUTS.contains(&timeout) {
            return Err(Refusal::SessionTimeout);
        }
        let limit = self.limits().sessions;
        if self.sessions.len() as u64 >= limit {
            return Err(Refusal::TooManySessions { limit });
        }
        self.counters.last_session.0 += 1;
        let session = self.counters.last_session;
        self.sessions.insert(session, Session::new(label.clone(), timeout, step.index));
        step.events.push(Event::Renewed { session, timeout });
        Ok(Outcome::Opened(session))
    }

    fn end(&mut self, session: SessionId, step: &mut Step<'_>) {
        // Latest first, so that freeing one of its holds grants nothing to one of its own waits.
        let claims =
            self.claims.range(RequestId::all_of(session)).rev().map(|(&request_id, _)| request_id);
        for request_id in claims.collect::<Vec<RequestId>>() {
            self.drop_claim(request_id, step);
        }
        if self.sessions.remove(&session).is_some() {
            step.events.push(Event::Ended(session));
        }
    }

    fn call(&mut self, call: &Call, step: &mut Step<'_>) -> Answer {
        let request_id = call.request_id;
        if let Some(answer) = self.session_mut(request_id.session)?.screen(call) {
            return answer;
        }
        let answer = self.perform(request_id, &call.operation, step);
        self.session_mut(request_id.session)?.record(request_id.sequence, answer)
    }

    fn perform(
        &mut self,
        request_id: RequestId,
        operation: &Operation,
        step: &mut Step<'_>,
    ) -> Answer {
        let session = request_id.session;
        let own = |sequence| RequestId { session, sequence };
        match *operation {
            Operation::Write { region, offset, ref data, fence } => {
                self.write(region, offset, data, fence.map(own), step)
            }
            Operation::Atomic { region, offset, atomic, ref changes } => {
                let diff = self.assemble(session, changes, step)?;
                self.atomic(region, offset, atomic, diff, step)
            }
            Operation::Create { ref name, ref spec } => self.create(name, spec, step),
            Operation::Delete { region } => self.delete(region, step),
            Operation::Publish { region, ref changes } => {
                let diff = self.assemble(session, changes, step)?;
                self.publish(region, diff, step)
            }
            Operation::Stage(ref diff) => self.stage(request_id, diff, step),
            Operation::Bind { region, ref lock, ref range } => {
                let region = self.region_mut(region)?;
                region.bindings.bind(&region.info, lock, range.clone()).map(|()| Outcome::Done)
            }
            Operation::Acquire { region, ref lock, mode, wait } => {
                self.acquire(request_id, region, lock, mode, wait, step)
            }
            Operation::Release { claim, ref changes } => {
                let diff = self.assemble(session, changes, step)?;
                self.release(own(claim), diff, step)
            }
            Operation::Join { region, ref barrier, parties } => {
                self.join(request_id, region, barrier, parties, step)
            }
            Operation::Arrive { claim, round, ref changes } => {
                let diff = self.assemble(session, changes, step)?;
                self.arrive(own(claim), round, diff, step)
            }
            Operation::Break { claim, round } => self.break_barrier(own(claim), round, step),
            Operation::Cancel { ref claims } => self.cancel(request_id, claims, step),
            Operation::WriteBatch { region, ref diff } => self.write_batch(region, diff, step),
            Operation::Discard { region, offset, len } => self.discard(region, offset, len, step),
        }
    }

    fn create(&mut self, name: &Name, spec: &RegionSpec, step: &mut Step<'_>) -> Answer {
        let id = RegionId(self.counters.last_region.0 + 1);
        let info = RegionInfo { id, name: name.clone(), spec: spec.clone() };
        info.validate()?;
        if self.names.contains_key(name) {
            return Err(Refusal::RegionExists { region: name.clone() });
        }
        let limit = self.limits().regions;
        if self.regions.len() as u64 >= limit {
            return Err(Refusal::TooManyRegions { limit });
        }
        self.counters.last_region = id;
        self.names.insert(name.clone(), id);
        self.regions.insert(id, RegionState::new(info.clone()));
        step.events.push(Event::Created(info));
        Ok(Outcome::Created(id))
    }

    fn delete(&mut self, id: RegionId, step: &mut Step<'_>) -> Answer {
        let region = self.regions.remove(&id).ok_or(Refusal::RegionDeleted)?;
        self.names.remove(&region.info.name);
        self.counters.resident_bytes -= region.memory.resident_bytes();
        step.events.push(Event::Deleted(id));
        self.deleted_pages.add(region.memory);
        for request_id in self.claims_on(id).collect::<Vec<RequestId>>() {
            self.drop_claim(request_id, step);
        }
        Ok(Outcome::Done)
    }
}
