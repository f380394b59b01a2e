//! Taking the state machine apart into pieces of bounded size, and putting it together again.
//!
//! The same pieces go to a checkpoint file and to a follower that is too far behind.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::{from_fn, once};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::barrier::Barrier;
use super::binding::Binding;
use super::claims::Claim;
use super::lock::Lock;
use super::machine::Counters;
use super::session::Session;
use super::{Answer, Directory, RegionState, StateMachine};
use crate::access::Owner;
use crate::group::{GroupTable, Placed};
use crate::object::{ClusterClock, Job, JobId, JobState, Kind, Map, Object, SavedEntry};
use crate::persistent::drain;
use crate::{
    Format, GroupId, LogIndex, Name, PageImage, Refusal, RegionId, RegionInfo, Registers,
    RequestId, SessionId, TableVersion, Versioned,
};

/// A part of a state machine, small enough for one frame.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece(Part);

/// A region or session comes before whatever belongs to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Part {
    Counters(Counters),
    Region(RegionInfo, Option<Registers>),
    Page(RegionId, PageImage),
    Lock(RegionId, Name, Arc<Lock>),
    Barrier(RegionId, Name, Arc<Barrier>),
    Binding(RegionId, Name, Arc<Binding>),
    Session(SessionId, Session),
    Result(RequestId, Answer),
    Claim(RequestId, Claim),
    /// Comes first, and is left out at format 1.
    Format(Format),
    /// The version of a region's absent pages. It is left out until the first discard.
    AbsentVersion(RegionId, LogIndex),
    /// It is left out until the first tick.
    Clock(ClusterClock),
    /// Stands in place of `Region`. The number is the object's counter.
    Object(RegionInfo, Kind, u64),
    Entry(RegionId, SavedEntry),
    Job(RegionId, JobId, JobState, Job),
    /// It is left out until the first data group is added.
    Groups(Arc<GroupTable>, BTreeMap<GroupId, RegionId>),
    Placed(Arc<Placed>),
    Owner(SessionId, Owner),
    /// It is left out until the first revocation.
    Revoked(Arc<BTreeSet<Name>>),
}

impl Piece {
    /// The memory that it took, if it is an entry or a job, and otherwise 0. Those are far smaller encoded.
    pub fn item_bytes(&self) -> u64 {
        match &self.0 {
            Part::Entry(_, SavedEntry { key, entry, end }) => Map::weigh(key, &entry.value, *end),
            Part::Job(.., job) => job.resident_bytes(),
            _ => 0,
        }
    }
}

impl Versioned for Piece {
    fn format(&self) -> Format {
        match &self.0 {
            Part::Result(_, answer) => answer.format(),
            Part::Counters(_)
            | Part::Region(..)
            | Part::Page(..)
            | Part::Lock(..)
            | Part::Barrier(..)
            | Part::Binding(..)
            | Part::Session(..)
            | Part::Claim(_, Claim::Lock { .. } | Claim::Party(_) | Claim::Staged(_)) => Format::V1,
            Part::Claim(_, Claim::Consumer { .. })
            | Part::AbsentVersion(..)
            | Part::Clock(_)
            | Part::Object(..)
            | Part::Entry(..)
            | Part::Job(..)
            | Part::Groups(..)
            | Part::Placed(_)
            | Part::Owner(..)
            | Part::Revoked(_) => Format::V2,
            Part::Format(format) => Format::V2.max(*format),
        }
    }
}

impl StateMachine {
    /// Takes the machine apart, one piece at a time. It keeps no hold on what a piece has taken.
    pub fn into_pieces(self) -> impl Iterator<Item = Piece> {
        let regions = self.regions.into_iter().flat_map(|(id, region)| {
            let RegionState { info, memory, mut object, target, locks, barriers, bindings } =
                region;
            let absent = Some(memory.absent_version()).filter(|&version| version > LogIndex(0));
            let head = match &object {
                Some(object) => Part::Object(info, object.kind(), object.counter()),
                None => Part::Region(info, target),
            };
            let items = from_fn(move || match object.as_mut()? {
                Object::Map(map) => map.pop_first().map(|entry| Part::Entry(id, entry)),
                Object::Queue(queue) => {
                    queue.pop_first().map(|(job_id, state, job)| Part::Job(id, job_id, state, job))
                }
            });
            once(head)
                .chain(items)
                .chain(absent.map(|version| Part::AbsentVersion(id, version)))
                .chain(memory.into_images().map(move |page| Part::Page(id, page)))
                .chain(drain(locks).map(move |(name, lock)| Part::Lock(id, name, lock)))
                .chain(drain(barriers).map(move |(name, barrier)| Part::Barrier(id, name, barrier)))
                .chain(
                    bindings
                        .into_locks()
                        .map(move |(name, binding)| Part::Binding(id, name, binding)),
                )
        });
        let sessions = drain(self.sessions).flat_map(|(id, mut session)| {
            let results = drain(std::mem::take(&mut session.results));
            let result =
                move |(sequence, answer)| Part::Result(RequestId { session: id, sequence }, answer);
            let owner = session.owner.take().map(|owner| Part::Owner(id, owner));
            once(Part::Session(id, session)).chain(owner).chain(results.map(result))
        });
        // The index is not encoded. It is freed claim by claim, since in one step that could take long.
        let mut region_claims = self.region_claims;
        let claims = drain(self.claims).map(move |(request_id, claim)| {
            if let Some(region) = claim.region() {
                region_claims.remove(&(region, request_id));
            }
            Part::Claim(request_id, claim)
        });
        let format = (self.format > Format::V1).then_some(Part::Format(self.format));
        let clock = (self.clock != ClusterClock::default()).then_some(Part::Clock(self.clock));
        let revoked = (!self.revoked.is_empty()).then_some(Part::Revoked(self.revoked));
        let head =
            format.into_iter().chain([Part::Counters(self.counters)]).chain(clock).chain(revoked);
        let Directory { table, last_regions, placed } = self.directory;
        let groups = (table.version > TableVersion(0)).then_some(Part::Groups(table, last_regions));
        let placed = drain(placed).map(|(_, placed)| Part::Placed(placed));
        head.chain(groups).chain(placed).chain(regions).chain(sessions).chain(claims).map(Piece)
    }

    /// Adds the next of the pieces that [`StateMachine::into_pieces`] made.
    pub fn restore(&mut self, piece: Piece) -> Result<(), Refusal> {
        match piece.0 {
            Part::Format(format) => self.format = format,
            Part::Counters(counters) => self.counters = counters,
            Part::Region(info, target) => {
                info.validate()?;
                self.insert_region(RegionState { target, ..RegionState::new(info, None) });
            }
            Part::Object(info, kind, counter) => {
                let object = Object::new(kind, counter).ok_or(Refusal::Malformed)?;
                self.insert_region(RegionState::new(info, Some(object)));
            }
            Part::Groups(table, last_regions) => {
                self.directory.table = table;
                self.directory.last_regions = last_regions;
            }
            Part::Placed(placed) => self.insert_placed(placed),
            Part::Clock(clock) => self.clock = clock,
            Part::Entry(id, entry) => self.map_mut(id)?.insert(entry),
            Part::Job(id, job_id, state, job) => self.queue_mut(id)?.insert(job_id, state, job),
            Part::AbsentVersion(id, version) => {
                self.region_mut(id)?.memory.restore_absent_version(version)
            }
            Part::Page(id, page) => self.region_mut(id)?.memory.restore(page),
            Part::Lock(id, name, lock) => drop(self.region_mut(id)?.locks.insert(name, lock)),
            Part::Barrier(id, name, barrier) => {
                drop(self.region_mut(id)?.barriers.insert(name, barrier))
            }
            Part::Binding(id, name, binding) => {
                self.region_mut(id)?.bindings.insert(name, binding)?
            }
            Part::Session(id, session) => drop(self.sessions.insert(id, session)),
            Part::Owner(id, owner) => self.session_mut(id)?.owner = Some(owner),
            Part::Revoked(revoked) => self.revoked = revoked,
            Part::Result(request_id, answer) => drop(
                self.session_mut(request_id.session)?.results.insert(request_id.sequence, answer),
            ),
            Part::Claim(request_id, claim) => self.insert_claim(request_id, claim),
        }
        Ok(())
    }
}
