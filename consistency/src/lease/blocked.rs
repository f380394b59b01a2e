//! The pages that are granted to nobody, because a write to them has arrived and is not yet applied.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;

use super::PageKey;
use super::footprint::{Footprint, Pages};
use crate::{PageNumber, RegionId};

#[derive(Debug, Default)]
pub(super) struct Blocked {
    /// How many writes list each page. No count is zero.
    pages: HashMap<PageKey, usize>,
    /// The range of each write that has one.
    ranges: Vec<(RegionId, Range<PageNumber>)>,
}

impl Blocked {
    pub(super) fn add(&mut self, &Footprint { region, ref pages }: &Footprint) {
        match pages {
            Pages::Listed(pages) => {
                for &page in pages {
                    *self.pages.entry((region, page)).or_default() += 1;
                }
            }
            Pages::Range(range) => self.ranges.push((region, range.clone())),
        }
    }

    pub(super) fn remove(&mut self, &Footprint { region, ref pages }: &Footprint) {
        match pages {
            Pages::Listed(pages) => {
                for &page in pages {
                    if let Entry::Occupied(mut writes) = self.pages.entry((region, page)) {
                        *writes.get_mut() -= 1;
                        if *writes.get() == 0 {
                            writes.remove();
                        }
                    }
                }
            }
            Pages::Range(range) => {
                if let Some(at) = self.ranges.iter().position(|it| *it == (region, range.clone())) {
                    self.ranges.remove(at);
                }
            }
        }
    }

    pub(super) fn any_of(&self, region: RegionId, pages: Range<PageNumber>) -> bool {
        let overlaps =
            |range: &Range<PageNumber>| range.start.max(pages.start) < range.end.min(pages.end);
        self.ranges.iter().any(|(id, range)| *id == region && overlaps(range))
            || (pages.start.0..pages.end.0)
                .any(|page| self.pages.contains_key(&(region, PageNumber(page))))
    }
}
