//! Creating and deleting a group's own regions.

use super::machine::Step;
use super::{Answer, Event, Outcome, RegionState, StateMachine};
use crate::group::Blueprint;
use crate::object::Object;
use crate::{Diff, Feature, GroupId, Name, PAGE_SIZE, Refusal, RegionId, RegionInfo, RequestId};

impl StateMachine {
    /// Checks that a region can be added to the catalog, in whichever group.
    pub(super) fn check_new(&self, name: &Name, blueprint: &Blueprint) -> Result<(), Refusal> {
        let info = RegionInfo { id: RegionId(0), name: name.clone(), spec: blueprint.spec() };
        match blueprint {
            Blueprint::Bytes(_) => info.validate()?,
            Blueprint::Headed(spec, head) => {
                let room = spec.size.min(PAGE_SIZE as u64);
                if !Feature::Views.offered_by(spec.model) || head.len() as u64 > room {
                    return Err(Refusal::Malformed);
                }
                info.validate()?;
            }
            Blueprint::Object { kind, .. } => {
                drop(Object::new(*kind, 0).ok_or(Refusal::Malformed)?)
            }
        }
        if self.names.contains_key(name) {
            return Err(Refusal::RegionExists { region: name.clone() });
        }
        let limit = self.limits().regions;
        if self.names.len() as u64 >= limit {
            return Err(Refusal::TooManyRegions { limit });
        }
        Ok(())
    }

    /// Creates a region in the home group.
    pub(super) fn create(
        &mut self,
        name: &Name,
        blueprint: &Blueprint,
        step: &mut Step<'_>,
    ) -> Answer {
        // This comes first, so that an opener that has lost the race hears so even at the memory limit.
        self.check_new(name, blueprint)?;
        if let Blueprint::Headed(..) = blueprint {
            self.resident_after(PAGE_SIZE as u64, 0)?;
        }
        let id = self.counters.last_region.next();
        self.insert_new(
            id.ok_or(Refusal::OutOfRegionIds { group: GroupId::HOME })?,
            name,
            blueprint,
            step,
        )
    }

    pub(super) fn insert_new(
        &mut self,
        id: RegionId,
        name: &Name,
        blueprint: &Blueprint,
        step: &mut Step<'_>,
    ) -> Answer {
        let info = RegionInfo { id, name: name.clone(), spec: blueprint.spec() };
        self.counters.last_region = id;
        self.insert_region(RegionState::new(info.clone(), Object::new(blueprint.kind(), 0)));
        step.events.push(Event::Created(info));
        if let Blueprint::Headed(_, head) = blueprint {
            self.commit(id, Diff::single(0, head.clone()), step)?;
        }
        Ok(Outcome::Created(id))
    }

    pub(super) fn insert_region(&mut self, region: RegionState) {
        self.names.insert(region.info.name.clone(), region.info.id);
        self.regions.insert(region.info.id, region);
    }

    pub(super) fn delete(&mut self, id: RegionId, step: &mut Step<'_>) -> Answer {
        let region = self.regions.remove(&id).ok_or(Refusal::RegionDeleted)?;
        self.names.remove(&region.info.name);
        self.counters.resident_bytes -= region.resident_bytes();
        step.events.push(Event::Deleted(id, region.info.name.clone()));
        self.deleted_contents.add(region);
        for request_id in self.claims_on(id).collect::<Vec<RequestId>>() {
            self.drop_claim(request_id, step);
        }
        Ok(Outcome::Done)
    }
}
