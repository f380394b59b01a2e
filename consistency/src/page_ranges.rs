//! A summary, of bounded size, of which pages a change has touched.

use std::ops::Range;

use crate::{Diff, PAGE_SIZE, PageNumber, Run};

const MAX_RANGES: usize = if cfg!(test) { 8 } else { 4096 };

/// The pages that a range of bytes touches, as a range. It is empty if the bytes are.
pub fn page_range(bytes: Range<u64>) -> Range<PageNumber> {
    let first = bytes.start / PAGE_SIZE as u64;
    let end = if bytes.is_empty() { first } else { bytes.end.div_ceil(PAGE_SIZE as u64) };
    PageNumber(first)..PageNumber(end)
}

/// A few thousand ranges of pages at most, which are in order, apart and not empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PageRanges(Vec<Range<PageNumber>>);

impl PageRanges {
    /// The pages that a range of bytes touches.
    pub fn of_bytes(bytes: Range<u64>) -> Self {
        Self(Some(page_range(bytes)).into_iter().filter(|pages| !pages.is_empty()).collect())
    }

    /// The pages that a diff touches. If those lie in too many ranges, the narrowest gaps are included.
    pub fn covering(diff: &Diff) -> Self {
        Self::covering_bytes(diff.0.iter().map(Run::range))
    }

    /// The same, for some ranges of bytes.
    pub fn covering_bytes(ranges: impl Iterator<Item = Range<u64>>) -> Self {
        let pages = ranges.map(page_range);
        let mut ranges = Self(pages.filter(|pages| !pages.is_empty()).collect());
        ranges.0.sort_unstable_by_key(|pages| pages.start);
        ranges.close_gaps(0);
        let mut widest = 1;
        while ranges.0.len() > MAX_RANGES {
            ranges.close_gaps(widest);
            widest *= 2;
        }
        ranges.0.shrink_to_fit();
        ranges
    }

    fn close_gaps(&mut self, widest: u64) {
        self.0.dedup_by(|next, kept| {
            let is_near = next.start.0 <= kept.end.0 + widest;
            if is_near {
                kept.end = kept.end.max(next.end);
            }
            is_near
        });
    }

    /// The ranges, in order.
    pub fn iter(&self) -> impl Iterator<Item = Range<PageNumber>> {
        self.0.iter().cloned()
    }

    /// From the first page to the last; `None` if there are no pages.
    pub fn span(&self) -> Option<Range<PageNumber>> {
        Some(self.0.first()?.start..self.0.last()?.end)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_covers_every_page_and_is_exact_while_there_is_room(
            runs in vec((0..400_000u64, prop_oneof![Just(0), 1..10_000usize]), 0..24),
        ) {
            let run = |(offset, len)| Run { offset, data: vec![0; len].into() };
            let diff = Diff(runs.into_iter().map(run).collect());
            let touched: BTreeSet<u64> = diff.pages().map(|page| page.0).collect();
            let ranges = PageRanges::covering(&diff);
            let covered: BTreeSet<u64> = ranges.iter().flat_map(|it| it.start.0..it.end.0).collect();
            prop_assert!(ranges.0.len() <= MAX_RANGES && covered.is_superset(&touched));
            prop_assert!(ranges.0.windows(2).all(|pair| pair[0].end < pair[1].start));
            let stretches = touched.iter().filter(|&page| !touched.contains(&(page + 1))).count();
            prop_assert_eq!(covered == touched, stretches <= MAX_RANGES);
        }
    }
}
