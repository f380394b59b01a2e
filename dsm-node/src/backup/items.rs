//! The items of a backup that stand for a region and its contents.

use std::collections::BTreeSet;
use std::iter::once;

use dsm_consistency::log::{RegionState, StateMachine};
use dsm_consistency::object::{Job, Object, Portable};
use dsm_consistency::{
    FencingToken, Format, LogIndex, Memory, Name, NodeId, RegionInfo, Run, WriteBuffer,
};
use dsm_quorum::{Page, QuorumSystem};
use dsm_wire::backup::{self, Item, Region};

/// An item takes no more entries or jobs once it has this many, or about this many bytes. With one more
/// of the largest size it still fits in one transaction.
const MAX_GROUP: usize = 512;
const FULL_GROUP_BYTES: usize = 128 << 10;

type Items = Box<dyn Iterator<Item = Item> + Send>;

/// The earliest format that has all of a backup of this state.
pub(crate) fn format_of(state: &StateMachine) -> Format {
    let has_objects = state.regions().any(|region| region.object.is_some());
    if has_objects || !state.revoked().is_empty() { Format::V2 } else { Format::V1 }
}

/// The items that a backup begins with. About `bytes` of data will follow.
pub(crate) fn head(
    format: Format,
    bytes: u64,
    last_token: FencingToken,
    revoked: &BTreeSet<Name>,
) -> impl Iterator<Item = Item> + use<> {
    let revoked = (!revoked.is_empty()).then(|| Item::Revoked(revoked.clone()));
    let format = (format > Format::V1).then_some(Item::Format(format));
    format.into_iter().chain([Item::Head { bytes, last_token }]).chain(revoked)
}

/// The item that opens a byte region. Weighted and grid quorums list their nodes by name, because a
/// cluster that is restored has other ids.
pub(crate) fn describe(info: &RegionInfo, name_of: impl Fn(NodeId) -> Option<Name>) -> Item {
    let RegionInfo { name, spec, .. } = info;
    let named = spec
        .registers
        .as_ref()
        .filter(|registers| !matches!(registers.system, QuorumSystem::Majority { .. }));
    let quorums = named.and_then(|registers| {
        let names = registers.replicas.iter().map(|&id| name_of(id));
        Some((registers.system.clone(), names.collect::<Option<_>>()?))
    });
    Item::Region(Region {
        name: name.clone(),
        size: spec.size,
        model: spec.model,
        cached: spec.cached,
        cell: spec.registers.as_ref().map(|registers| registers.cell),
        quorums,
    })
}

/// The item that opens a log region of any kind, and its contents.
pub(crate) fn of_log_region(state: &StateMachine, region: &RegionState) -> Items {
    let Some(object) = region.object.clone() else {
        return Box::new(once(describe(&region.info, |_| None)).chain(of_bytes(region.clone())));
    };
    let RegionInfo { name, spec, .. } = &region.info;
    let described = backup::Object { name: name.clone(), kind: object.kind(), cached: spec.cached };
    let contents: Items = match object {
        Object::Map(map) => {
            let bytes = |entry: &Option<Portable>| entry.as_ref().map_or(0, Portable::bytes);
            let item = |group: Vec<_>| Item::Entries(group.into_iter().flatten().collect());
            Box::new(in_groups(state.portable_entries(map), bytes).map(item))
        }
        Object::Queue(queue) => {
            Box::new(in_groups(queue.into_jobs(), Job::approx_bytes).map(Item::Jobs))
        }
    };
    Box::new(once(Item::Object(described)).chain(contents))
}

/// The memory that an item's entries or jobs took, which is far more than they take encoded.
pub(crate) fn resident_bytes(item: &Item) -> u64 {
    match item {
        Item::Entries(entries) => entries.iter().map(Portable::resident_bytes).sum(),
        Item::Jobs(jobs) => jobs.iter().map(Job::resident_bytes).sum(),
        _ => 0,
    }
}

fn in_groups<T>(
    mut members: impl Iterator<Item = T>,
    bytes_of: impl Fn(&T) -> usize,
) -> impl Iterator<Item = Vec<T>> {
    std::iter::from_fn(move || {
        let mut group = Vec::new();
        let mut bytes = 0;
        while group.len() < MAX_GROUP
            && bytes < FULL_GROUP_BYTES
            && let Some(member) = members.next()
        {
            bytes += bytes_of(&member);
            group.push(member);
        }
        (!group.is_empty()).then_some(group)
    })
}

/// Each binding with its bytes, or else the region's pages. A region with bindings has no other bytes.
fn of_bytes(region: RegionState) -> Items {
    let bindings: Vec<_> = region.bindings().map(|(lock, range)| (lock.clone(), range)).collect();
    if bindings.is_empty() {
        return Box::new(of_memory(&region.info, region.memory));
    }
    Box::new(bindings.into_iter().flat_map(move |(lock, range)| {
        let run = Run { offset: range.start, data: region.memory.read(range.clone()) };
        [Item::Binding { lock, range }, Item::Data(run)]
    }))
}

/// The pages that have been written. It keeps no hold on a page whose bytes it has given out.
pub(crate) fn of_memory(
    info: &RegionInfo,
    mut memory: Memory,
) -> impl Iterator<Item = Item> + use<> {
    let size = info.spec.size;
    std::iter::from_fn(move || {
        let extent = memory.extents().next()?;
        let data = memory.read(extent.start..extent.end.min(size));
        memory.discard(extent.clone(), LogIndex(0));
        Some(Item::Data(Run { offset: extent.start, data }))
    })
}

/// Some cells of a quorum region. Neighbours share an item.
pub(crate) fn of_cells(page: &Page) -> impl Iterator<Item = Item> + use<> {
    let mut joined = WriteBuffer::default();
    for (cell, tagged) in &page.cells {
        joined.write(cell.0 * tagged.value.len() as u64, &tagged.value);
    }
    joined.into_diff().0.into_iter().map(Item::Data)
}
