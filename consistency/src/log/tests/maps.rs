use std::collections::BTreeMap;

use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::lease::Footprint;
use crate::object::{Edit, Edited, Encoding, Key, Kind, Lifetime, Map, Stopwatch, Transaction};

const MAP: RegionId = RegionId(2);
const SECOND: Duration = Duration::from_secs(1);

fn key(text: &str) -> Key {
    text.parse().unwrap()
}

fn put(name: &str, value: &str, lifetime: Lifetime) -> Edit {
    let write = (key(name), Some((Bytes::from(value.to_owned()), lifetime)));
    Edit::Transaction(Transaction { conditions: vec![], writes: vec![write] })
}

fn remove(name: &str) -> Edit {
    Edit::Transaction(Transaction { conditions: vec![], writes: vec![(key(name), None)] })
}

fn add_to(name: &str, amount: i64, lifetime: Lifetime) -> Edit {
    Edit::Add { key: key(name), amount, lifetime }
}

fn edits(edits: impl IntoIterator<Item = Edit>) -> Operation {
    Operation::Edit { region: MAP, edits: edits.into_iter().collect(), fence: None }
}

impl Log {
    fn with_map() -> Self {
        let mut log = Self::new(Model::Linearizable);
        let kind = Kind::Map(Encoding::Json);
        log.run(A, Operation::CreateObject { name: name("m"), kind, cached: true }).unwrap();
        log
    }

    fn map(&self) -> &Map {
        self.machine.region(MAP).unwrap().map().unwrap()
    }

    fn edit(&mut self, session: SessionId, edit: Edit) -> Result<Edited, Refusal> {
        match self.run(session, edits([edit]))? {
            Outcome::Edited(mut results) => results.remove(0),
            other => panic!("{other:?}"),
        }
    }

    fn keys(&self) -> Vec<String> {
        self.map().scan(&key(""), None).map(|(key, _)| key.as_str().to_owned()).collect()
    }

    /// Has one leader say that this long has passed since it started.
    fn tick(&mut self, elapsed: Duration) {
        let tick = Stopwatch::start(7, LogIndex(0), Moment(0)).stamp(Moment(0) + elapsed);
        self.apply(Command::Tick(tick)).unwrap();
    }

    fn expire(&mut self) {
        for expiry in self.machine.expiries(0) {
            self.apply(expiry).unwrap();
        }
    }
}

#[test]
fn a_transaction_happens_whole_or_reports_what_it_found() {
    let mut log = Log::with_map();
    let version = log.edit(A, put("a", "1", Lifetime::Permanent)).unwrap().version;
    let rename = |expected| {
        Edit::Transaction(Transaction {
            conditions: vec![(key("b"), Version::ABSENT), (key("a"), expected)],
            writes: vec![(key("a"), None), (key("b"), Some(("1".into(), Lifetime::Permanent)))],
        })
    };
    let conflict = Refusal::VersionConflict { key: key("a"), expected: Version(1), found: version };
    assert_eq!((log.edit(B, rename(Version(1))), log.keys()), (Err(conflict), vec!["a".into()]));
    assert!(log.edit(B, rename(version)).unwrap().version > version);
    assert_eq!(log.keys(), ["b"]);
}

#[test]
fn edits_that_share_a_call_fail_alone() {
    let mut log = Log::with_map();
    let batch = [
        put("text", "\"7\"", Lifetime::Permanent),
        add_to("text", 1, Lifetime::Permanent),
        add_to("n", i64::MAX, Lifetime::Permanent),
        add_to("n", 1, Lifetime::Permanent),
        add_to("n", -7, Lifetime::Permanent),
    ];
    let Ok(Outcome::Edited(results)) = log.run(A, edits(batch)) else { panic!() };
    let sums: Vec<_> = results.into_iter().map(|result| result.map(|it| it.sum)).collect();
    let overflow = Refusal::Overflow { key: key("n"), value: i64::MAX, amount: 1 };
    let not_a_number = Refusal::NotAnInteger { key: key("text") };
    let expected =
        [Ok(None), Err(not_a_number), Ok(Some(i64::MAX)), Err(overflow), Ok(Some(i64::MAX - 7))];
    assert_eq!(sums, expected);
}

#[test]
fn a_key_ends_when_its_time_has_passed_and_an_addition_does_not_renew_it() {
    let mut log = Log::with_map();
    assert_eq!(log.machine.map_with_a_ttl(), None);
    log.tick(5 * SECOND);
    log.edit(A, add_to("n", 1, Lifetime::Ttl(10 * SECOND))).unwrap();
    log.tick(14 * SECOND);
    log.edit(A, add_to("n", 1, Lifetime::Ttl(10 * SECOND))).unwrap();
    log.edit(A, put("n", "9", Lifetime::Unchanged)).unwrap();
    log.apply(Command::ExpireKeys { region: MAP, keys: vec![key("n")] }).unwrap();
    assert_eq!((log.keys().len(), log.machine.expiries(0)), (1, vec![]));
    log.tick(15 * SECOND);
    log.expire();
    assert_eq!((log.keys().len(), log.machine.map_with_a_ttl()), (0, None));
    assert_eq!(log.machine.resident_bytes(), 0);
}

#[test]
fn an_expiry_recalls_its_keys_and_spares_one_that_was_written_again() {
    let mut log = Log::with_map();
    log.edit(A, put("k", "1", Lifetime::Ttl(SECOND))).unwrap();
    log.tick(SECOND);
    let [expiry] = &log.machine.expiries(0)[..] else { panic!() };
    let write = Command::Call(call(A, 0, edits([put("k", "2", Lifetime::Permanent)])));
    assert_eq!(Footprint::of(expiry), Footprint::of(&write));
    log.edit(B, put("k", "2", Lifetime::Permanent)).unwrap();
    log.apply(expiry.clone()).unwrap();
    assert_eq!(log.keys(), ["k"]);
}

#[test]
fn an_ephemeral_entry_is_never_leased_and_ends_with_its_last_writers_session() {
    let mut log = Log::with_map();
    for name in ["mine", "taken", "kept"] {
        log.edit(B, put(name, "1", Lifetime::Session)).unwrap();
    }
    log.edit(C, put("taken", "2", Lifetime::Session)).unwrap();
    log.edit(C, put("kept", "2", Lifetime::Permanent)).unwrap();
    assert_eq!(
        ["mine", "kept", "absent"].map(|it| log.map().may_lease(&key(it))),
        [false, true, true]
    );
    log.apply(Command::Close { session: B }).unwrap();
    assert_eq!(log.keys(), ["kept", "taken"]);
}

#[test]
fn a_backup_has_what_is_left_of_a_time_to_live_and_no_ephemeral_entry() {
    let mut log = Log::with_map();
    log.edit(A, put("due", "1", Lifetime::Ttl(SECOND))).unwrap();
    log.edit(A, put("ephemeral", "1", Lifetime::Session)).unwrap();
    log.edit(A, put("permanent", "1", Lifetime::Permanent)).unwrap();
    log.edit(A, put("timed", "1", Lifetime::Ttl(10 * SECOND))).unwrap();
    log.tick(3 * SECOND);
    let saved = log.machine.portable_entries(log.map().clone()).flatten();
    let saved: Vec<_> = saved.map(|entry| (entry.key, entry.ttl)).collect();
    assert_eq!(saved, [(key("permanent"), None), (key("timed"), Some(7 * SECOND))]);
}

#[test]
fn at_the_memory_limit_an_entry_can_be_overwritten_and_removed_but_not_added() {
    let mut log = Log::with_map();
    log.edit(A, put("a", "1", Lifetime::Permanent)).unwrap();
    let limit = log.machine.resident_bytes();
    log.apply(Command::SetLimits(Limits { resident_bytes: limit, ..Limits::default() })).unwrap();
    assert_eq!(log.edit(A, put("b", "1", Lifetime::Permanent)), Err(Refusal::MemoryFull { limit }));
    log.edit(A, put("a", "2", Lifetime::Permanent)).unwrap();
    log.edit(A, remove("a")).unwrap();
    log.edit(A, put("b", "1", Lifetime::Permanent)).unwrap();
}

#[test]
fn entries_that_only_a_clone_holds_are_counted_and_taking_them_keeps_the_version() {
    let mut log = Log::with_map();
    let version = log.edit(A, put("a", "1", Lifetime::Permanent)).unwrap().version;
    let weight = log.machine.resident_bytes();
    let mut clone = log.machine.clone();
    log.edit(A, put("a", "2", Lifetime::Permanent)).unwrap();
    assert_eq!(log.machine.copied_bytes(), weight);
    drop(clone.take_contents());
    assert_eq!(log.machine.copied_bytes(), 0);
    assert_eq!(clone.region(MAP).unwrap().map().unwrap().version(), version);
}

#[test]
fn ending_or_deleting_many_entries_is_heavy_and_expiring_them_is_not() {
    let mut log = Log::with_map();
    let lifetimes = [Lifetime::Session, Lifetime::Ttl(SECOND)].into_iter().cycle();
    let puts = (0..20_000).zip(lifetimes).map(|(n, it)| put(&n.to_string(), "1", it));
    log.run(B, edits(puts)).unwrap();
    log.tick(SECOND);
    let is_heavy = |command| log.machine.is_heavy(&batch([command]));
    assert!(is_heavy(Command::Close { session: B }) && !is_heavy(Command::Close { session: C }));
    assert!(log.machine.is_heavy(&calls(A, 99, [Operation::Delete { region: MAP }])));
    assert!(!is_heavy(log.machine.expiries(0).remove(0)));
    assert_eq!([0, 2048].map(|extra| log.machine.expiries(extra).len()), [1, 3]);
}

#[test]
fn the_pieces_of_a_map_say_how_much_memory_they_took() {
    let mut log = Log::with_map();
    log.run(A, edits((0..100).map(|n| put(&n.to_string(), "1", Lifetime::Session)))).unwrap();
    let pieces = log.machine.clone().into_pieces();
    assert_eq!(pieces.map(|piece| piece.item_bytes()).sum::<u64>(), log.machine.resident_bytes());
}

#[test]
fn a_region_of_another_kind_is_refused() {
    let mut log = Log::with_map();
    let on_bytes = Operation::Edit { region: REGION, edits: [remove("a")].into(), fence: None };
    assert!(matches!(log.run(A, on_bytes), Err(Refusal::WrongKind { found: Kind::Bytes, .. })));
    let write = Operation::Write { region: MAP, offset: 0, data: "x".into(), fence: None };
    assert_eq!(log.run(A, write), Err(Refusal::NoBytes { region: name("m") }));
    let pop = Operation::Pop { region: MAP, wait: true };
    assert!(matches!(log.run(A, pop), Err(Refusal::WrongKind { .. })));
}

proptest! {
    #[test]
    fn a_map_scans_as_a_btree_map_does_and_frees_all_that_it_counted(
        writes in vec(("[ab]{0,3}", proptest::option::of("[0-9]{1,40}")), 0..30),
        prefix in "[ab]{0,2}",
        after in proptest::option::of("[ab]{0,3}"),
    ) {
        let mut log = Log::with_map();
        let mut naive = BTreeMap::new();
        let mut last = Version::ABSENT;
        for (name, value) in writes {
            let (edit, has_changed) = match value {
                Some(value) => {
                    naive.insert(name.clone(), Bytes::from(value.clone()));
                    (put(&name, &value, Lifetime::Ttl(SECOND)), true)
                }
                None => (remove(&name), naive.remove(&name).is_some()),
            };
            let version = log.edit(A, edit).unwrap().version;
            prop_assert_eq!(version > last, has_changed);
            last = last.max(version);
        }
        naive.retain(|name, _| name.starts_with(&prefix) && Some(name) > after.as_ref());
        let (prefix, after) = (key(&prefix), after.as_deref().map(key));
        let scanned = log.map().scan(&prefix, after.as_ref());
        let scanned = scanned.map(|(key, entry)| (key.as_str().to_owned(), entry.value.clone()));
        prop_assert_eq!(Vec::from_iter(scanned), Vec::from_iter(naive));
        log.tick(SECOND);
        log.expire();
        prop_assert_eq!(log.machine.resident_bytes(), 0);
    }
}
