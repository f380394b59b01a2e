//! The state machine, its sessions, and the dispatch of commands.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::claims::Claim;
use super::session::{Ownership, Session};
use super::{
    Answer, Batch, Call, Command, Contents, Directory, Event, Operation, Outcome, RegionState,
};
use crate::access::Owner;
use crate::census::Census;
use crate::group::Blueprint;
use crate::limits::{Limits, MAX_REVOKED, SESSION_TIMEOUTS};
use crate::object::ClusterClock;
use crate::{
    FencingToken, Format, GroupId, LogIndex, Name, Refusal, RegionId, RegionInfo, RequestId,
    SessionId, Term,
};

/// The last ids and token, which only ever rise, the memory in use, and the limits.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub(super) last_region: RegionId,
    pub(super) last_session: SessionId,
    pub(super) last_token: FencingToken,
    /// The bytes of all pages, entries and jobs, plus the size of all staged diffs.
    pub(super) resident_bytes: u64,
    pub(super) limits: Limits,
}

impl Counters {
    /// One entry can issue several tokens, so its index alone would not always rise.
    pub(super) fn next_token(&mut self, index: LogIndex) -> FencingToken {
        self.last_token = FencingToken(index.0.max(self.last_token.0 + 1));
        self.last_token
    }

    /// The cap leaves room for more grants than any cluster will make.
    pub(super) fn raise_tokens(&mut self, floor: FencingToken) {
        self.last_token = floor.min(FencingToken(1 << 62)).max(self.last_token);
    }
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
    pub(super) clock: ClusterClock,
    pub(super) regions: BTreeMap<RegionId, RegionState>,
    pub(super) directory: Directory,
    /// The inverse of each region's name, those in `directory` too.
    pub(super) names: BTreeMap<Name, RegionId>,
    pub(super) sessions: OrdMap<SessionId, Session>,
    /// Every claim belongs to an open session.
    pub(super) claims: OrdMap<RequestId, Claim>,
    /// Exactly the claims on locks, barriers and queues, by region.
    pub(super) region_claims: OrdSet<(RegionId, RequestId)>,
    /// The holders whose certificates are shut out. It only grows.
    pub(super) revoked: Arc<BTreeSet<Name>>,
    pub(super) deleted_contents: DeletedContents,
}

/// Counts the contents of deleted regions that clones still hold. It is no part of the replicated state,
/// so all values are equal.
#[derive(Clone, Debug, Default)]
pub(super) struct DeletedContents(Vec<Census>);

impl DeletedContents {
    pub(super) fn add(&mut self, region: RegionState) {
        self.0.push(region.census().clone());
        drop(region);
        self.0.retain(|census| census.bytes() > 0);
    }
}

impl PartialEq for DeletedContents {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for DeletedContents {}

/// The entry that is being applied, and where to report what it does.
pub(super) struct Step<'a> {
    pub(super) index: LogIndex,
    pub(super) events: &'a mut Vec<Event>,
    /// The queues that may have both a ready job and a waiting consumer.
    pub(super) changed_queues: BTreeSet<RegionId>,
}

impl StateMachine {
    /// Applies the entry that `term`'s leader put at `index`, and appends what it did to `events`.
    pub fn apply(&mut self, index: LogIndex, term: Term, batch: &Batch, events: &mut Vec<Event>) {
        for proposal in &batch.proposals {
            let event = if batch.term == term {
                let mut step = Step { index, events, changed_queues: BTreeSet::new() };
                let answer = self.execute(&proposal.command, &mut step);
                self.deliver_jobs(&mut step);
                Event::Answered(proposal.id, answer)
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

    /// One of this group's regions, by name.
    pub fn find(&self, name: &Name) -> Result<&RegionState, Refusal> {
        self.region(self.id_of(name)?)
    }

    /// The regions, in order of creation.
    pub fn regions(&self) -> impl Iterator<Item = &RegionState> {
        self.regions.values()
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
    pub fn is_plausible(&self, group: GroupId, id: RegionId) -> bool {
        let first = group.before_first_region();
        let last = self.counters.last_region.max(first);
        first < id && id.0 <= last.0.saturating_add(self.limits().regions)
    }

    /// The last id that one of this group's regions has had.
    pub fn last_region(&self) -> RegionId {
        self.counters.last_region
    }

    /// How many sessions are open.
    pub fn session_count(&self) -> usize {
        self.sessions.len()
    }

    /// Who may use a session.
    pub fn ownership(&self, id: SessionId) -> Ownership {
        match self.sessions.get(&id) {
            Some(session) => session.owner.map_or(Ownership::Unowned, Ownership::Owned),
            None if id <= self.counters.last_session => Ownership::Ended,
            None => Ownership::NotYet,
        }
    }

    /// In the home group, the holders whose certificates are shut out.
    pub fn revoked(&self) -> &BTreeSet<Name> {
        &self.revoked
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

    /// The memory of the pages and items that only clones still hold, because they have been overwritten,
    /// discarded or deleted since. It does not count against the limit.
    pub fn copied_bytes(&self) -> u64 {
        let replaced =
            self.regions().map(|region| region.census().bytes() - region.resident_bytes());
        replaced.chain(self.deleted_contents.0.iter().map(Census::bytes)).sum()
    }

    /// Takes away the pages and items of every region, so that a machine which is about to be replaced
    /// can be freed in steps. All else stays, and can still be asked about.
    pub fn take_contents(&mut self) -> Vec<Contents> {
        self.regions.values_mut().map(RegionState::take_contents).collect()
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
            Command::Open { ref label, timeout } => return self.open(None, label, timeout, step),
            Command::OpenFor { owner, ref label, timeout } => {
                return self.open(Some(owner), label, timeout, step);
            }
            Command::Revoke(ref holders) => return self.revoke(holders, step),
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
            Command::Tick(tick) => self.clock.advance(tick, step.index),
            Command::ExpireKeys { region, ref keys } => {
                return self.expire_keys(region, keys, step);
            }
            Command::RaiseTokens(floor) => self.counters.raise_tokens(floor),
            Command::SetGroups { ref table, is_forced } => self.set_groups(table, is_forced, step),
            Command::Adopt(ref placed) => return self.adopt(placed, step),
            Command::Free { ref regions, last_token } => self.free(regions, last_token, step),
        }
        Ok(Outcome::Done)
    }

    fn revoke(&mut self, holders: &[Name], step: &mut Step<'_>) -> Answer {
        let new: BTreeSet<&Name> = holders.iter().filter(|it| !self.revoked.contains(it)).collect();
        if self.revoked.len() + new.len() > MAX_REVOKED {
            return Err(Refusal::TooManyRevoked);
        }
        Arc::make_mut(&mut self.revoked).extend(new.into_iter().cloned());
        step.events.push(Event::Revoked);
        Ok(Outcome::Done)
    }

    fn open(
        &mut self,
        owner: Option<Owner>,
        label: &Name,
        timeout: Duration,
        step: &mut Step<'_>,
    ) -> Answer {
        if !SESSION_TIMEOUTS.contains(&timeout) {
            return Err(Refusal::SessionTimeout);
        }
        let limit = self.limits().sessions;
        if self.sessions.len() as u64 >= limit {
            return Err(Refusal::TooManySessions { limit });
        }
        self.counters.last_session.0 += 1;
        let session = self.counters.last_session;
        self.sessions.insert(session, Session::new(owner, label.clone(), timeout, step.index));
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
            self.remove_owned(session, step);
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
            Operation::Create { ref name, ref spec } => {
                self.create(name, &Blueprint::Bytes(spec.clone()), step)
            }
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
            Operation::Transact { region, ref transaction, fence } => {
                self.transact(region, transaction, fence.map(own), step)
            }
            Operation::CreateObject { ref name, kind, cached } => {
                self.create(name, &Blueprint::Object { kind, cached }, step)
            }
            Operation::CreateHeaded { ref name, ref spec, ref head } => {
                self.create(name, &Blueprint::Headed(spec.clone(), head.clone()), step)
            }
            Operation::Place { ref name, ref blueprint, ref placement } => {
                self.place(name, blueprint, placement, step)
            }
            Operation::Edit { region, ref edits, fence } => {
                self.edit(session, region, edits, fence.map(own), step)
            }
            Operation::Push { region, ref jobs } => self.push(region, jobs, step),
            Operation::Pop { region, wait } => self.pop(request_id, region, wait, step),
            Operation::Acknowledge { ref claims } => self.acknowledge(session, claims, step),
        }
    }
}
