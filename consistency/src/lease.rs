//! The leader's record of who may be reading which page from a cache.
//!
//! A client with a lease reads its cached pages without asking anyone. For that to be linearizable,
//! no write to such a page may take effect until the client has dropped the page or its lease has
//! run out. So the leader *holds back* each write, tells the holders, and proposes the write only
//! when each has answered or timed out. From a write's arrival until it is applied, its pages are
//! granted to nobody.
//!
//! A key of a map is leased as the page that it hashes to, whether or not it has an entry.
//!
//! A table lives for one term. The previous leader may have granted leases that the new one knows
//! nothing of, so the new leader holds back every write until those must have run out. That
//! wait also gives the leader a lease of its own, which `leader` describes.
//!
//! A write waits for the time that the lease had left when the invalidation was sent, and a later
//! renewal does not prolong that. This is safe because invalidations and renewals reach the client
//! in order, so it has dropped the page before it learns of the longer lease.
//!
//! A lease can cover a quarter of a million pages, and no call here takes a step for each. Where a write
//! would recall too many, their leases are *revoked* instead: they are left to run out, the write waits
//! for that, and their holders' next renewals start new leases. A lease that has ended leaves its
//! entries in the index of readers, where they count for nothing and are swept up a few at a time.

mod blocked;
mod footprint;
mod leader;
#[cfg(test)]
mod tests;

use std::collections::btree_map::{self, Entry};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use blocked::Blocked;
pub use footprint::Footprint;
use footprint::Pages;
use leader::LeaderLease;
use serde::{Deserialize, Serialize};

use crate::limits::MAX_CACHED_PAGES;
use crate::object::Key;
use crate::{Moment, PAGE_SIZE, PageNumber, RegionId, Term, page_range, pages_of};

/// The most pages that one write recalls, summed over their holders.
const MAX_RECALLS: usize = if cfg!(test) { 12 } else { 8192 };
/// The most entries of ended leases that one call sweeps up.
const MAX_SWEPT: usize = if cfg!(test) { 4 } else { 8192 };

/// No key is granted while all leases together cover this many pages. A key costs a client so little
/// that many clients' caches could otherwise fill the leader's memory with their entries.
const MAX_READERS_FOR_KEYS: usize = 1 << 18;

/// How long a lease lasts. Every node must use the same, so it is not configurable.
pub const LEASE: Duration = Duration::from_millis(250);

/// One client's ordered stream to the leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HolderId(pub u64);

/// One unbroken lease. After a lapse or a revocation the holder gets a new id, and must drop what it had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseId {
    /// The term of the leader that granted it.
    pub term: Term,
    /// Counts the leases of that term.
    pub serial: u64,
}

type PageKey = (RegionId, PageNumber);

/// A message that the leader must send. The holder answers each one, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invalidation {
    /// Whom to tell.
    pub holder: HolderId,
    /// The region.
    pub region: RegionId,
    /// The pages to drop.
    pub pages: Vec<PageNumber>,
    /// What the holder answers with.
    pub serial: u64,
}

/// A lease's [`LeaseId::serial`].
type Serial = u64;

/// Why a holder may be reading a page. At least one of the two reasons holds.
#[derive(Debug, Default)]
struct Hold {
    /// It was granted the page, and has not been asked to drop it since.
    is_granted: bool,
    /// How many unanswered invalidations name the page. If the write behind one was given up, the page
    /// may have been granted again meanwhile.
    recalls: u32,
}

#[derive(Debug)]
struct Lease {
    holder: HolderId,
    expires: Moment,
    pages: BTreeMap<PageKey, Hold>,
    /// How many of `pages` are granted.
    granted: usize,
    /// Invalidations that the holder has not answered, oldest first. Each has the time at which the lease
    /// was due to end when it was sent, after which no answer is needed.
    unanswered: VecDeque<(Invalidation, Moment)>,
}

impl Lease {
    fn covers_any(&self, region: RegionId, pages: &Range<PageNumber>) -> bool {
        self.pages.range((region, pages.start)..(region, pages.end)).next().is_some()
    }

    /// Takes back a page, and says whether the holder must be told. It need not be told twice.
    fn recall(&mut self, key: PageKey) -> bool {
        let Some(hold) = self.pages.get_mut(&key).filter(|hold| hold.is_granted) else {
            return false;
        };
        hold.is_granted = false;
        hold.recalls += 1;
        self.granted -= 1;
        true
    }
}

/// The leases of one term.
///
/// For a write: call [`LeaseTable::handle_write`], send what it returns, propose once
/// [`LeaseTable::is_clear`], and call [`LeaseTable::handle_applied`] afterwards.
#[derive(Debug)]
pub struct LeaseTable {
    term: Term,
    /// An earlier leader's leases may be running until this time. `None` once it has passed.
    inherited_until: Option<Moment>,
    /// The leases that have not ended, revoked ones included.
    leases: BTreeMap<Serial, Lease>,
    /// Each holder's lease in `leases`, unless that has been revoked.
    current: BTreeMap<HolderId, Serial>,
    /// Exactly the pages of `leases` and of `ended`, by page.
    readers: BTreeSet<(PageKey, Serial)>,
    /// The leases that have ended, with those of their pages that have yet to be swept up.
    ended: VecDeque<(Serial, btree_map::IntoKeys<PageKey, Hold>)>,
    blocked: Blocked,
    own: LeaderLease,
    /// The last number given to a lease or an invalidation.
    serial: u64,
}

impl LeaseTable {
    /// The table of a leader whose predecessors granted no lease that was asked for after `last_contact`.
    pub fn new(term: Term, last_contact: Moment) -> Self {
        Self {
            term,
            inherited_until: Some(last_contact + LEASE),
            leases: BTreeMap::new(),
            current: BTreeMap::new(),
            readers: BTreeSet::new(),
            ended: VecDeque::new(),
            blocked: Blocked::default(),
            own: LeaderLease::default(),
            serial: 0,
        }
    }

    /// The term in which this table is good.
    pub fn term(&self) -> Term {
        self.term
    }

    /// A quorum has confirmed this leader since `asked`, and the leader has applied all that was
    /// committed by then.
    pub fn handle_confirmed(&mut self, asked: Moment) {
        self.own.handle_confirmed(asked);
    }

    /// The leader has given a write up, though a successor may yet commit it.
    pub fn handle_failed_write(&mut self, now: Moment) {
        self.own.handle_failed_write(now);
    }

    /// For how much longer the leader may read these pages of a leased region without asking a quorum.
    /// `None` if it may not now.
    pub fn leader_may_read(
        &self,
        region: RegionId,
        pages: impl Iterator<Item = Range<PageNumber>>,
        now: Moment,
    ) -> Option<Duration> {
        let time_left = self.own.time_left(now)?;
        // A read of nothing still shows that the region exists, and no deletion would overlap it.
        let mut pages = pages.filter(|pages| !pages.is_empty()).peekable();
        pages.peek()?;
        pages.all(|pages| !self.blocked.any_of(region, pages)).then_some(time_left)
    }

    /// Starts or extends a holder's lease.
    ///
    /// The caller must have confirmed its leadership with a quorum since the request arrived. Otherwise a
    /// deposed leader could grant a lease that outlasts its successor's wait.
    pub fn renew(&mut self, id: HolderId, now: Moment) -> LeaseId {
        if let Some((serial, lease)) = self.lease_of(id) {
            if now < lease.expires {
                lease.expires = now + LEASE;
                return LeaseId { term: self.term, serial };
            }
            self.end(serial);
        }
        self.serial += 1;
        let lease = Lease {
            holder: id,
            expires: now + LEASE,
            pages: BTreeMap::new(),
            granted: 0,
            unanswered: VecDeque::new(),
        };
        self.leases.insert(self.serial, lease);
        self.current.insert(id, self.serial);
        LeaseId { term: self.term, serial: self.serial }
    }

    /// Adds pages to a lease that was just renewed: all of them, or none if a write is on its way
    /// or the holder has `limit` pages already.
    pub fn grant(
        &mut self,
        id: HolderId,
        region: RegionId,
        bytes: Range<u64>,
        limit: usize,
    ) -> bool {
        let Some(&serial) = self.current.get(&id) else { return false };
        let Some(lease) = self.leases.get_mut(&serial) else { return false };
        if lease.granted >= limit || self.blocked.any_of(region, page_range(bytes.clone())) {
            return false;
        }
        for page in pages_of(bytes) {
            let hold = lease.pages.entry((region, page)).or_default();
            lease.granted += usize::from(!hold.is_granted);
            hold.is_granted = true;
            self.readers.insert(((region, page), serial));
        }
        true
    }

    /// As [`LeaseTable::grant`], for one key of a map.
    pub fn grant_key(&mut self, id: HolderId, region: RegionId, key: &Key) -> bool {
        let start = key.page().0 * PAGE_SIZE as u64;
        self.readers.len() < MAX_READERS_FOR_KEYS
            && self.grant(id, region, start..start + 1, MAX_CACHED_PAGES)
    }

    /// A write has arrived. Returns the invalidations to send.
    pub fn handle_write(&mut self, footprint: &Footprint) -> Vec<Invalidation> {
        self.blocked.add(footprint);
        let readers: Vec<(PageKey, Serial)> =
            self.readers_of(footprint).take(MAX_RECALLS + 1).collect();
        if readers.len() > MAX_RECALLS {
            let span = footprint.span();
            self.current
                .retain(|_, serial| !self.leases[serial].covers_any(footprint.region, &span));
            return Vec::new();
        }
        let mut recalled: BTreeMap<HolderId, Vec<PageNumber>> = BTreeMap::new();
        for ((_, page), serial) in readers {
            if let Some(Lease { holder, .. }) = self.leases.get(&serial)
                && self.current.get(holder) == Some(&serial)
            {
                recalled.entry(*holder).or_default().push(page);
            }
        }
        recalled
            .into_iter()
            .filter_map(|(id, pages)| self.invalidate(id, footprint.region, pages))
            .collect()
    }

    /// Whether nobody can be reading these pages from a cache.
    pub fn is_clear(&self, footprint: &Footprint) -> bool {
        let has_reader = match &footprint.pages {
            Pages::Listed(_) => {
                self.readers_of(footprint).any(|(_, serial)| self.leases.contains_key(&serial))
            }
            // The index could hold any number of entries that are yet to be swept up.
            Pages::Range(pages) => {
                self.leases.values().any(|lease| lease.covers_any(footprint.region, pages))
            }
        };
        self.inherited_until.is_none() && !has_reader
    }

    /// A write has been applied, or never will be.
    pub fn handle_applied(&mut self, footprint: &Footprint) {
        self.blocked.remove(footprint);
    }

    /// A holder has answered its invalidations up to `serial`.
    pub fn handle_answer(&mut self, id: HolderId, serial: u64) {
        if let Some(&lease) = self.current.get(&id) {
            self.settle(lease, |invalidation, _| invalidation.serial <= serial);
        }
    }

    /// A holder has dropped some pages of its own accord.
    ///
    /// A new grant of one of them may have crossed this request on the wire, and then the holder has
    /// that page again. So the pages are not simply forgotten, but invalidated like any others.
    pub fn handle_unsubscribe(
        &mut self,
        id: HolderId,
        region: RegionId,
        pages: Vec<PageNumber>,
    ) -> Option<Invalidation> {
        if pages.len() > MAX_RECALLS {
            self.current.remove(&id);
            return None;
        }
        self.invalidate(id, region, pages)
    }

    /// Ends whatever has run out of time.
    pub fn handle_time(&mut self, now: Moment) {
        if self.inherited_until.is_some_and(|until| until <= now) {
            self.inherited_until = None;
        }
        let leases: Vec<(Serial, Moment)> =
            self.leases.iter().map(|(&serial, lease)| (serial, lease.expires)).collect();
        for (serial, expires) in leases {
            if expires <= now {
                self.end(serial);
            } else {
                self.settle(serial, |_, answer_by| answer_by <= now);
            }
        }
        self.sweep();
    }

    fn lease_of(&mut self, id: HolderId) -> Option<(Serial, &mut Lease)> {
        let serial = *self.current.get(&id)?;
        Some((serial, self.leases.get_mut(&serial)?))
    }

    fn readers_of(&self, footprint: &Footprint) -> impl Iterator<Item = (PageKey, Serial)> {
        let first_of = |page| ((footprint.region, page), 0);
        let ranges = footprint.ranges();
        ranges
            .flat_map(move |pages| self.readers.range(first_of(pages.start)..first_of(pages.end)))
            .copied()
    }

    /// Recalls those of some pages that a holder's current lease grants.
    fn invalidate(
        &mut self,
        id: HolderId,
        region: RegionId,
        mut pages: Vec<PageNumber>,
    ) -> Option<Invalidation> {
        let lease = self.leases.get_mut(self.current.get(&id)?)?;
        pages.retain(|&page| lease.recall((region, page)));
        if pages.is_empty() {
            return None;
        }
        self.serial += 1;
        let invalidation = Invalidation { holder: id, region, pages, serial: self.serial };
        lease.unanswered.push_back((invalidation.clone(), lease.expires));
        Some(invalidation)
    }

    fn end(&mut self, serial: Serial) {
        let Some(lease) = self.leases.remove(&serial) else { return };
        if self.current.get(&lease.holder) == Some(&serial) {
            self.current.remove(&lease.holder);
        }
        if !lease.pages.is_empty() {
            self.ended.push_back((serial, lease.pages.into_keys()));
        }
    }

    fn sweep(&mut self) {
        for _ in 0..MAX_SWEPT {
            let Some((serial, pages)) = self.ended.front_mut() else { return };
            if let Some(key) = pages.next() {
                self.readers.remove(&(key, *serial));
            }
            self.ended.pop_front_if(|(_, pages)| pages.len() == 0);
        }
    }

    /// Ends a lease's oldest invalidations, for as long as `is_over` says so. Its holder then stops
    /// counting as a reader of their pages, unless it has another reason to.
    fn settle(&mut self, serial: Serial, is_over: impl Fn(&Invalidation, Moment) -> bool) {
        let Some(lease) = self.leases.get_mut(&serial) else { return };
        while let Some((over, _)) = lease
            .unanswered
            .pop_front_if(|(invalidation, answer_by)| is_over(invalidation, *answer_by))
        {
            for key in over.pages.into_iter().map(|page| (over.region, page)) {
                let Entry::Occupied(mut hold) = lease.pages.entry(key) else { continue };
                hold.get_mut().recalls -= 1;
                if let Hold { is_granted: false, recalls: 0 } = hold.get() {
                    hold.remove();
                    self.readers.remove(&(key, serial));
                }
            }
        }
    }
}
