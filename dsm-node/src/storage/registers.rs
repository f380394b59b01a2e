//! This node's replicas of all quorum regions.

use std::collections::BTreeMap;

use dsm_consistency::RegionId;
use dsm_consistency::log::StateMachine;
use dsm_quorum::{CellId, Epoch, Replica, Store};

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

    /// How much memory it would add to write values of these lengths to these cells.
    pub(crate) fn growth(
        &self,
        region: RegionId,
        cells: impl Iterator<Item = (CellId, usize)>,
    ) -> u64 {
        let replica = self.replica(region);
        let growth = |(cell, len): (CellId, usize)| match replica.get(cell) {
            Some(held) => len.saturating_sub(held.value.len()) as u64,
            None => len as u64 + CELL_OVERHEAD,
        };
        cells.map(growth).sum()
    }

    pub(crate) fn handle_durable(&mut self, region: RegionId, store: Store) {
        let growth = self
            .growth(region, store.cells.iter().map(|(cell, tagged)| (*cell, tagged.value.len())));
        let (replica, bytes) = self.replicas.entry(region).or_default();
        replica.handle_durable(store);
        *bytes += growth;
        self.resident_bytes += growth;
    }

    pub(crate) fn forget_deleted(&mut self, catalog: &StateMachine) {
        self.replicas.retain(|&region, _| !catalog.was_deleted(region));
        self.resident_bytes = self.replicas.values().map(|(_, bytes)| bytes).sum();
    }

    pub(crate) fn seal_before(&mut self, region: RegionId, epoch: Epoch) {
        self.replicas.entry(region).or_default().0.seal_before(epoch);
    }

    pub(super) fn regions(&self) -> impl Iterator<Item = RegionId> {
        self.replicas.keys().copied()
    }
}
