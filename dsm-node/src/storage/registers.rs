//! This node's replicas of all quorum regions.

use std::collections::BTreeMap;

use dsm_consistency::RegionId;
use dsm_consistency::log::StateMachine;
use dsm_quorum::{Replica, Store};

/// What a cell takes in memory besides its value.
const CELL_OVERHEAD: u64 = 128;

#[derive(Clone, Debug, Default)]
pub(crate) struct Registers {
    /// With each, the memory that it takes.
    replicas: BTreeMap<RegionId, (Replica, u64)>,
    resident_bytes: u64,
}

impl Registers {
    pub(crate) fn replica(&self, region: RegionId) -> &Replica {
        static EMPTY: Replica = Replica::new();
        self.replicas.get(&region).map_or(&EMPTY, |(replica, _)| replica)
    }

    pub(crate) fn resident_bytes(&self) -> u64 {
        self.resident_bytes
    }

    /// How much memory a store would add.
    pub(crate) fn growth(&self, region: RegionId, store: &Store) -> u64 {
        let new = store.cells.iter().filter(|(cell, _)| !self.replica(region).holds(*cell));
        new.map(|(_, tagged)| tagged.value.len() as u64 + CELL_OVERHEAD).sum()
    }

    pub(crate) fn handle_durable(&mut self, region: RegionId, store: Store) {
        let growth = self.growth(region, &store);
        let (replica, bytes) = self.replicas.entry(region).or_default();
        replica.handle_durable(store);
        *bytes += growth;
        self.resident_bytes += growth;
    }

    pub(crate) fn forget_deleted(&mut self, catalog: &StateMachine) {
        self.replicas.retain(|&region, _| !catalog.was_deleted(region));
        self.resident_bytes = self.replicas.values().map(|(_, bytes)| bytes).sum();
    }

    /// Stores that would rebuild every replica.
    pub(super) fn stores(&self) -> impl Iterator<Item = (RegionId, Store)> {
        self.replicas.iter().flat_map(|(&region, (replica, _))| {
            replica
                .cells()
                .map(move |(cell, tagged)| (region, Store { cells: vec![(cell, tagged.clone())] }))
        })
    }
}
