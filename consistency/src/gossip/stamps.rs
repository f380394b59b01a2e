//! Which write each byte of a `causal` region comes from.
//!
//! Each page has a short sorted list, which a write edits in place. One tree of ranges for the whole
//! region takes several times as long to update.

use std::ops::Range;
use std::sync::Arc;

use imbl::OrdMap;

use super::Stamp;
use crate::persistent::drain;
use crate::{PAGE_SIZE, PageNumber, page_spans};

/// Some bytes of one page, and the stamp of the write that won them.
#[derive(Clone, Copy, Debug)]
struct Span {
    start: u16,
    end: u16,
    stamp: Stamp,
}

/// A clone shares each page's list with the original, until one of them changes it.
#[derive(Clone, Debug, Default)]
pub(super) struct Stamps {
    /// Spans are sorted and disjoint, and those that touch have different stamps.
    pages: OrdMap<PageNumber, Arc<Vec<Span>>>,
    /// The sum of the lengths of those lists.
    spans: usize,
}

impl Stamps {
    /// How many spans there are.
    pub(super) fn len(&self) -> usize {
        self.spans
    }

    /// Whether a range holds a whole span in each of its pages. A write that wins such a range takes
    /// that span's place, and so leaves no more spans than it found.
    pub(super) fn has_span_within(&self, range: Range<u64>) -> bool {
        page_spans(range.start, (range.end - range.start) as usize).all(|part| {
            let spans = self.pages.get(&part.page).map_or(&[][..], |spans| spans);
            let first = spans.partition_point(|span| usize::from(span.start) < part.in_page.start);
            spans.get(first).is_some_and(|span| usize::from(span.end) <= part.in_page.end)
        })
    }

    /// Stamps those bytes of a range that no higher stamp holds, and tells `won` of them in order.
    pub(super) fn contest(
        &mut self,
        range: Range<u64>,
        stamp: Stamp,
        mut won: impl FnMut(Range<u64>),
    ) {
        for part in page_spans(range.start, (range.end - range.start) as usize) {
            let spans = Arc::make_mut(self.pages.entry(part.page).or_default());
            let mut start = part.in_page.start as u16;
            let end = part.in_page.end as u16;
            self.spans -= spans.len();
            while start < end {
                let first = spans.partition_point(|span| span.end < start);
                let overlapping = spans[first..].iter().take_while(|span| span.start < end);
                // The write wins up to the next span with a higher stamp, and goes on after that span.
                let lost = overlapping.copied().find(|span| span.end > start && span.stamp > stamp);
                let (until, next) = lost.map_or((end, end), |lost| (lost.start, lost.end));
                if start < until {
                    paint(spans, first, Span { start, end: until, stamp });
                    won(offsets(part.page, start, until));
                }
                start = next;
            }
            self.spans += spans.len();
            // The memory limit counts spans, and not a list's spare capacity. So a list that has shrunk
            // must give that capacity back.
            if spans.capacity() > 2 * spans.len() + 2 {
                spans.shrink_to(spans.len() + spans.len() / 2);
            }
        }
    }

    /// Every stamped range, in order of offset.
    pub(super) fn into_ranges(self) -> impl Iterator<Item = (Range<u64>, Stamp)> {
        drain(self.pages).flat_map(|(page, spans)| {
            let spans = Arc::unwrap_or_clone(spans).into_iter();
            spans.map(move |span| (offsets(page, span.start, span.end), span.stamp))
        })
    }
}

fn offsets(page: PageNumber, start: u16, end: u16) -> Range<u64> {
    let base = page.0 * PAGE_SIZE as u64;
    base + u64::from(start)..base + u64::from(end)
}

/// Lays `new` over a page's spans, cutting those that it overlaps and joining any with its own stamp.
/// `first` is the index of the first span that does not end before `new` starts.
fn paint(spans: &mut Vec<Span>, first: usize, mut new: Span) {
    debug_assert!(new.start < new.end);
    debug_assert!(spans[..first].last().is_none_or(|span| span.end < new.start));
    let count = spans[first..].iter().take_while(|span| span.start <= new.end).count();
    let touched = &spans[first..first + count];
    let mut before = touched
        .first()
        .filter(|old| old.start < new.start)
        .map(|&old| Span { end: new.start, ..old });
    let mut after =
        touched.last().filter(|old| old.end > new.end).map(|&old| Span { start: new.end, ..old });
    if let Some(same) = before.take_if(|old| old.stamp == new.stamp) {
        new.start = same.start;
    }
    if let Some(same) = after.take_if(|old| old.stamp == new.stamp) {
        new.end = same.end;
    }
    // Up to three spans replace the touched ones, in their slots as far as those go.
    let mut old = first..first + count;
    for span in [before, Some(new), after].into_iter().flatten() {
        match old.next() {
            Some(at) => spans[at] = span,
            None => {
                spans.insert(old.end, span);
                old = old.end + 1..old.end + 1;
            }
        }
    }
    spans.drain(old);
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::gossip::ProcessId;

    proptest! {
        #[test]
        fn it_behaves_like_a_stamp_for_each_byte(writes in vec((4080..4112u64, 0..20u64, 0..4u64), 0..24)) {
            let mut stamps = Stamps::default();
            let mut naive = BTreeMap::new();
            for (offset, len, time) in writes {
                let stamp = Stamp { time, process: ProcessId(1) };
                let mut won = Vec::new();
                stamps.contest(offset..offset + len, stamp, |range| won.extend(range));
                let expected: Vec<u64> = (offset..offset + len).filter(|at| naive.get(at) <= Some(&stamp)).collect();
                prop_assert_eq!(&won, &expected);
                naive.extend(won.into_iter().map(|at| (at, stamp)));

                let bytes = stamps.clone().into_ranges().flat_map(|(range, stamp)| range.map(move |at| (at, stamp)));
                prop_assert!(bytes.eq(naive.clone()));
                let starts = naive.iter().filter(|&(at, stamp)| at % 4096 == 0 || naive.get(&(at - 1)) != Some(stamp));
                prop_assert_eq!(stamps.len(), starts.count());
            }
        }

        #[test]
        fn a_write_over_a_whole_span_adds_none(writes in vec((4080..4112u64, 1..20u64), 0..24)) {
            let mut stamps = Stamps::default();
            for (time, (offset, len)) in (0..).zip(writes) {
                let range = offset..offset + len;
                let before = stamps.len();
                let replaces = stamps.has_span_within(range.clone());
                stamps.contest(range.clone(), Stamp { time, process: ProcessId(1) }, |_| {});
                prop_assert!(!replaces || stamps.len() <= before);
                prop_assert!(stamps.has_span_within(range));
            }
        }
    }
}
