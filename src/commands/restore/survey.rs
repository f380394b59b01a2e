//! The first reading of a backup, which finds whatever in it would stop a restore halfway.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::BufReader;
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use dsm_admin::backup::Reader;
use dsm_client::internal::Restored;
use dsm_consistency::limits::{MAX_BINDINGS, MAX_TRANSACTION_BYTES};
use dsm_consistency::object::{Job, Kind, check_value};
use dsm_consistency::{
    Feature, FencingToken, GroupId, Name, NodeId, RegionId, RegionInfo, RegionSpec, Registers, Run,
};
use dsm_quorum::{Epoch, QuorumSystem};
use dsm_wire::backup::{Item, Object, Region};

use crate::commands::backup::Tally;
use crate::output;

/// What a sound backup holds, and needs of a cluster.
#[derive(Debug, Default)]
pub struct Survey {
    pub tally: Tally,
    pub last_token: FencingToken,
    pub has_groups: bool,
    pub revoked: BTreeSet<Name>,
    /// Each node that some quorums name, with one of their regions.
    pub named_nodes: BTreeMap<Name, Name>,
    regions: BTreeSet<Name>,
    /// What the items are about just now: a byte region, or else an object of this kind.
    current: Option<Contents>,
    object: Option<Kind>,
    group: GroupId,
    /// The same for each other group, as of its last item.
    paused: BTreeMap<GroupId, (Option<Contents>, Option<Kind>)>,
}

/// What has been seen of one region.
#[derive(Debug)]
struct Contents {
    info: RegionInfo,
    locks: BTreeSet<Name>,
    /// The end of each binding, by its start.
    bindings: BTreeMap<u64, u64>,
    /// A binding whose bytes are the next item.
    awaited: Option<Range<u64>>,
}

impl Survey {
    pub fn of(file: &File) -> Result<Self> {
        let progress = output::progress(file.metadata()?.len());
        let mut reader = Reader::new(BufReader::new(file))?;
        let mut first = reader.read()?;
        if matches!(first, Item::Format(_)) {
            first = reader.read()?;
        }
        let Item::Head { last_token, .. } = first else { bail!("it has no head") };
        let mut survey = Self { last_token, ..Self::default() };
        loop {
            let (at, item) = (reader.position(), reader.read()?);
            survey.add(&item).with_context(|| format!("the item at byte {at} makes no sense"))?;
            if item == Item::End {
                return Ok(survey);
            }
            progress.set_position(at);
        }
    }

    fn add(&mut self, item: &Item) -> Result<()> {
        self.tally.count(item);
        match (item, &mut self.current) {
            (Item::Data(run), Some(contents)) => contents.add_data(run),
            (&Item::Group(next), _) => {
                self.has_groups = true;
                self.paused.insert(self.group, (self.current.take(), self.object.take()));
                (self.current, self.object) = self.paused.remove(&next).unwrap_or_default();
                self.group = next;
                Ok(())
            }
            (_, Some(Contents { awaited: Some(_), .. })) => bail!("a binding lacks its bytes"),
            (Item::Binding { lock, range }, Some(contents)) => contents.add_binding(lock, range),
            (Item::Revoked(holders), _) => {
                self.revoked.extend(holders.iter().cloned());
                Ok(())
            }
            (Item::Region(region), _) => self.add_region(region),
            (Item::Object(object), _) => self.add_object(object),
            (Item::Entries(entries), None) if matches!(self.object, Some(Kind::Map(_))) => {
                Ok(Restored::edit_of(entries.clone()).validate()?)
            }
            (Item::Jobs(jobs), None) if matches!(self.object, Some(Kind::Queue(_))) => {
                let bytes: usize = jobs.iter().map(Job::approx_bytes).sum();
                ensure!(bytes <= MAX_TRANSACTION_BYTES, "it has too many jobs");
                Ok(jobs.iter().try_for_each(|job| check_value(&job.value))?)
            }
            (Item::End, _) => {
                let mut others = self.paused.values().filter_map(|(contents, _)| contents.as_ref());
                ensure!(others.all(|it| it.awaited.is_none()), "a binding lacks its bytes");
                Ok(())
            }
            _ => bail!("it is out of place"),
        }
    }

    fn add_object(&mut self, &Object { ref name, kind, cached }: &Object) -> Result<()> {
        ensure!(self.regions.insert(name.clone()), "region {name} comes twice");
        let can_exist = match kind {
            Kind::Map(_) => true,
            Kind::Queue(_) => !cached,
            Kind::Bytes => false,
        };
        ensure!(can_exist, "region {name} is neither a map nor a queue");
        self.current = None;
        self.object = Some(kind);
        Ok(())
    }

    fn add_region(&mut self, region: &Region) -> Result<()> {
        let Region { name, size, model, cached, cell, quorums } = region.clone();
        ensure!(self.regions.insert(name.clone()), "region {name} comes twice");
        ensure!(cell.is_some() || quorums.is_none(), "region {name} has quorums and no cells");
        let nodes = quorums.iter().flat_map(|(_, nodes)| nodes);
        self.named_nodes.extend(nodes.map(|node| (node.clone(), name.clone())));
        // The ids only stand in for the names, so that a repeated name is noticed.
        let (system, slots) = match quorums {
            Some((system, nodes)) => {
                let slot = |node| nodes.iter().take_while(|other| *other != node).count() as u64;
                (system, nodes.iter().map(slot).map(NodeId).collect())
            }
            None => (QuorumSystem::Majority { replicas: 1 }, vec![NodeId(0)]),
        };
        let registers =
            cell.map(|cell| Registers { cell, replicas: slots, system, epoch: Epoch::default() });
        let spec = RegionSpec { size, model, cached, registers };
        let info = RegionInfo { id: RegionId(0), name, spec };
        info.validate()?;
        let (locks, bindings) = Default::default();
        self.current = Some(Contents { info, locks, bindings, awaited: None });
        Ok(())
    }
}

impl Contents {
    fn add_binding(&mut self, lock: &Name, range: &Range<u64>) -> Result<()> {
        self.info.require(Feature::Bindings)?;
        let before = self.bindings.range(..range.end).next_back();
        let is_free = !range.is_empty() && before.is_none_or(|(_, &end)| end <= range.start);
        ensure!(
            is_free && self.locks.len() < MAX_BINDINGS && self.locks.insert(lock.clone()),
            "lock {lock} cannot be bound to bytes {range:?}"
        );
        self.bindings.insert(range.start, range.end);
        self.awaited = Some(range.clone());
        Ok(())
    }

    fn add_data(&mut self, run: &Run) -> Result<()> {
        let len = run.data.len() as u64;
        let range = self.info.check_access(run.offset, len)?;
        self.info.check_whole_cells(run.offset, len)?;
        ensure!(
            !Feature::Bindings.offered_by(self.info.spec.model)
                || self.awaited.take() == Some(run.range()),
            "bytes {range:?} are not those of a binding"
        );
        Ok(())
    }
}
