//! Which regions exist, as far as this node has applied the log.
//!
//! The log engine changes the catalog. The quorum and gossip engines only read it, and keep serving
//! from this copy while there is no leader.

use std::collections::BTreeSet;
use std::sync::Arc;

use dsm_consistency::access::{Access, Rights};
use dsm_consistency::log::{Directory, RegionState};
use dsm_consistency::object::{Kind, Object};
use dsm_consistency::{
    Engine, GroupId, Name, Refusal, RegionId, RegionInfo, RegionSpec, Registers,
};
use dsm_wire::objects::Listing;

use crate::storage::Storage;

/// How many regions one page of a listing has.
const PAGE: usize = 256;

#[derive(Clone)]
pub(crate) struct Catalog {
    group: GroupId,
    storage: Arc<Storage>,
}

/// What this node knows of a region's id.
pub(crate) enum Lookup<T> {
    Found(T),
    Deleted,
    /// The entry that creates the region has not been applied here, if there is such an entry.
    NotYet,
}

impl Catalog {
    pub(crate) fn new(group: GroupId, storage: Arc<Storage>) -> Self {
        Self { group, storage }
    }

    /// Reads a part of a region's entry, without copying the rest.
    pub(crate) fn lookup<T>(&self, id: RegionId, read: impl FnOnce(&RegionInfo) -> T) -> Lookup<T> {
        let state = &self.storage.machine.lock().state;
        match state.region(id) {
            Ok(region) => Lookup::Found(read(&region.info)),
            Err(_) if state.was_deleted(id) => Lookup::Deleted,
            Err(_) => Lookup::NotYet,
        }
    }

    pub(crate) fn get(&self, id: RegionId) -> Result<RegionInfo, Refusal> {
        Ok(self.storage.machine.lock().state.region(id)?.info.clone())
    }

    /// The region of this name, or only its id if it is in another group.
    pub(crate) fn find(
        &self,
        name: &Name,
    ) -> Result<Result<(RegionInfo, Kind), RegionId>, Refusal> {
        let state = &self.storage.machine.lock().state;
        let id = state.id_of(name)?;
        Ok(state.region(id).map(|region| (region.info.clone(), region.kind())).map_err(|_| id))
    }

    /// In the home group, the data groups and their regions.
    pub(crate) fn directory(&self) -> Directory {
        self.storage.machine.lock().state.directory().clone()
    }

    /// Whether a region existed once and is gone, as opposed to not created yet.
    pub(crate) fn was_deleted(&self, id: RegionId) -> bool {
        self.storage.machine.lock().state.was_deleted(id)
    }

    /// Whether a region exists, or could have been created while this node was not listening.
    pub(crate) fn is_plausible(&self, id: RegionId) -> bool {
        self.storage.machine.lock().state.is_plausible(self.group, id)
    }

    /// The next byte regions past `after` that `rights` reach, in order of id. It is what a client of format 1 can use.
    pub(crate) fn page_after(&self, after: RegionId, rights: &Rights) -> Vec<RegionInfo> {
        let state = &self.storage.machine.lock().state;
        let is_listed = |region: &&RegionState| {
            region.info.id > after
                && region.object.is_none()
                && rights.allows(&region.info.name, Access::Read)
        };
        state.regions().filter(is_listed).take(PAGE).map(|region| region.info.clone()).collect()
    }

    /// The same for regions of every kind, with what they take on this node. Those of other groups take nothing.
    pub(crate) async fn listings_after(&self, after: RegionId, rights: &Rights) -> Vec<Listing> {
        self.storage.whole().await;
        let state = &self.storage.machine.lock().state;
        let listing = |region: &RegionState| {
            let id = region.info.id;
            let resident_bytes = match Engine::of(region.info.spec.model) {
                Engine::Log => region.resident_bytes(),
                Engine::Quorum => self.storage.registers.lock().resident_bytes_of(id),
                Engine::Gossip => self.storage.replicas.lock().get(id).resident_bytes(),
            };
            let items = region.object.as_ref().map(Object::items);
            Listing { info: region.info.clone(), kind: region.kind(), resident_bytes, items }
        };
        let own = state.regions().filter(|region| region.info.id > after).map(listing);
        let placed = state.directory().after(after).map(|placed| Listing {
            info: placed.info(),
            kind: placed.blueprint.kind(),
            resident_bytes: 0,
            items: None,
        });
        own.chain(placed)
            .filter(|it| rights.allows(&it.info.name, Access::Read))
            .take(PAGE)
            .collect()
    }

    /// The regions that run on an engine.
    pub(crate) fn regions_of(&self, engine: Engine) -> BTreeSet<RegionId> {
        let state = &self.storage.machine.lock().state;
        let runs_there = |info: &&RegionInfo| Engine::of(info.spec.model) == engine;
        state.catalog().filter(runs_there).map(|info| info.id).collect()
    }

    /// Every quorum region, in order of id.
    pub(crate) fn quorum_regions(&self) -> Vec<QuorumRegion> {
        let state = &self.storage.machine.lock().state;
        let describe = |info: &RegionInfo| {
            let RegionInfo { id, name, spec: RegionSpec { registers, .. } } = info;
            let layout = registers.clone()?;
            let target = state.region(*id).ok()?.target.clone();
            Some(QuorumRegion { id: *id, name: name.clone(), layout, target })
        };
        state.catalog().filter_map(describe).collect()
    }
}

/// Where a quorum region's replicas are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct QuorumRegion {
    pub(crate) id: RegionId,
    pub(crate) name: Name,
    /// The replicas that clients use.
    pub(crate) layout: Registers,
    /// The replicas that it is moving to.
    pub(crate) target: Option<Registers>,
}
