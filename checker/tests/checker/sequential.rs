//! Sequential consistency.

use dsm_checker::Model::{Linearizable, Sequential};
use dsm_checker::{History, Verdict};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::generate::{Shape, one_process_at_a_time};
use crate::naive;
use crate::script::{
    allows, assert_agreement, assert_explanations_stand_alone, culprits, history, text, verdict,
};

#[test]
fn stale_read_is_sequential_but_not_linearizable() {
    assert!(allows(Sequential, "0 write x 1; 1 read x 0"));
    assert!(!allows(Linearizable, "0 write x 1; 1 read x 0"));
}

#[test]
fn store_buffering_is_explained_by_its_four_operations() {
    let script = "0 write x 1; 2 read x 1; 0 read y 0; 2 write z 1; 1 write y 1; 1 read x 0";
    assert_eq!(culprits(&history(script), Sequential), [0, 2, 4, 5]);
}

#[test]
fn swap_is_atomic() {
    assert!(allows(Sequential, "1 cas x 1 2; 0 cas x 0 1"));
    assert!(!allows(Sequential, "0 cas x 0 1; 1 write x 2; 2 read x 2; 2 read x 1"));
}

#[test]
fn values_may_repeat() {
    let toggles = "1 read x 1; 1 read x 0; 1 read x 1; 0 write x 1; 0 write x 0";
    assert!(!allows(Sequential, toggles));
    assert!(allows(Sequential, &format!("{toggles}; 2 write x 1")));
}

/// Two racing writes to each key, each with a reader. A reader first hears, through flags, from
/// those writers of other keys that `hears` picks. No order of any race is forced directly, but
/// the choices constrain each other.
fn races(keys: usize, mut hears: impl FnMut() -> bool) -> String {
    let writes = || (0..keys).flat_map(|key| [(key, 1), (key, 2)]);
    let mut operations = Vec::new();
    for (key, value) in writes() {
        let (writer, reader) = (format!("w{key}{value}"), format!("r{key}{value}"));
        operations.push(format!("{writer} write x{key} {value}; {writer} write {writer} 1"));
        for (other, value) in writes().filter(|&(other, _)| other != key && hears()) {
            operations.push(format!("{reader} read w{other}{value} 1"));
        }
        operations.push(format!("{reader} read x{key} {value}"));
    }
    operations.join("; ")
}

#[test]
fn violation_that_needs_guessing_is_found_after_many_unrelated_guesses() {
    let noise = Shape { lag: 10, ..Shape::new(1500, 16, 8) }.history(0);
    let late_races = races(2, || true).replace("w01 write x0", "0 write go 1; w01 write x0");
    let late_races =
        ["w01", "w02", "w11", "w12"].map(|writer| format!("{writer} read go 1; ")).concat()
            + &late_races;
    let both = History::parse((text(&noise) + &text(&history(&late_races))).as_bytes()).unwrap();
    assert_eq!(culprits(&both, Sequential), Vec::from_iter(1505..1525));
}

#[test]
fn guessing_agrees_with_trying_the_interleavings() {
    let mut random = StdRng::seed_from_u64(0);
    let histories = (0..150).map(|_| history(&races(4, || random.random_bool(0.55))));
    // A repeated value, on a key and a process of its own, changes the method but not the verdict.
    let repeat = text(&history("p write k 1; p write k 1; p read k 1"));
    assert_agreement(Sequential, histories, |races| {
        let padded = History::parse((text(races) + &repeat).as_bytes()).unwrap();
        verdict(&padded, Sequential) == Verdict::Valid
    });
}

#[test]
fn long_runs_of_a_lagging_memory_are_valid_in_any_interleaving() {
    for (processes, keys) in [(4, 2), (8, 8), (16, 30)] {
        let shape = Shape { lag: 15, cas: 0.2, info: 0.02, ..Shape::new(3000, processes, keys) };
        assert_eq!(verdict(&one_process_at_a_time(&shape.history(0)), Sequential), Verdict::Valid);
    }
}

fn varied(seed: u64, cas: f64) -> History {
    let shape = Shape {
        values: [None, None, None, Some(3)][seed as usize % 4],
        cas,
        info: [0.0, 0.1, 0.3][seed as usize % 3],
        stale: 0.2,
        lag: 4,
        ..Shape::new(8 + seed as usize % 11, 2 + seed as usize % 5, 1 + seed as usize % 7 / 3)
    };
    if seed % 13 < 5 { shape.arbitrary_history(seed) } else { shape.history(seed) }
}

#[test]
fn agrees_with_exhaustive_search() {
    for cas in [0.0, 0.5] {
        assert_agreement(Sequential, (0..1200).map(|seed| varied(seed, cas)), naive::sequential);
    }
}

#[test]
fn explanation_is_a_violation_by_itself() {
    let histories = (0..400).map(|seed| varied(seed, 0.0));
    assert_explanations_stand_alone(Sequential, histories, naive::sequential);
}
