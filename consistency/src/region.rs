//! What the catalog knows of a region, and the checks that follow from it.
//!
//! The client runs these checks to refuse bad input without a round trip. Nodes run them again,
//! because they trust nothing that comes off the network.

use std::collections::BTreeSet;
use std::ops::Range;

use dsm_quorum::{CellId, Epoch, QuorumSystem};
use serde::{Deserialize, Serialize};

use crate::limits::{MAX_ACCESS, MAX_CELL, MAX_REGION};
use crate::{Feature, Model, Name, NodeId, Refusal, RegionId};

/// What is chosen when a region is created.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegionSpec {
    /// The size in bytes. It is 0 exactly if the region is a map or a queue.
    pub size: u64,
    /// The consistency model.
    pub model: Model,
    /// Whether clients may cache its pages.
    pub cached: bool,
    /// Present exactly when the model runs on the quorum engine.
    pub registers: Option<Registers>,
}

impl RegionSpec {
    /// That of a map or a queue. Objects are linearizable, and have no bytes.
    pub fn of_object(cached: bool) -> Self {
        Self { size: 0, model: Model::Linearizable, cached, registers: None }
    }
}

/// The layout of a quorum region.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registers {
    /// The size of each register in bytes.
    pub cell: u32,
    /// The node in each slot of `system`.
    pub replicas: Vec<NodeId>,
    /// Which slots make a quorum.
    pub system: QuorumSystem,
    /// Rises each time that the replicas change.
    pub epoch: Epoch,
}

impl Registers {
    /// An upper bound on the size of its lists when encoded. It holds for an invalid layout too, since a
    /// command is sized before it is checked.
    pub(crate) fn approx_bytes(&self) -> usize {
        /// The most that a variable-length integer takes.
        const INTEGER_BYTES: usize = 9;
        let listed = match &self.system {
            QuorumSystem::Majority { .. } => 0,
            QuorumSystem::Weighted { weights, .. } => weights.len(),
            QuorumSystem::Grid { rows } => rows.len(),
        };
        (self.replicas.len() + listed) * INTEGER_BYTES
    }

    /// Checks that a write to the named region covers whole cells.
    pub fn check_write(&self, region: &Name, offset: u64, len: u64) -> Result<(), Refusal> {
        let cell = self.cell;
        if offset.is_multiple_of(cell.into()) && len.is_multiple_of(cell.into()) {
            return Ok(());
        }
        Err(Refusal::PartialCell { region: region.clone(), cell, offset, len })
    }

    /// The cells that overlap a range of bytes.
    pub fn cells_of(&self, bytes: &Range<u64>) -> Range<CellId> {
        let cell = u64::from(self.cell);
        CellId(bytes.start / cell)..CellId(bytes.end.div_ceil(cell))
    }
}

/// An entry of the catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegionInfo {
    /// The id that requests use.
    pub id: RegionId,
    /// The name that people use.
    pub name: Name,
    /// Its size and model.
    pub spec: RegionSpec,
}

impl RegionInfo {
    /// Checks that such a byte region can exist.
    pub fn validate(&self) -> Result<(), Refusal> {
        let RegionSpec { size, model, ref registers, .. } = self.spec;
        if !(1..=MAX_REGION).contains(&size) {
            return Err(Refusal::RegionSize { size });
        }
        let Some(Registers { cell, replicas, system, .. }) = registers else {
            return if Feature::Registers.offered_by(model) {
                Err(Refusal::Malformed)
            } else {
                Ok(())
            };
        };
        self.require(Feature::Registers)?;
        if !(1..=MAX_CELL).contains(cell) || size % u64::from(*cell) != 0 {
            return Err(Refusal::CellSize { cell: *cell, size });
        }
        system.validate().map_err(Refusal::Quorums)?;
        let distinct: BTreeSet<&NodeId> = replicas.iter().collect();
        if distinct.len() != replicas.len() || replicas.len() != system.replicas() {
            return Err(Refusal::RepeatedReplica);
        }
        Ok(())
    }

    /// Checks that the region's model has a feature.
    #[inline]
    pub fn require(&self, feature: Feature) -> Result<(), Refusal> {
        if feature.offered_by(self.spec.model) {
            return Ok(());
        }
        Err(Refusal::Unsupported { region: self.name.clone(), model: self.spec.model, feature })
    }

    /// Checks that `len` bytes at `offset` lie inside the region.
    #[inline]
    pub fn check_range(&self, offset: u64, len: u64) -> Result<Range<u64>, Refusal> {
        match offset.checked_add(len) {
            Some(end) if end <= self.spec.size => Ok(offset..end),
            _ if self.spec.size == 0 => Err(Refusal::NoBytes { region: self.name.clone() }),
            _ => Err(Refusal::OutOfRange {
                region: self.name.clone(),
                size: self.spec.size,
                offset,
                len,
            }),
        }
    }

    /// Checks the range and the size of one read or write.
    #[inline]
    pub fn check_access(&self, offset: u64, len: u64) -> Result<Range<u64>, Refusal> {
        let range = self.check_range(offset, len)?;
        if len > MAX_ACCESS {
            return Err(Refusal::AccessTooLarge { len });
        }
        Ok(range)
    }

    /// Checks that a write covers whole cells, if the region has cells.
    pub fn check_whole_cells(&self, offset: u64, len: u64) -> Result<(), Refusal> {
        self.spec.registers.as_ref().map_or(Ok(()), |it| it.check_write(&self.name, offset, len))
    }

    /// Checks an operation on an aligned 8-byte word.
    pub fn check_word(&self, feature: Feature, offset: u64) -> Result<Range<u64>, Refusal> {
        self.require(feature)?;
        if !offset.is_multiple_of(8) {
            return Err(Refusal::Misaligned { region: self.name.clone(), offset });
        }
        self.check_range(offset, 8)
    }

    /// Whether clients cache this region's pages or keys under leases.
    #[inline]
    pub fn is_leased(&self) -> bool {
        self.spec.model == Model::Linearizable && self.spec.cached
    }
}
