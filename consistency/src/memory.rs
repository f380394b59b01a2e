//! Sparse memory, in pages that are copied on write.

mod changes;

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use changes::Summary;
pub use changes::{ChangedPages, WrittenPage};
use imbl::OrdMap;

use crate::census::Census;
use crate::page::PageBytes;
use crate::persistent::{drain, pop_first};
use crate::{LogIndex, PageImage, PageNumber, page_range};

/// The size of a page in bytes.
pub const PAGE_SIZE: usize = 4096;

/// The part of an access that falls in one page.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PageSpan {
    /// The page.
    pub page: PageNumber,
    /// Where the part lies in the page.
    pub in_page: Range<usize>,
    /// Where the part lies in the caller's buffer.
    pub in_buffer: Range<usize>,
}

/// Cuts `len` bytes at `offset` along page boundaries.
#[inline]
pub fn page_spans(offset: u64, len: usize) -> impl Iterator<Item = PageSpan> {
    let mut done = 0;
    std::iter::from_fn(move || {
        if done == len {
            return None;
        }
        let at = offset + done as u64;
        let start = (at % PAGE_SIZE as u64) as usize;
        let count = (PAGE_SIZE - start).min(len - done);
        let in_buffer = done..done + count;
        done += count;
        Some(PageSpan {
            page: PageNumber(at / PAGE_SIZE as u64),
            in_page: start..start + count,
            in_buffer,
        })
    })
}

/// The pages that a range of bytes touches.
pub fn pages_of(bytes: Range<u64>) -> impl DoubleEndedIterator<Item = PageNumber> + Clone {
    let pages = page_range(bytes);
    (pages.start.0..pages.end.0).map(PageNumber)
}

/// A page that has been written.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Page {
    version: LogIndex,
    bytes: PageBytes,
}

/// The bytes of one region, zero where nothing was written.
///
/// A clone takes constant time. It shares every page with the original until one of them writes to it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    pages: OrdMap<PageNumber, Page>,
    /// By their first pages: exactly the stretches that have a page in `pages`.
    stretches: OrdMap<PageNumber, Summary>,
    /// The version of every page that is not in `pages`: that of the last discard, or zero.
    ///
    /// So no page's version ever falls, and a page that was written and then discarded never looks
    /// unchanged. One number stands for all past discards, and the price is that each discard makes
    /// every absent page look changed.
    absent_version: LogIndex,
    /// Counts every page in `pages`, and those that only clones and images hold.
    census: Census,
}

impl Memory {
    /// Copies out a range, which the caller has checked.
    pub fn read(&self, range: Range<u64>) -> Bytes {
        self.read_ranges(&[range])
    }

    /// Copies out ranges, which the caller has checked, end to end.
    pub fn read_ranges(&self, ranges: &[Range<u64>]) -> Bytes {
        let len = |range: &Range<u64>| (range.end - range.start) as usize;
        let mut buffer = Vec::with_capacity(ranges.iter().map(len).sum());
        for span in ranges.iter().flat_map(|range| page_spans(range.start, len(range))) {
            match self.pages.get(&span.page) {
                Some(page) => buffer.extend_from_slice(&page.bytes.get()[span.in_page]),
                None => buffer.resize(buffer.len() + span.in_page.len(), 0),
            }
        }
        buffer.into()
    }

    /// The little-endian word at `offset`, which is a multiple of 8.
    pub fn word(&self, offset: u64) -> u64 {
        let page = self.pages.get(&PageNumber(offset / PAGE_SIZE as u64));
        let bytes =
            page.and_then(|page| page.bytes.get()[offset as usize % PAGE_SIZE..].first_chunk());
        bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }

    /// Writes bytes, and marks each page that they touch with `version`.
    pub fn write(&mut self, offset: u64, data: &[u8], version: LogIndex) {
        for span in page_spans(offset, data.len()) {
            let data = &data[span.in_buffer];
            if let Some(page) = self.pages.get_mut(&span.page) {
                let was_written_in_this_entry = page.version == version;
                page.version = version;
                page.bytes.make_mut()[span.in_page].copy_from_slice(data);
                if !was_written_in_this_entry {
                    self.summarize_write(span.page, version, false);
                }
            } else {
                let bytes = PageBytes::new(span.in_page.start, data, &self.census);
                self.pages.insert(span.page, Page { version, bytes });
                self.summarize_write(span.page, version, true);
            }
        }
    }

    /// Zeroes a range, and frees the pages that lie wholly in it. Each page that it touches gets `version`.
    pub fn discard(&mut self, bytes: Range<u64>, version: LogIndex) {
        if bytes.is_empty() {
            return;
        }
        self.absent_version = version;
        let mut pages = page_range(bytes.clone());
        while let Some(number) = self.first_of(pages.clone()) {
            let base = number.0 * PAGE_SIZE as u64;
            let start = bytes.start.saturating_sub(base) as usize;
            let end = (bytes.end - base).min(PAGE_SIZE as u64) as usize;
            if end - start == PAGE_SIZE {
                self.pages.remove(&number);
            } else if let Some(page) = self.pages.get_mut(&number) {
                page.version = version;
                page.bytes.make_mut()[start..end].fill(0);
            }
            pages.start = PageNumber(number.0 + 1);
        }
        self.summarize_again(page_range(bytes));
    }

    fn first_of(&self, pages: Range<PageNumber>) -> Option<PageNumber> {
        let (&number, _) = self.pages.get_next(&pages.start)?;
        (number < pages.end).then_some(number)
    }

    /// Those of some pages that take memory.
    pub(crate) fn resident(&self, pages: Range<PageNumber>) -> impl Iterator<Item = PageNumber> {
        self.pages
            .range(pages.start..)
            .map(|(&number, _)| number)
            .take_while(move |&number| number < pages.end)
    }

    /// The version of every page that takes no memory. It is zero until the first discard.
    pub fn absent_version(&self) -> LogIndex {
        self.absent_version
    }

    /// Puts back what [`Memory::absent_version`] gave.
    pub(crate) fn restore_absent_version(&mut self, version: LogIndex) {
        self.absent_version = version;
    }

    /// The version of the page that holds `offset`. It is at least that of the last change to the page.
    pub fn version(&self, offset: u64) -> LogIndex {
        self.pages
            .get(&PageNumber(offset / PAGE_SIZE as u64))
            .map_or(self.absent_version, |page| page.version)
    }

    /// The memory that the written pages take.
    pub fn resident_bytes(&self) -> u64 {
        (self.pages.len() * PAGE_SIZE) as u64
    }

    /// The memory of the pages that only clones still hold, because this memory has overwritten or
    /// dropped them since.
    pub fn copied_bytes(&self) -> u64 {
        self.census.bytes() - self.resident_bytes()
    }

    pub(crate) fn census(&self) -> &Census {
        &self.census
    }

    /// How much [`Memory::resident_bytes`] would grow if these pages were written.
    pub fn growth(&self, pages: impl Iterator<Item = PageNumber>) -> u64 {
        let new: BTreeSet<PageNumber> =
            pages.filter(|page| !self.pages.contains_key(page)).collect();
        (new.len() * PAGE_SIZE) as u64
    }

    /// The stretches of consecutive pages that were written, each cut to at most 256 KiB.
    pub fn extents(&self) -> impl Iterator<Item = Range<u64>> {
        const MAX_PAGES: u64 = (256 << 10) / PAGE_SIZE as u64;
        let mut pages = self.pages.keys().map(|page| page.0).peekable();
        std::iter::from_fn(move || {
            let first = pages.next()?;
            let mut end = first + 1;
            while end < first + MAX_PAGES && pages.peek() == Some(&end) {
                pages.next();
                end += 1;
            }
            Some(first * PAGE_SIZE as u64..end * PAGE_SIZE as u64)
        })
    }

    /// Moves all pages to a memory of their own.
    pub(crate) fn take_pages(&mut self) -> Self {
        let empty = Self { absent_version: self.absent_version, ..Self::default() };
        std::mem::replace(self, empty)
    }

    /// Lets go of about 1 MiB of pages, and says whether any are left. Dropping gigabytes in one step
    /// would stall the thread.
    pub fn drop_some(&mut self) -> bool {
        const PAGES: usize = (1 << 20) / PAGE_SIZE;
        for _ in 0..PAGES.min(self.pages.len()) {
            pop_first(&mut self.pages);
            pop_first(&mut self.stretches);
        }
        !self.pages.is_empty()
    }

    /// Takes the memory apart, page by page. It keeps no hold on a page whose image it has given out.
    pub fn into_images(self) -> impl Iterator<Item = PageImage> {
        drain(self.pages).map(|(number, Page { version, bytes })| PageImage {
            number,
            version,
            bytes,
        })
    }

    /// Puts back a page that [`Memory::into_images`] gave out.
    pub fn restore(&mut self, image: PageImage) {
        let PageImage { number, version, mut bytes } = image;
        bytes.count_in(&self.census);
        let is_new = self.pages.insert(number, Page { version, bytes }).is_none();
        self.summarize_write(number, version, is_new);
    }
}

#[cfg(test)]
mod tests;
