//! The items of a backup that stand for a region and its bytes.

use dsm_consistency::log::RegionState;
use dsm_consistency::{Memory, Name, NodeId, RegionInfo, Run, WriteBuffer};
use dsm_quorum::{Page, QuorumSystem};
use dsm_wire::backup::{Item, Region};

/// The item that opens a region. Weighted and grid quorums list their nodes by name, because a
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

/// Each binding with its bytes, or else the region's pages. A region with bindings has no other bytes.
pub(crate) fn of_log_region(region: &RegionState) -> impl Iterator<Item = Item> {
    let bound = region.bindings().flat_map(|(lock, range)| {
        let run = Run { offset: range.start, data: region.memory.read(range.clone()) };
        [Item::Binding { lock: lock.clone(), range }, Item::Data(run)]
    });
    let has_bindings = region.bindings().next().is_some();
    let pages = (!has_bindings).then(|| of_memory(&region.info, &region.memory));
    bound.chain(pages.into_iter().flatten())
}

/// The pages that have been written.
pub(crate) fn of_memory(info: &RegionInfo, memory: &Memory) -> impl Iterator<Item = Item> {
    memory.extents().map(|extent| {
        let data = memory.read(extent.start..extent.end.min(info.spec.size));
        Item::Data(Run { offset: extent.start, data })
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
