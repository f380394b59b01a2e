//! Taking the state machine apart into pieces of bounded size, and putting it together again.
//!
//! The same pieces go to a checkpoint file and to a follower that is too far behind.

use std::iter::once;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::barrier::Barrier;
use super::binding::Binding;
use super::claims::Claim;
use super::lock::Lock;
use super::machine::Counters;
use super::session::Session;
use super::{Answer, RegionState, StateMachine};
use crate::persistent::drain;
use crate::{
    Format, LogIndex, Name, PageImage, Refusal, RegionId, RegionInfo, Registers, RequestId,
    SessionId, Versioned,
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
            | Part::Claim(..) => Format::V1,
            Part::AbsentVersion(..) => Format::V2,
            Part::Format(format) => Format::V2.max(*format),
        }
    }
}

impl StateMachine {
    /// Takes the machine apart, one piece at a time. It keeps no hold on what a piece has taken.
    pub fn into_pieces(self) -> impl Iterator<Item = Piece> {
        let regions = self.regions.into_iter().flat_map(|(id, region)| {
            let RegionState { info, memory, target, locks, barriers, bindings } = region;
            let absent = Some(memory.absent_version()).filter(|&version| version > LogIndex(0));
            once(Part::Region(info, target))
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
            once(Part::Session(id, session)).chain(results.map(result))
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
        let head = format.into_iter().chain([Part::Counters(self.counters)]);
        head.chain(regions).chain(sessions).chain(claims).map(Piece)
    }

    /// Adds the next of the pieces that [`StateMachine::into_pieces`] made.
    pub fn restore(&mut self, piece: Piece) -> Result<(), Refusal> {
        match piece.0 {
            Part::Format(format) => self.format = format,
            Part::Counters(counters) => self.counters = counters,
            Part::Region(info, target) => {
                info.validate()?;
                self.names.insert(info.name.clone(), info.id);
                self.regions.insert(info.id, RegionState { target, ..RegionState::new(info) });
            }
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
            Part::Result(request_id, answer) => drop(
                self.session_mut(request_id.session)?.results.insert(request_id.sequence, answer),
            ),
            Part::Claim(request_id, claim) => self.insert_claim(request_id, claim),
        }
        Ok(())
    }
}
