//! This node's replicas of all quorum regions.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use dsm_consistency::log::StateMachine;
use dsm_consistency::{RegionId, allocated};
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
        static EMPTY: LazyLock<Replica> = LazyLock::new(Replica::default);
        self.replicas.get(&region).map_or(&EMPTY, |(replica, _)| replica)
    }

    pub(crate) fn resident_bytes(&self) -> u64 {
        self.resident_bytes
    }

    /// The memory that one region's cells take.
    pub(crate) fn resident_bytes_of(&self, region: RegionId) -> u64 {
        self.replicas.get(&region).map_or(0, |&(_, bytes)| bytes)
    }

    /// How much memory it would add to write values of these lengths to these cells.
    pub(crate) fn growth(
        &self,
        region: RegionId,
        cells: impl Iterator<Item = (CellId, usize)>,
    ) -> u64 {
        let replica = self.replica(region);
        let growth = |(cell, len): (CellId, usize)| match replica.value(cell) {
            Some(held) => allocated(len).saturating_sub(allocated(held.len())),
            None => allocated(len) + CELL_OVERHEAD,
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

    /// Returns the replicas that it has taken out, since dropping a large one takes long.
    pub(crate) fn forget_deleted(&mut self, catalog: &StateMachine) -> Vec<Replica> {
        let deleted = self.replicas.extract_if(.., |&region, _| catalog.was_deleted(region));
        let deleted = deleted.map(|(_, (replica, _))| replica).collect();
        self.resident_bytes = self.replicas.values().map(|(_, bytes)| bytes).sum();
        deleted
    }

    pub(crate) fn seal_before(&mut self, region: RegionId, epoch: Epoch) {
        self.replicas.entry(region).or_default().0.seal_before(epoch);
    }

    pub(super) fn regions(&self) -> impl Iterator<Item = RegionId> {
        self.replicas.keys().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_counts_as_the_size_that_the_allocator_rounds_it_up_to() {
        let lens = [0, 8, 100, 4096, 4097, 40_000, 65_536];
        assert_eq!(lens.map(allocated), [0, 8, 112, 4096, 5120, 40_960, 65_536]);
    }
}
