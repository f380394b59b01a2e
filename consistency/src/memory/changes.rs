//! Finding the pages that have changed since some log index, at a cost that depends on how many have.
//!
//! Each page has a version, but a gibibyte has a quarter of a million pages. So the memory also keeps a
//! summary of each *stretch* of 256 pages, and a search passes over a stretch whose latest version is old.
//! The summaries follow from the pages, and are neither stored nor sent.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Memory, PAGE_SIZE};
use crate::page::PageBytes;
use crate::{LogIndex, PageNumber};

const STRETCH_PAGES: u64 = if cfg!(test) { 4 } else { 256 };
/// One search returns no more pages than this, which is 1 MiB.
const MAX_PAGES: usize = if cfg!(test) { 6 } else { 256 };
/// One search ends when it has looked at about this many pages and stretches.
const MAX_STEPS: usize = if cfg!(test) { 10 } else { 16 << 10 };

/// The resident pages of one stretch. There is at least one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Summary {
    latest: LogIndex,
    pages: u64,
}

/// The first page of the stretch that has this one.
fn stretch_of(page: PageNumber) -> PageNumber {
    PageNumber(page.0 - page.0 % STRETCH_PAGES)
}

fn stretch_at(first: PageNumber) -> Range<PageNumber> {
    first..PageNumber(first.0 + STRETCH_PAGES)
}

/// What brings a copy of some pages up to date.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChangedPages {
    /// The pages that have been written, in order.
    pub written: Vec<WrittenPage>,
    /// Pages that are all zeros, and may not have been so before.
    pub zeroed: Vec<Range<PageNumber>>,
    /// The search has covered the pages before this one. The rest take another.
    pub end: PageNumber,
}

/// A page with its bytes, which it shares with the memory that it came from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WrittenPage(PageNumber, PageBytes);

impl WrittenPage {
    /// Which page it is.
    pub fn number(&self) -> PageNumber {
        self.0
    }

    /// What it holds.
    pub fn bytes(&self) -> &[u8; PAGE_SIZE] {
        self.1.get()
    }
}

impl ChangedPages {
    /// An upper bound on its size when encoded.
    pub fn approx_bytes(&self) -> usize {
        const OVERHEAD: usize = 18;
        self.written.len() * (PAGE_SIZE + OVERHEAD) + self.zeroed.len() * OVERHEAD
    }

    /// Whether a search of these pages could have found it.
    pub fn answers(&self, pages: &Range<PageNumber>) -> bool {
        let covered = pages.start..self.end;
        let is_covered = |part: &Range<PageNumber>| {
            covered.start <= part.start && part.start < part.end && part.end <= covered.end
        };
        !covered.is_empty()
            && self.end <= pages.end
            && self.written.iter().all(|page| covered.contains(&page.0))
            && self.zeroed.iter().all(is_covered)
    }

    /// Moves the end on to `page`. The pages that it passes are absent.
    fn pass_absent(&mut self, page: PageNumber, are_news: bool) {
        if are_news && self.end < page {
            self.zeroed.push(self.end..page);
        }
        self.end = self.end.max(page);
    }
}

impl Memory {
    /// The first few of some pages that may have changed after the entry at `since`. With `None`, every
    /// page counts as changed.
    ///
    /// A discard leaves no trace of which pages it freed. So after one, all absent pages are reported, as
    /// ranges.
    pub fn changes(&self, pages: Range<PageNumber>, since: Option<LogIndex>) -> ChangedPages {
        let is_news = |version| Some(version) > since;
        let reports_absent = is_news(self.absent_version);
        let mut found = ChangedPages { written: Vec::new(), zeroed: Vec::new(), end: pages.start };
        let mut steps = 0;
        let stretches = self.stretches.range(stretch_of(pages.start)..);
        for (&first, summary) in stretches.take_while(|&(&first, _)| first < pages.end) {
            let end = stretch_at(first).end.min(pages.end);
            found.pass_absent(first, reports_absent);
            if steps >= MAX_STEPS {
                return found;
            }
            steps += 1;
            if !is_news(summary.latest) && (!reports_absent || summary.pages == STRETCH_PAGES) {
                found.end = end;
                continue;
            }
            let resident = self.pages.range(found.end..);
            for (&number, page) in resident.take_while(|&(&number, _)| number < end) {
                found.pass_absent(number, reports_absent);
                if is_news(page.version) {
                    if found.written.len() == MAX_PAGES {
                        return found;
                    }
                    found.written.push(WrittenPage(number, page.bytes.clone()));
                }
                found.end = PageNumber(number.0 + 1);
                steps += 1;
            }
        }
        found.pass_absent(pages.end, reports_absent);
        found
    }

    /// Notes that a page has been given `version`. It `is_new` if it was absent until now.
    pub(super) fn summarize_write(&mut self, page: PageNumber, version: LogIndex, is_new: bool) {
        let first = stretch_of(page);
        match self.stretches.get_mut(&first) {
            Some(summary) => {
                summary.latest = summary.latest.max(version);
                summary.pages += u64::from(is_new);
            }
            None => drop(self.stretches.insert(first, Summary { latest: version, pages: 1 })),
        }
    }

    /// Makes the summaries that cover some pages afresh, after any change to those pages.
    pub(super) fn summarize_again(&mut self, pages: Range<PageNumber>) {
        let mut next = stretch_of(pages.start);
        while let Some((&first, _)) = self.stretches.get_next(&next)
            && first < pages.end
        {
            next = stretch_at(first).end;
            let mut summary = Summary::default();
            for (_, page) in self.pages.range(stretch_at(first)) {
                summary.latest = summary.latest.max(page.version);
                summary.pages += 1;
            }
            if summary.pages == 0 {
                self.stretches.remove(&first);
            } else {
                self.stretches.insert(first, summary);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const PAGE: u64 = PAGE_SIZE as u64;
    const PAGES: u64 = 64;

    /// Brings `copy` up to date, and returns the pages that were sent.
    fn refresh(
        memory: &Memory,
        mut pages: Range<PageNumber>,
        since: Option<LogIndex>,
        copy: &mut [u8],
    ) -> Vec<u64> {
        let at = |page: PageNumber| page.0 as usize * PAGE_SIZE;
        let mut sent = Vec::new();
        while !pages.is_empty() {
            let found = memory.changes(pages.clone(), since);
            assert!(found.answers(&pages));
            assert!(found.written.len() <= MAX_PAGES);
            for zeroed in found.zeroed {
                copy[at(zeroed.start)..at(zeroed.end)].fill(0);
            }
            for page in found.written {
                copy[at(page.number())..][..PAGE_SIZE].copy_from_slice(page.bytes());
                sent.push(page.number().0);
            }
            pages.start = found.end;
        }
        sent
    }

    proptest! {
        #[test]
        fn a_copy_is_brought_up_to_date_by_exactly_the_pages_that_changed(
            steps in vec((0..5u8, 0..PAGES * 2, 1..24u64), 0..40),
            ends in [0..=PAGES, 0..=PAGES],
        ) {
            let (first, end) = (ends[0].min(ends[1]), ends[0].max(ends[1]));
            let bytes = (first * PAGE) as usize..(end * PAGE) as usize;
            let mut memory = Memory::default();
            let mut copy = vec![0xff; (PAGES * PAGE) as usize];
            let mut since = None;
            for (index, (action, start, len)) in (1..).map(LogIndex).zip(steps) {
                let range = start * PAGE / 2..(start + len).min(PAGES * 2) * PAGE / 2;
                match action {
                    0 => memory.discard(range, index),
                    1 | 2 => memory.write(range.start, &vec![index.0 as u8; range.count()], index),
                    _ => {
                        let pages = PageNumber(first)..PageNumber(end);
                        let sent = refresh(&memory, pages.clone(), since, &mut copy);
                        let resident = memory.resident(pages).map(|page| page.0);
                        let is_changed = |page: &u64| Some(memory.version(page * PAGE)) > since;
                        prop_assert_eq!(sent, resident.filter(is_changed).collect::<Vec<_>>());
                        prop_assert!(copy[bytes.clone()] == memory.read(first * PAGE..end * PAGE));
                        since = Some(index);
                    }
                }
            }
            let mut restored = Memory::default();
            restored.restore_absent_version(memory.absent_version());
            for image in memory.clone().into_images() {
                restored.restore(image);
            }
            prop_assert!(restored == memory);
        }
    }

    #[test]
    fn one_search_passes_over_more_unchanged_pages_than_it_has_steps() {
        let pages = PageNumber(0)..PageNumber(2 * MAX_STEPS as u64);
        let mut memory = Memory::default();
        memory.write(0, &vec![1; pages.end.0 as usize * PAGE_SIZE], LogIndex(1));
        memory.write(9 * PAGE, &[2], LogIndex(2));
        let found = memory.changes(pages.clone(), Some(LogIndex(1)));
        assert_eq!((found.written.len(), found.end), (1, pages.end));
    }
}
