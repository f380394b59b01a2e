//! Which regions exist, as far as this node has applied the log.
//!
//! The log engine changes the catalog. The quorum and gossip engines only read it, and keep serving
//! from this copy while there is no leader.

use std::collections::BTreeSet;
use std::sync::Arc;

use dsm_consistency::log::RegionState;
use dsm_consistency::object::{Kind, Object};
use dsm_consistency::{Engine, Name, Refusal, RegionId, RegionInfo, RegionSpec, Registers};
use dsm_wire::objects::Listing;

use crate::storage::Storage;

/// How many regions one page of a listing has.
const PAGE: usize = 256;

#[derive(Clone)]
pub(crate) struct Catalog {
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
    pub(crate) fn new(storage: Arc<Storage>) -> Self {
        Self { storage }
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

    pub(crate) fn find(&self, name: &Name) -> Result<(RegionInfo, Kind), Refusal> {
        let state = &self.storage.machine.lock().state;
        state.find(name).map(|region| (region.info.clone(), region.kind()))
    }

    /// Whether a region existed once and is gone, as opposed to not created yet.
    pub(crate) fn was_deleted(&self, id: RegionId) -> bool {
        self.storage.machine.lock().state.was_deleted(id)
    }

    /// Whether a region exists, or could have been created while this node was not listening.
    pub(crate) fn is_plausible(&self, id: RegionId) -> bool {
        self.storage.machine.lock().state.is_plausible(id)
    }

    /// The next byte regions past `after`, in order of id. It is what a client of format 1 can use.
    pub(crate) fn page_after(&self, after: RegionId) -> Vec<RegionInfo> {
        let state = &self.storage.machine.lock().state;
        let is_listed = |region: &&RegionState| region.info.id > after && region.object.is_none();
        state.regions().filter(is_listed).take(PAGE).map(|region| region.info.clone()).collect()
    }

    /// The next regions of every kind past `after`, with what they take on this node.
    pub(crate) async fn listings_after(&self, after: RegionId) -> Vec<Listing> {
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
        state.regions().filter(|region| region.info.id > after).take(PAGE).map(listing).collect()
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
