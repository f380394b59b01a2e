//! Bringing a view up to date.
//!
//! The view knows the log index as of which it is current, and asks for the pages with a later version.
//! Every node gives a page the same version, and keeps nothing for a view. So neither a pause nor a
//! failover makes a view fetch more than has changed.
//!
//! A node answers with at most 1 MiB, and says where it stopped. While the window has room, what is left
//! of a search is split in two. So a large change is fetched in parallel, and a small one in one request.

use std::ops::Range;
use std::sync::Arc;

use dsm_consistency::{ChangedPages, LogIndex, PageNumber, PageRanges, page_range};
use rangemap::RangeSet;

use super::buffer::Buffer;
use crate::Result;
use crate::handle::Handle;
use crate::window::Window;

#[derive(Clone)]
struct Search {
    pages: Range<PageNumber>,
    since: Option<LogIndex>,
}

/// How current a view is.
#[derive(Default)]
pub(super) struct Freshness {
    /// It has every change up to this index. `None` before its first fetch.
    as_of: Option<LogIndex>,
    /// It has no later change than this. No node that is behind it may answer, or a page could go back.
    latest: LogIndex,
}

impl Freshness {
    /// Brings in all that the client has heard of, and reads the `doubtful` bytes whatever their version.
    /// If it fails or is dropped, the buffer has some of the changes, and the next refresh brings the rest.
    pub(super) async fn refresh(
        &mut self,
        handle: &Arc<Handle>,
        buffer: &mut Buffer,
        doubtful: &RangeSet<u64>,
    ) -> Result<()> {
        let floor = self.latest.max(handle.log().seen());
        let doubtful = PageRanges::covering_bytes(doubtful.iter().cloned());
        let mut searches: Vec<Search> =
            doubtful.iter().map(|pages| Search { pages, since: None }).collect();
        searches.push(Search { pages: page_range(buffer.range()), since: self.as_of });

        let mut window = Window::new(handle.clone());
        let mut earliest: Option<LogIndex> = None;
        start(&mut window, &mut searches, floor);
        while let Some((Search { pages, since }, answer)) = window.next().await {
            let (changes, index) = answer?;
            let may_split = window.room() > searches.len() + 1;
            let cut = if may_split { changes.end.0.midpoint(pages.end.0) } else { pages.end.0 };
            let parts = [PageNumber(cut)..pages.end, changes.end..PageNumber(cut)];
            let parts = parts.into_iter().filter(|pages| !pages.is_empty());
            searches.extend(parts.map(|pages| Search { pages, since }));
            start(&mut window, &mut searches, floor);

            buffer.apply(&changes);
            self.latest = self.latest.max(index);
            earliest = Some(earliest.map_or(index, |earliest| earliest.min(index)));
        }
        self.as_of = earliest;
        Ok(())
    }
}

/// Starts as many searches as there is room for.
fn start(
    window: &mut Window<Search, (ChangedPages, LogIndex)>,
    searches: &mut Vec<Search>,
    floor: LogIndex,
) {
    while window.room() > 0
        && let Some(search) = searches.pop()
    {
        let Search { pages, since } = search.clone();
        if !pages.is_empty() {
            window.start(search, |handle, deadline| async move {
                handle.log().changes(handle.info.id, pages, since, floor, deadline).await
            });
        }
    }
}
