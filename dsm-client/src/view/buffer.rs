//! The memory of a view.

use std::ops::Range;

use dsm_consistency::{ChangedPages, PAGE_SIZE, PageNumber};
use dsm_platform::memory::{machine_bytes, prefer_huge_pages};
use memmap2::MmapMut;
use rangemap::RangeSet;

use crate::{Error, Result};

/// Only a buffer of this size is compared with the machine's memory, and asks for huge pages.
const LARGE: usize = 32 << 20;

/// A copy of a range of a region, which starts at a page of this machine. Offsets are the region's.
///
/// The system gives it memory only where it is written to, so the unwritten parts of a region cost little.
pub(super) struct Buffer {
    range: Range<u64>,
    memory: MmapMut,
    /// All else is zeros, and need not be touched to be zeroed.
    touched: RangeSet<u64>,
}

impl Buffer {
    pub(super) fn zeroed(range: Range<u64>) -> Result<Self> {
        let bytes = range.end - range.start;
        let too_large = |cause: &dyn std::fmt::Display| {
            Error::invalid(format!(
                "a view of {bytes} bytes does not fit in memory ({cause}); view a smaller range"
            ))
        };
        let len = usize::try_from(bytes).map_err(|error| too_large(&error))?;
        // The system may promise more than it has, and would then kill the program as the view fills.
        if len >= LARGE
            && let Some(most) = machine_bytes().filter(|&most| bytes > most)
        {
            return Err(too_large(&format_args!("this program may have {most} bytes")));
        }
        let memory = MmapMut::map_anon(len).map_err(|error| too_large(&error))?;
        // Huge pages save most of the page faults of a first fetch.
        if len >= LARGE {
            prefer_huge_pages(&memory);
        }
        Ok(Self { range, memory, touched: RangeSet::new() })
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        &self.memory
    }

    pub(super) fn get(&self, range: &Range<u64>) -> &[u8] {
        &self.memory[self.place_of(range)]
    }

    pub(super) fn get_mut(&mut self, range: Range<u64>) -> &mut [u8] {
        let place = self.place_of(&range);
        if !range.is_empty() {
            self.touched.insert(range);
        }
        &mut self.memory[place]
    }

    /// Takes in the parts of some pages that lie in the buffer's range.
    pub(super) fn apply(&mut self, changes: &ChangedPages) {
        for pages in &changes.zeroed {
            let zeroed = self.part_of(pages.clone());
            for touched in self.touched.overlapping(&zeroed) {
                let both = touched.start.max(zeroed.start)..touched.end.min(zeroed.end);
                let place = self.place_of(&both);
                self.memory[place].fill(0);
            }
            self.touched.remove(zeroed);
        }
        for page in &changes.written {
            let number = page.number();
            let part = self.part_of(number..PageNumber(number.0 + 1));
            let skipped = part.start as usize % PAGE_SIZE;
            let place = self.get_mut(part);
            place.copy_from_slice(&page.bytes()[skipped..][..place.len()]);
        }
    }

    /// The buffer's bytes in some pages, each of which it overlaps.
    fn part_of(&self, pages: Range<PageNumber>) -> Range<u64> {
        let offset = |page: PageNumber| page.0 * PAGE_SIZE as u64;
        offset(pages.start).max(self.range.start)..offset(pages.end).min(self.range.end)
    }

    fn place_of(&self, range: &Range<u64>) -> Range<usize> {
        (range.start - self.range.start) as usize..(range.end - self.range.start) as usize
    }
}
