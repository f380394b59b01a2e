//! The items of a backup that stand for a region and its bytes.

use dsm_consistency::log::RegionState;
use dsm_consistency::{LogIndex, Memory, Name, NodeId, RegionInfo, Run, WriteBuffer};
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
pub(crate) fn of_log_region(region: RegionState) -> Box<dyn Iterator<Item = Item> + Send> {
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
