//! This node's replicas of all gossip regions.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use dsm_consistency::gossip::{Piece, Replica, Update, Vector};
use dsm_consistency::log::StateMachine;
use dsm_consistency::{NodeId, Refusal, RegionId};
use serde::{Deserialize, Serialize};

/// A change to one replica.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    Update(Arc<Update>),
    Trim(Vector),
    /// A part of a replica. It has no effect until one of the next two follows the last part.
    Piece(Piece),
    /// The pieces were a peer's state.
    Install,
    /// The pieces were this node's own state, in a checkpoint.
    Restore,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Replicas(BTreeMap<RegionId, Replica>);

impl Replicas {
    pub(crate) fn get(&self, region: RegionId) -> &Replica {
        static EMPTY: LazyLock<Replica> = LazyLock::new(Replica::default);
        self.0.get(&region).unwrap_or(&EMPTY)
    }

    pub(crate) fn get_mut(&mut self, region: RegionId) -> &mut Replica {
        self.0.entry(region).or_default()
    }

    pub(crate) fn resident_bytes(&self) -> u64 {
        self.0.values().map(Replica::resident_bytes).sum()
    }

    /// The part of that which pages take.
    pub(super) fn page_bytes(&self) -> u64 {
        self.0.values().map(|replica| replica.memory().resident_bytes()).sum()
    }

    /// The part that logs take.
    pub(super) fn log_bytes(&self) -> u64 {
        self.0.values().map(|replica| replica.log_bytes() as u64).sum()
    }

    /// The old pages that only clones still hold.
    pub(super) fn copied_bytes(&self) -> u64 {
        self.0.values().map(Replica::copied_bytes).sum()
    }

    /// Returns the replicas that it has taken out, since dropping a large one takes long.
    pub(crate) fn forget_deleted(&mut self, catalog: &StateMachine) -> Vec<Replica> {
        let deleted = self.0.extract_if(.., |&region, _| catalog.was_deleted(region));
        deleted.map(|(_, replica)| replica).collect()
    }

    /// Makes a recorded change again. `pieces` gathers a replica from one call to the next.
    pub(super) fn replay(
        &mut self,
        me: NodeId,
        region: RegionId,
        change: Change,
        pieces: &mut Replica,
    ) -> Result<(), Refusal> {
        match change {
            Change::Update(update) if !update.is_valid() => return Err(Refusal::Malformed),
            Change::Update(update) => drop(self.get_mut(region).apply(me, update)),
            Change::Trim(through) => drop(self.get_mut(region).trim(&through)),
            Change::Piece(piece) => pieces.restore(piece)?,
            Change::Install => self.get_mut(region).install(me, std::mem::take(pieces)),
            Change::Restore => *self.get_mut(region) = std::mem::take(pieces),
        }
        Ok(())
    }

    /// Changes that would rebuild every replica.
    pub(super) fn into_changes(self) -> impl Iterator<Item = (RegionId, Change)> {
        self.0.into_iter().flat_map(|(region, replica)| {
            replica
                .into_pieces()
                .map(Change::Piece)
                .chain([Change::Restore])
                .map(move |change| (region, change))
        })
    }
}
