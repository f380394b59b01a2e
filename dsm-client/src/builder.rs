//! Opening and creating regions.

use std::fmt;
use std::time::Duration;

use dsm_consistency::group::Blueprint;
use dsm_consistency::object::Kind;
use dsm_consistency::{
    Feature, Name, NodeId, Refusal, RegionId, RegionInfo, RegionSpec, Registers,
};
use dsm_quorum::{Epoch, QuorumError, QuorumSystem};
use dsm_wire::Member;

use crate::catalog::{Intent, Listed};
use crate::core::Core;
use crate::opening::{Opening, check_stated};
use crate::{Error, Model, Region, Result};

const DEFAULT_CELL: u32 = 8;

/// Which nodes make a quorum in an `abd` or `abd-regular` region.
///
/// Creating the region checks that every read quorum meets every write quorum.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Quorums(Rule);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
enum Rule {
    #[default]
    Majority,
    Weighted {
        weights: Vec<(String, u32)>,
        read: u64,
        write: u64,
    },
    Grid(Vec<Vec<String>>),
}

impl Quorums {
    /// Any majority of the cluster's voters. This is the default.
    pub fn majority() -> Self {
        Self(Rule::Majority)
    }

    /// Each node has some votes. A read needs `read` of them and a write `write`, and those two must
    /// add up to more than all the votes.
    pub fn weighted<N: Into<String>>(
        weights: impl IntoIterator<Item = (N, u32)>,
        read: u64,
        write: u64,
    ) -> Self {
        let weights = weights.into_iter().map(|(node, weight)| (node.into(), weight)).collect();
        Self(Rule::Weighted { weights, read, write })
    }

    /// The nodes stand in rows. A write needs one whole row, and a read one node from every row.
    pub fn grid<N: Into<String>>(
        rows: impl IntoIterator<Item = impl IntoIterator<Item = N>>,
    ) -> Self {
        Self(Rule::Grid(
            rows.into_iter().map(|row| row.into_iter().map(Into::into).collect()).collect(),
        ))
    }

    fn resolve(&self, cell: u32, members: &[Member]) -> Result<Registers> {
        let voters = || members.iter().filter(|member| member.voter);
        let id = |name: &String| {
            voters().find(|member| member.name.as_str() == name).map(|member| member.id).ok_or_else(
                || {
                    let names: Vec<&str> = voters().map(|member| member.name.as_str()).collect();
                    Error::invalid(format!(
                        "the quorums name {name:?}, which is not a voting node; choose from {}",
                        names.join(", ")
                    ))
                },
            )
        };
        let count = |nodes: usize| {
            u8::try_from(nodes)
                .map_err(|_| Error::refused(Refusal::Quorums(QuorumError::Size(nodes))))
        };
        let (replicas, system): (Result<Vec<NodeId>>, QuorumSystem) = match self.0 {
            Rule::Majority => (
                Ok(voters().map(|member| member.id).collect()),
                QuorumSystem::Majority { replicas: count(voters().count())? },
            ),
            Rule::Weighted { ref weights, read, write } => (
                weights.iter().map(|(name, _)| id(name)).collect(),
                QuorumSystem::Weighted {
                    weights: weights.iter().map(|&(_, weight)| weight).collect(),
                    read,
                    write,
                },
            ),
            Rule::Grid(ref rows) => (
                rows.iter().flatten().map(id).collect(),
                QuorumSystem::Grid {
                    rows: rows.iter().map(|row| count(row.len())).collect::<Result<_>>()?,
                },
            ),
        };
        Ok(Registers { cell, replicas: replicas?, system, epoch: Epoch::default() })
    }
}

/// Says which region to open or create, and how. Made by [`Client::region`](crate::Client::region).
///
/// A size, model, cell size or cache setting that is stated when opening must match the region's.
#[derive(Clone)]
#[must_use = "nothing happens until `open`, `create` or `open_or_create`"]
pub struct RegionBuilder {
    pub(crate) opening: Opening,
    size: Option<u64>,
    model: Option<Model>,
    cell: Option<u32>,
    quorums: Option<Quorums>,
    pipelined: bool,
}

impl fmt::Debug for RegionBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RegionBuilder")
            .field("name", &self.opening.name)
            .field("size", &self.size)
            .field("model", &self.model)
            .field("pipelined", &self.pipelined)
            .finish_non_exhaustive()
    }
}

impl RegionBuilder {
    pub(crate) fn new(opening: Opening) -> Self {
        Self { opening, size: None, model: None, cell: None, quorums: None, pipelined: false }
    }

    /// The size in bytes, up to 1 TiB. Only pages that are written take memory. Creating needs it.
    pub fn size(self, size: u64) -> Self {
        Self { size: Some(size), ..self }
    }

    /// The consistency model. A new region is [`Model::Linearizable`] unless this says otherwise.
    pub fn model(self, model: Model) -> Self {
        Self { model: Some(model), ..self }
    }

    /// Lets no client cache the region's pages.
    ///
    /// Leases assume that clocks run within 5% of each other. A linearizable region with no cache
    /// assumes nothing about clocks, and its writers never wait for a reader.
    pub fn no_cache(mut self) -> Self {
        self.opening.cached = Some(false);
        self
    }

    /// The size of a quorum region's registers: 8 bytes by default, and at most 64 KiB.
    pub fn cell(self, bytes: u32) -> Self {
        Self { cell: Some(bytes), ..self }
    }

    /// The quorums of a new quorum region.
    pub fn quorums(self, quorums: Quorums) -> Self {
        Self { quorums: Some(quorums), ..self }
    }

    /// Makes the handle's writes return as soon as they are queued. They still take effect in order.
    ///
    /// Its reads wait for its queued writes, and [`Region::flush`] reports how those fared. This is
    /// for `sequential` and the gossip models.
    pub fn pipelined(self) -> Self {
        Self { pipelined: true, ..self }
    }

    /// The handle's timeout, in place of the one in [`Config::timeout`](crate::Config::timeout).
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.opening.timeout = timeout;
        self
    }

    /// Creates it in the same [group](crate::RegionInfo::group) as the region of this name, which must exist. The two
    /// then share a session, and one sequence of fencing tokens. It has no effect on a region that exists.
    pub fn beside(mut self, other: &str) -> Self {
        self.opening.place_beside(other);
        self
    }

    /// Opens the region, or fails with [`Error::NotFound`].
    pub async fn open(self) -> Result<Region> {
        self.finish(Intent::Open, Some(Kind::Bytes)).await
    }

    /// Creates the region, or fails with [`Error::AlreadyExists`].
    pub async fn create(self) -> Result<Region> {
        self.finish(Intent::Create, Some(Kind::Bytes)).await
    }

    /// Opens the region, and first creates it if need be. Several programs can do this at once.
    pub async fn open_or_create(self) -> Result<Region> {
        self.finish(Intent::OpenOrCreate, Some(Kind::Bytes)).await
    }

    /// With no `kind` it opens a map or a queue too, as a region that has only locks.
    pub(crate) async fn finish(self, intent: Intent, kind: Option<Kind>) -> Result<Region> {
        let Self { opening, pipelined, .. } = self.clone();
        let this = self.clone();
        let new = move |core: &Core, name: &Name| {
            core.directory.home.engines.check_capacity(this.model.unwrap_or_default())?;
            this.spec(core, name).map(Blueprint::Bytes)
        };
        let check = move |listed: &Listed| {
            listed.require(kind.unwrap_or(listed.kind))?;
            self.check(&listed.info)
        };
        opening.open(intent, pipelined, new, check).await.map(|(handle, _)| Region(handle))
    }

    fn spec(&self, core: &Core, name: &Name) -> Result<RegionSpec> {
        let size = self.size.ok_or_else(|| {
            Error::invalid(format!("region {name} needs a size to be created; give it one"))
        })?;
        let model = self.model.unwrap_or_default();
        let cached = Feature::Caching.offered_by(model) && self.opening.cached.unwrap_or(true);
        let mut info = RegionInfo {
            id: RegionId(0),
            name: name.clone(),
            spec: RegionSpec { size, model, cached, registers: None },
        };
        if Feature::Registers.offered_by(model) {
            let nodes = core.links.nodes.borrow();
            let quorums = self.quorums.clone().unwrap_or_default();
            info.spec.registers =
                Some(quorums.resolve(self.cell.unwrap_or(DEFAULT_CELL), nodes.members())?);
        }
        self.check(&info)?;
        info.validate().map_err(Error::refused)?;
        Ok(info.spec)
    }

    /// Checks that a region is as the program stated, and offers what it asked for.
    fn check(&self, info: &RegionInfo) -> Result<()> {
        check_stated(info, "model", self.model, info.spec.model)?;
        check_stated(info, "size", self.size, info.spec.size)?;
        check_stated(info, "caching set to", self.opening.cached, info.spec.cached)?;
        if self.cell.is_some() || self.quorums.is_some() {
            info.require(Feature::Registers).map_err(Error::refused)?;
        }
        check_stated(
            info,
            "cells of",
            self.cell,
            info.spec.registers.as_ref().map_or(0, |registers| registers.cell),
        )?;
        if self.pipelined {
            info.require(Feature::Pipelining).map_err(Error::refused)?;
        }
        Ok(())
    }
}
