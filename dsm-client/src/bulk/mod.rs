//! Reads and writes of any size. They go in pieces, several at once, and past the cache.

mod reader;
mod writer;

use std::ops::Range;

use dsm_consistency::RegionInfo;
use dsm_consistency::limits::{MAX_ACCESS, MAX_CELLS};
pub use reader::BulkReader;
pub use writer::BulkWriter;

/// The first piece of a range. It splits no cell, and a range that fits in one access stays whole.
fn first_piece(region: &RegionInfo, range: Range<u64>) -> Range<u64> {
    let end = match &region.spec.registers {
        Some(registers) => {
            let cell = u64::from(registers.cell);
            (range.start / cell + (MAX_ACCESS / cell).min(MAX_CELLS)) * cell
        }
        None => range.start + MAX_ACCESS,
    };
    range.start..range.end.min(end)
}
