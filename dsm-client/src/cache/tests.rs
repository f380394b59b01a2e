use std::collections::BTreeMap;
use std::sync::Arc;

use dsm_consistency::lease::LeaseId;
use dsm_consistency::object::{Entry, Key};
use dsm_consistency::{Diff, Model, RegionSpec, Term, Version};
use dsm_wire::ManualClock;

use super::*;

const REGION: RegionId = RegionId(1);

struct Fixture {
    cache: Cache,
    clock: Arc<ManualClock>,
    info: RegionInfo,
}

impl Fixture {
    fn new(model: Model, pages: usize) -> Self {
        let clock = Arc::new(ManualClock::default());
        let spec = RegionSpec { size: 1 << 30, model, cached: true, registers: None };
        let info = RegionInfo { id: REGION, name: "r".parse().unwrap(), spec };
        Self { cache: Cache::new(pages * PAGE_SIZE, Clock::Manual(clock.clone())), clock, info }
    }

    fn push(&self, push: Push) -> Vec<Request> {
        self.cache.apply(push, Feed::Log(GroupId::HOME))
    }

    fn miss(&self, page: u64) -> bool {
        self.cache.record_miss(&self.info, page * 4096..page * 4096 + 1)
    }

    fn fill(&self, page: u64, byte: u8) -> Vec<Request> {
        self.miss(page);
        self.push(Push::Fill {
            region: REGION,
            first: PageNumber(page),
            bytes: vec![byte; PAGE_SIZE].into(),
        })
    }

    fn read(&self, page: u64) -> Option<u8> {
        let mut byte = [0];
        self.cache.read(REGION, self.info.is_leased(), page * 4096, &mut byte).then_some(byte[0])
    }

    fn lease(&self, serial: u64) {
        self.push(Push::Lease { id: LeaseId { term: Term(1), serial }, asked: self.clock.now().0 });
    }
}

#[test]
fn reads_at_any_alignment_match_a_flat_array() {
    let fixture = Fixture::new(Model::Sequential, 4);
    let mut flat: Vec<u8> = (0..3 * PAGE_SIZE).map(|at| (at % 251) as u8).collect();
    fixture.push(Push::Fill { region: REGION, first: PageNumber(0), bytes: flat.clone().into() });
    fixture.push(Push::Update { region: REGION, diff: Diff::single(4091, "hello world".into()) });
    flat[4091..4102].copy_from_slice(b"hello world");
    for (offset, len) in
        (4070..4110).flat_map(|offset| (1..30).chain([5000]).map(move |len| (offset, len)))
    {
        let mut buffer = vec![0; len];
        assert!(fixture.cache.read(REGION, false, offset as u64, &mut buffer));
        assert_eq!(buffer, flat[offset..offset + len]);
    }
    assert!(!fixture.cache.read(REGION, false, 3 * 4096 - 1, &mut [0; 2]), "one page is missing");
}

#[test]
fn a_leased_page_is_served_only_while_its_own_lease_runs() {
    let fixture = Fixture::new(Model::Linearizable, 4);
    fixture.lease(1);
    fixture.fill(0, 7);
    assert_eq!(fixture.read(0), Some(7));
    fixture.clock.advance(less_drift(LEASE));
    assert_eq!(fixture.read(0), None);
    fixture.lease(1);
    assert_eq!(fixture.read(0), Some(7));
    fixture.lease(2);
    assert_eq!(fixture.read(0), None);
}

#[test]
fn eviction_spares_pinned_and_recently_read_pages() {
    let fixture = Fixture::new(Model::Sequential, 4);
    fixture.cache.pin(&fixture.info, 0..1).unwrap().keep();
    for page in 0..4 {
        fixture.fill(page, 1);
    }
    for page in 4..40 {
        assert_eq!(fixture.read(3), Some(1));
        assert!(matches!(&fixture.fill(page, 1)[..], [Request::Unsubscribe { .. }]));
    }
    assert_eq!((fixture.read(0), fixture.cache.stats().cached_pages), (Some(1), 4));
    assert!(matches!(
        fixture.cache.pin(&fixture.info, 0..5 * 4096),
        Err(Error::LimitReached { .. })
    ));
}

#[test]
fn a_repeated_scan_that_fits_is_promoted_on_its_third_pass() {
    for (cached, scanned) in [(8, 8), (MAX_CACHED_PAGES, 1 << 16), (1 << 17, 1 << 17)] {
        let fixture = Fixture::new(Model::Sequential, cached);
        let pass = || (0..scanned as u64).filter(|&page| fixture.miss(page)).count();
        assert_eq!([pass(), pass(), pass()], [0, 0, scanned]);
    }
}

#[test]
fn a_scan_of_any_length_does_not_erase_the_misses_of_a_page_that_is_in_use() {
    let fixture = Fixture::new(Model::Sequential, 8);
    for start in (1..1 << 18).step_by(1 << 14) {
        assert_eq!(fixture.miss(0), start > 2 << 14, "at page {start}");
        assert!((start..start + (1 << 14)).all(|page| !fixture.miss(page)));
    }
}

#[test]
fn a_repeated_scan_far_larger_than_the_cache_is_never_promoted() {
    let fixture = Fixture::new(Model::Sequential, 1 << 14);
    assert!((0..4).all(|_| (0..1 << 17).all(|page| !fixture.miss(page))));
}

#[test]
fn pages_are_wanted_only_if_they_fit_beside_the_mapped_ones() {
    let fixture = Fixture::new(Model::Release, 4);
    fixture.cache.pin(&fixture.info, 0..3 * 4096).unwrap().keep();
    let is_wanted = |pages: Range<u64>| {
        (0..3)
            .any(|_| fixture.cache.record_miss(&fixture.info, pages.start * 4096..pages.end * 4096))
    };
    assert_eq!([0..4, 0..5, 8..9, 8..10].map(is_wanted), [true, false, true, false]);
    fixture.cache.unpin(REGION, 4096..4097);
    assert_eq!([8..10, 8..11].map(is_wanted), [true, false]);
}

#[test]
fn room_is_made_before_pages_are_asked_for_and_not_at_their_neighbours_cost() {
    let fixture = Fixture::new(Model::Sequential, 4);
    for page in 0..4 {
        fixture.fill(page + 1, 1);
    }
    let room = |pages: Range<u64>| {
        fixture.cache.reserve(&fixture.info, pages.start * 4096..pages.end * 4096)
    };
    let cached = || fixture.cache.stats().cached_pages;
    let first = room(0..3);
    assert_eq!((first.missing().collect(), cached()), (vec![PageNumber(0)], 3));
    let second = room(9..10);
    assert_eq!([1, 2, 3, 4].map(|page| fixture.read(page)), [Some(1), Some(1), None, None]);

    drop((first, second));
    let _third = room(20..22);
    assert_eq!(cached(), 2, "room that was given up is used again");
}

#[test]
fn a_page_may_be_evicted_again_however_its_pin_ends() {
    let fixture = Fixture::new(Model::Sequential, 1);
    let pin = |page: u64| fixture.cache.pin(&fixture.info, page * 4096..page * 4096 + 1).unwrap();
    let is_taken = |page| {
        fixture.fill(page, 1);
        fixture.read(page).is_some()
    };
    assert!(is_taken(0));
    let unfinished = pin(0);
    assert!(!is_taken(1));
    drop(unfinished);
    assert!(is_taken(1));

    pin(1).keep();
    fixture.cache.unpin(REGION, 0..1 << 30);
    assert!(is_taken(2));

    pin(2).keep();
    fixture.cache.writer.lock().close_pin_scope(REGION);
    assert!(is_taken(3));
}

#[test]
fn a_cleared_cache_serves_nothing_and_can_be_filled_again() {
    for pages in [2, 256] {
        let fixture = Fixture::new(Model::Sequential, 256);
        for byte in 1..=3 {
            for page in 0..pages {
                assert_eq!(fixture.read(page), None);
                assert_eq!(fixture.fill(page, byte), []);
            }
            assert!((0..pages).all(|page| fixture.read(page) == Some(byte)));
            fixture.cache.clear(Feed::Log(GroupId::HOME));
        }
    }
}

#[test]
fn a_page_that_is_only_written_is_demoted_and_slow_to_return() {
    let fixture = Fixture::new(Model::Sequential, 4);
    assert_eq!([fixture.miss(0), fixture.miss(0), fixture.miss(0)], [false, false, true]);
    fixture.fill(0, 1);
    for _ in 0..128 {
        fixture.push(Push::Update { region: REGION, diff: Diff::single(0, "x".into()) });
    }
    assert_eq!((fixture.read(0), fixture.cache.stats().demotions), (None, 1));
    assert_eq!((1..).find(|_| fixture.miss(0)), Some(8));
}

#[test]
fn one_long_stay_of_a_leased_page_undoes_only_one_demotion() {
    let fixture = Fixture::new(Model::Linearizable, 4);
    let misses_after_a_stay_of = |milliseconds: u64| {
        fixture.fill(0, 1);
        fixture.clock.advance(Duration::from_millis(milliseconds));
        fixture.push(Push::Invalidate { region: REGION, pages: vec![PageNumber(0)], serial: None });
        (1..).find(|_| fixture.miss(0)).unwrap()
    };
    assert_eq!([1, 1, 1, 9, 9, 9].map(misses_after_a_stay_of), [8, 32, 128, 32, 8, 1]);
}

#[test]
fn the_table_finds_exactly_the_pages_that_are_in_it() {
    let fixture = Fixture::new(Model::Sequential, 32);
    let mut expected = BTreeMap::new();
    let mut state = 1u64;
    for _ in 0..2000 {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        let page = (state >> 59) * 977;
        if expected.remove(&page).is_some() {
            fixture.push(Push::Invalidate {
                region: REGION,
                pages: vec![PageNumber(page)],
                serial: None,
            });
        } else {
            fixture.fill(page, state as u8);
            expected.insert(page, state as u8);
        }
        assert!(
            (0..32).all(|page| fixture.read(page * 977) == expected.get(&(page * 977)).copied())
        );
    }
}

impl Fixture {
    fn fill_key(&self, key: &str, value: Option<&[u8]>) -> Vec<Request> {
        self.miss(0);
        self.cache.key_table(REGION);
        let entry = value.map(|value| Entry { value: value.to_vec().into(), version: Version(1) });
        self.push(Push::FillKey { region: REGION, key: key.parse().unwrap(), entry })
    }

    /// `None` for a miss, and otherwise whether the key is present.
    fn has_key(&self, key: &str) -> Option<bool> {
        self.cache.read_key(&self.cache.key_table(REGION), key, |stored| stored.is_some())
    }
}

#[test]
fn a_key_is_read_only_while_its_own_lease_runs_and_until_it_is_recalled() {
    let fixture = Fixture::new(Model::Linearizable, 4);
    fixture.lease(1);
    fixture.fill_key("present", Some(b"1"));
    fixture.fill_key("absent", None);
    let keys = || ["present", "absent", "other"].map(|key| fixture.has_key(key));
    assert_eq!(keys(), [Some(true), Some(false), None]);

    let pages = vec!["absent".parse::<Key>().unwrap().page()];
    let answers = fixture.push(Push::Invalidate { region: REGION, pages, serial: Some(3) });
    assert_eq!(answers, [Request::Invalidated { serial: 3 }]);
    assert_eq!(keys(), [Some(true), None, None]);
    fixture.clock.advance(less_drift(LEASE));
    assert_eq!(keys(), [None; 3]);
    fixture.lease(2);
    assert_eq!(keys(), [None; 3]);
}

#[test]
fn keys_and_pages_share_one_budget() {
    let fixture = Fixture::new(Model::Linearizable, 4);
    fixture.lease(1);
    for page in 0..4 {
        fixture.fill(page, 1);
    }
    // Each of these counts as a little under a quarter of a page.
    for key in 0..100 {
        fixture.fill_key(&key.to_string(), Some(&[0; 340]));
    }
    let stats = fixture.cache.stats();
    assert_eq!((stats.cached_pages, stats.cached_keys), (2, 8));

    let told = fixture.fill_key("huge", Some(&[0; PAGE_SIZE]));
    assert!(matches!(told[..], [Request::Unsubscribe { .. }]));
    assert_eq!((fixture.has_key("huge"), fixture.cache.stats().cached_keys), (None, 8));
}
