use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::log::{Call, Command, Operation};
use crate::{Diff, RequestId, Run, Sequence, SessionId};

const A: HolderId = HolderId(1);
const REGION: RegionId = RegionId(1);

fn at(milliseconds: u64) -> Moment {
    Moment(0) + Duration::from_millis(milliseconds)
}

fn write(offset: u64) -> Footprint {
    Footprint { region: REGION, pages: Pages::Listed(pages_of(offset..offset + 8).collect()) }
}

fn deletion() -> Footprint {
    Footprint::of(&Command::Delete(REGION)).unwrap()
}

/// A table at 1,000 ms, in which A has just been granted page 0.
fn granted() -> (LeaseTable, LeaseId) {
    let mut table = LeaseTable::new(Term(1), at(0));
    table.handle_time(at(1000));
    let lease = table.renew(A, at(1000));
    assert!(table.grant(A, REGION, 0..8, 10));
    (table, lease)
}

#[test]
fn a_new_leader_waits_out_its_predecessors_leases() {
    let mut table = LeaseTable::new(Term(1), at(0));
    table.handle_time(at(249));
    assert!(!table.is_clear(&write(0)));
    table.handle_time(at(250));
    assert!(table.is_clear(&write(0)));
}

#[test]
fn the_leader_reads_under_its_own_lease_all_but_the_pages_that_are_being_written() {
    let mut table = LeaseTable::new(Term(1), at(0));
    let may_read = |table: &LeaseTable, offset| {
        table.leader_may_read(REGION, std::iter::once(page_range(offset..offset + 8)), at(1100))
    };
    assert_eq!(may_read(&table, 0), None);
    table.handle_confirmed(at(1000));
    table.handle_write(&write(0));
    assert!(may_read(&table, 8).is_none() && may_read(&table, 4096).is_some());
    table.handle_applied(&write(0));
    assert!(may_read(&table, 8).is_some());
    table.handle_write(&deletion());
    assert_eq!(may_read(&table, 4096), None);
    assert_eq!(table.leader_may_read(REGION, std::iter::once(page_range(0..0)), at(1100)), None);
}

#[test]
fn every_write_to_a_page_waits_for_its_holder_and_no_other_does() {
    let (mut table, _) = granted();
    let sent = table.handle_write(&write(0));
    assert!(table.handle_write(&write(8)).is_empty(), "the holder is told once");
    assert!(!table.is_clear(&write(0)) && !table.is_clear(&write(8)));
    assert!(table.is_clear(&write(4096)));
    table.handle_answer(A, sent[0].serial);
    assert!(table.is_clear(&write(0)));
}

#[test]
fn combined_writes_wait_for_the_holders_of_just_their_own_pages() {
    let (mut table, _) = granted();
    assert!(table.grant(A, REGION, 8192..16384, 10));
    let diff =
        Diff([20_000, 4096, 12_288, 12_296].map(|offset| Run { offset, data: "x".into() }).into());
    let request_id = RequestId { session: SessionId(1), sequence: Sequence(0) };
    let floor = Sequence(0);
    let operation = Operation::WriteBatch { region: REGION, diff: diff.into() };
    let footprint =
        Footprint::of(&Command::Call(Call { request_id, floor, after: None, operation })).unwrap();
    let sent = table.handle_write(&footprint);
    assert_eq!(sent[0].pages, [PageNumber(3)]);
    assert!(!table.is_clear(&footprint) && !table.grant(A, REGION, 20_000..20_001, 10));
    table.handle_answer(A, sent[0].serial);
    assert!(table.is_clear(&footprint));
}

#[test]
fn renewing_without_answering_does_not_delay_the_write() {
    let (mut table, lease) = granted();
    table.handle_write(&write(0));
    assert_eq!(table.renew(A, at(1200)), lease);
    table.handle_time(at(1249));
    assert!(!table.is_clear(&write(0)));
    table.handle_time(at(1250));
    assert!(table.is_clear(&write(0)));
}

#[test]
fn a_page_is_not_granted_between_a_writes_arrival_and_its_application() {
    for footprint in [write(4096), deletion()] {
        let (mut table, _) = granted();
        table.handle_write(&footprint);
        assert!(!table.grant(A, REGION, 4096..4104, 10));
        table.handle_applied(&footprint);
        assert!(table.grant(A, REGION, 4096..4104, 10));
    }
}

#[test]
fn a_lapsed_lease_is_replaced_and_its_pages_are_forgotten() {
    let (mut table, lease) = granted();
    assert_ne!(table.renew(A, at(1250)), lease);
    assert!(table.is_clear(&write(0)));
}

const PAGE: u64 = crate::PAGE_SIZE as u64;

#[test]
fn a_write_to_too_many_leased_pages_revokes_their_leases_and_waits_them_out() {
    let (mut table, lease) = granted();
    assert!(table.grant(A, REGION, 0..(MAX_RECALLS as u64 + 1) * PAGE, usize::MAX));
    let other = table.renew(HolderId(2), at(1000));
    assert!(table.grant(HolderId(2), RegionId(2), 0..8, 10));

    assert_eq!(table.handle_write(&deletion()), []);
    assert_ne!(table.renew(A, at(1200)), lease, "a new id makes the holder drop its pages");
    assert_eq!(table.renew(HolderId(2), at(1200)), other);
    table.handle_time(at(1249));
    assert!(!table.is_clear(&deletion()) && !table.is_clear(&write(0)));
    table.handle_time(at(1250));
    assert!(table.is_clear(&deletion()) && table.is_clear(&write(0)));
}

#[test]
fn a_large_lease_that_ends_holds_up_no_write_and_is_forgotten_in_steps() {
    let (mut table, _) = granted();
    let pages = 3 * MAX_SWEPT as u64;
    assert!(table.grant(A, REGION, 0..pages * PAGE, usize::MAX));
    for left in [2 * MAX_SWEPT, MAX_SWEPT, 0] {
        table.handle_time(at(1250));
        assert_eq!(table.readers.len(), left);
        assert!(table.is_clear(&deletion()) && table.is_clear(&write((pages - 1) * PAGE)));
    }
}

/// A client's cache, which handles its messages in order and may be slow to.
#[derive(Default)]
struct Cache {
    lease: Option<LeaseId>,
    until: Moment,
    pages: BTreeSet<PageNumber>,
    /// The pages of the invalidations that it has yet to handle.
    inbox: Vec<PageNumber>,
}

impl Cache {
    fn read_inbox(&mut self) {
        self.pages.retain(|page| !self.inbox.contains(page));
        self.inbox.clear();
    }
}

proptest! {
    #[test]
    fn a_write_is_clear_only_when_no_cache_can_serve_its_pages_and_within_one_lease(
        steps in vec((0..8u8, 0..3u64, 0..20u64, 1..12u64, any::<bool>()), 0..80),
    ) {
        let mut table = LeaseTable::new(Term(1), at(0));
        let mut now = at(1000);
        let mut caches: [Cache; 3] = Default::default();
        let mut writes = VecDeque::new();
        for (action, holder, first, count, answers) in steps {
            let bytes = first * PAGE..(first + count) * PAGE;
            let pages: Vec<PageNumber> = pages_of(bytes.clone()).collect();
            let cache = &mut caches[holder as usize];
            let mut sent = Vec::new();
            match action {
                0..3 => {
                    let lease = Some(table.renew(HolderId(holder), now));
                    cache.read_inbox();
                    if cache.lease != lease {
                        *cache = Cache { lease, ..Cache::default() };
                    }
                    cache.until = now + LEASE;
                    if table.grant(HolderId(holder), REGION, bytes, 100) {
                        cache.pages.extend(pages);
                    }
                }
                3 | 4 => {
                    let listed = Pages::Listed(pages.clone());
                    let kind = if action == 3 { listed } else { Pages::Range(page_range(bytes)) };
                    let footprint = Footprint { region: REGION, pages: kind };
                    sent = table.handle_write(&footprint);
                    writes.push_back((footprint, pages, now));
                }
                5 => sent.extend(table.handle_unsubscribe(HolderId(holder), REGION, pages)),
                6 => {
                    if let Some((footprint, ..)) = writes.pop_front() {
                        table.handle_applied(&footprint);
                    }
                }
                _ => now = now + Duration::from_millis(count * 20),
            }
            for Invalidation { holder, pages, serial, .. } in sent {
                let cache = &mut caches[holder.0 as usize];
                cache.inbox.extend(pages);
                if answers {
                    cache.read_inbox();
                    table.handle_answer(holder, serial);
                }
            }
            table.handle_time(now);
            for (footprint, pages, arrived) in &writes {
                let can_serve = |cache: &Cache| now < cache.until && pages.iter().any(|it| cache.pages.contains(it));
                if table.is_clear(footprint) {
                    prop_assert!(!caches.iter().any(can_serve));
                } else {
                    prop_assert!(now < *arrived + LEASE);
                }
            }
        }
    }
}
