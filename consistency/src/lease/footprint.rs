//! Which pages a command must recall before it may take effect.

use std::ops::Range;

use crate::log::{Command, Operation};
use crate::object::{Edit, Key};
use crate::{PageNumber, RegionId, page_range, pages_of};

/// The pages that a command writes. On a map, they are the pages that stand for its keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Footprint {
    /// The region.
    pub region: RegionId,
    pub(super) pages: Pages,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Pages {
    /// In order, and each page once.
    Listed(Vec<PageNumber>),
    /// For a command that may touch far too many to list.
    Range(Range<PageNumber>),
}

const ALL_PAGES: Pages = Pages::Range(PageNumber(0)..PageNumber(u64::MAX));

impl Footprint {
    /// The footprint of any command that can change a leased region.
    ///
    /// A write with no footprint would pass the leases by, and cached reads would be stale. So every
    /// command and operation is listed here, and a new one does not compile until it is too.
    pub fn of(command: &Command) -> Option<Self> {
        let call = match *command {
            Command::Call(ref call) => call,
            Command::Delete(region) => return Some(Self { region, pages: ALL_PAGES }),
            Command::ExpireKeys { region, ref keys } => {
                return Some(Self::listing(region, keys.iter().map(Key::page)));
            }
            // The end of a session removes only entries that are never leased.
            Command::Open { .. }
            | Command::OpenFor { .. }
            | Command::Revoke(_)
            | Command::Renew { .. }
            | Command::Close { .. }
            | Command::Grace { .. }
            | Command::Expire { .. }
            | Command::SetLimits(_)
            | Command::Retarget { .. }
            | Command::Publish { .. }
            | Command::RaiseTokens(_)
            | Command::Upgrade(_)
            | Command::SetGroups { .. }
            | Command::Adopt(_)
            | Command::Free { .. }
            | Command::Tick(_) => return None,
        };
        let pages = |offset: u64, len: usize| {
            Pages::Listed(pages_of(offset..offset.saturating_add(len as u64)).collect())
        };
        match call.operation {
            Operation::Write { region, offset, ref data, .. } => {
                Some(Self { region, pages: pages(offset, data.len()) })
            }
            Operation::Atomic { region, offset, .. } => {
                Some(Self { region, pages: pages(offset, size_of::<u64>()) })
            }
            Operation::WriteBatch { region, ref diff } => Some(Self::listing(region, diff.pages())),
            Operation::Transact { region, ref transaction, .. } => {
                Some(Self::listing(region, transaction.writes.pages()))
            }
            Operation::Edit { region, ref edits, .. } => {
                Some(Self::listing(region, edits.iter().flat_map(Edit::keys).map(Key::page)))
            }
            Operation::Discard { region, offset, len } => Some(Self {
                region,
                pages: Pages::Range(page_range(offset..offset.saturating_add(len))),
            }),
            Operation::Delete { region } => Some(Self { region, pages: ALL_PAGES }),
            // The state machine refuses buffered writes on a leased region.
            Operation::Publish { .. }
            | Operation::Release { .. }
            | Operation::Arrive { .. }
            | Operation::Stage(_) => None,
            // Nothing of a queue is cached.
            Operation::Push { .. } | Operation::Pop { .. } | Operation::Acknowledge { .. } => None,
            Operation::Create { .. }
            | Operation::CreateObject { .. }
            | Operation::CreateHeaded { .. }
            | Operation::Place { .. }
            | Operation::Bind { .. }
            | Operation::Acquire { .. }
            | Operation::Join { .. }
            | Operation::Break { .. }
            | Operation::Cancel { .. } => None,
        }
    }

    fn listing(region: RegionId, pages: impl Iterator<Item = PageNumber>) -> Self {
        let mut pages: Vec<PageNumber> = pages.collect();
        pages.sort_unstable();
        pages.dedup();
        Self { region, pages: Pages::Listed(pages) }
    }

    /// Its pages, in order.
    pub(super) fn ranges(&self) -> impl DoubleEndedIterator<Item = Range<PageNumber>> {
        let (listed, range) = match &self.pages {
            Pages::Listed(pages) => (&pages[..], None),
            Pages::Range(range) => (&[][..], Some(range.clone())),
        };
        listed.iter().map(|&page| page..PageNumber(page.0 + 1)).chain(range)
    }

    /// From its first page to its last.
    pub(super) fn span(&self) -> Range<PageNumber> {
        let start = self.ranges().next().map(|first| first.start);
        let end = self.ranges().next_back().map(|last| last.end);
        start.unwrap_or_default()..end.unwrap_or_default()
    }
}
