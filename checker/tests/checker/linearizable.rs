//! Linearizability.

use std::time::Duration;

use dsm_checker::Model::Linearizable;
use dsm_checker::{Action, History, Model, Value, Verdict, check};

use crate::generate::Shape;
use crate::naive::{self, Call};
use crate::script::{allows, assert_agreement, culprits, history, text, verdict};

#[test]
fn stale_read_is_explained_by_the_two_writes_and_the_read() {
    let history = history("0 write x 1; 1 read x 1; 0 write y 7; 0 write x 2; 1 read x 1");
    let Verdict::Invalid(violation) = verdict(&history, Linearizable) else { panic!() };
    let explanation = violation.to_string();
    assert_eq!(
        explanation.lines().skip(1).collect::<Vec<_>>(),
        [
            r#"  lines 1-2: process 0: write "x" = 1"#,
            r#"  lines 7-8: process 0: write "x" = 2"#,
            r#"  lines 9-10: process 1: read "x" -> 1"#,
        ]
    );
}

#[test]
fn read_cannot_see_a_write_that_starts_later() {
    assert_eq!(culprits(&history("1 read x 1; 0 write x 1"), Linearizable), [0, 1]);
}

#[test]
fn failed_write_is_never_seen() {
    assert_eq!(culprits(&history("0 write x 1 fail; 1 read x 1"), Linearizable), [0, 1]);
}

#[test]
fn write_of_unknown_outcome_takes_effect_late_or_never_but_only_once() {
    let start = "0 write x 1 info; 0 write x 2; 1 read x 2";
    assert!(allows(Linearizable, start));
    assert!(allows(Linearizable, &format!("{start}; 1 read x 1")));
    assert!(!allows(Linearizable, &format!("{start}; 1 read x 1; 0 write x 2; 1 read x 1")));
}

#[test]
fn two_swaps_cannot_replace_one_value() {
    assert_eq!(culprits(&history("0 cas x 0 1; 1 cas x 0 2"), Linearizable), [0, 1]);
    assert!(allows(Linearizable, "0 cas x 0 1; 1 cas x 1 0; 1 cas x 0 2"));
}

#[test]
fn swaps_cannot_supply_each_other() {
    let circle = history("0 cas x 1 2 begin; 1 cas x 2 1; 0 cas x 1 2 end");
    assert_eq!(culprits(&circle, Linearizable), [0, 1]);
}

#[test]
fn unknown_writes_are_counted_exactly_when_there_are_many() {
    let supply = "0 write x 1 info; 0 write x 2 info; ".repeat(40);
    let demand = "1 read x 1; 1 read x 2; ".repeat(40);
    assert!(allows(Linearizable, &format!("{supply}{demand}1 read x 2")));
    assert!(!allows(Linearizable, &format!("{supply}{demand}1 read x 1")));
}

#[test]
fn running_out_of_time_is_unknown() {
    for model in Model::ALL {
        let history = Shape::new(100, 3, 2).history(0);
        assert_eq!(check(&history, model, Duration::ZERO), Ok(Verdict::Unknown));
        assert_eq!(check(&history, model, Duration::MAX), Ok(Verdict::Valid));
    }
}

#[test]
fn long_faulty_runs_of_a_correct_memory_are_valid() {
    for values in [None, Some(5), Some(500)] {
        let shape = Shape { values, cas: 0.3, info: 0.1, ..Shape::new(10_000, 8, 1) };
        assert_eq!(verdict(&shape.history(1), Linearizable), Verdict::Valid);
    }
}

#[test]
fn valid_run_is_found_when_unknown_updates_are_scarce_and_the_first_guesses_waste_them() {
    let shape = Shape { values: Some(20), cas: 0.5, info: 0.1, ..Shape::new(2500, 30, 1) };
    for seed in 0..3 {
        assert_eq!(verdict(&shape.history(seed), Linearizable), Verdict::Valid);
    }
}

#[test]
fn violation_in_a_long_history_is_explained_by_a_few_operations() {
    for values in [None, Some(50)] {
        let shape = Shape { values, info: 0.01, stale: 0.002, ..Shape::new(10_000, 5, 1) };
        assert!(culprits(&shape.history(2), Linearizable).len() <= 6);
    }
}

fn varied(operations: usize, seed: u64) -> History {
    let shape = Shape {
        values: [None, Some(2), Some(3), Some(6)][seed as usize % 4],
        cas: [0.0, 0.4, 0.8][seed as usize % 3],
        info: [0.0, 0.05, 0.1, 0.2, 0.4][seed as usize % 5],
        stale: 4.0 / operations as f64,
        ..Shape::new(operations, 2 + seed as usize % 7, 1 + seed as usize % 11 / 9)
    };
    shape.history(seed)
}

#[test]
fn agrees_with_exhaustive_search() {
    assert_agreement(Linearizable, (0..3000).map(|seed| varied(14, seed)), naive::linearizable);
}

#[test]
fn explanation_of_repeated_values_is_a_violation_by_itself() {
    let shape = Shape { values: Some(3), info: 0.1, stale: 0.3, ..Shape::new(14, 3, 1) };
    let mut explained = 0;
    for history in (0..400).map(|seed| shape.history(seed)) {
        if !naive::linearizable(&history) {
            let culprits = culprits(&history, Linearizable);
            let required = |call: &Call| call.end.is_some() && culprits.contains(&call.id);
            let runs = naive::can_run(&naive::calls(&history), required, Call::ends_before);
            assert!(!runs, "{culprits:?} of\n{}", text(&history));
            explained += 1;
        }
    }
    assert!(explained > 40);
}

#[derive(Clone)]
struct Register;

impl porcupine_rs::Model for Register {
    type State = Value;
    type Op = Call;
    type Metadata = ();

    fn init() -> Value {
        Value::INITIAL
    }

    fn step(&held: &Value, call: &Call) -> (bool, Value) {
        match call.action {
            Action::Read(value) => (value == Some(held), held),
            Action::Write(value) => (true, value),
            Action::Cas { from, to } if from == held => (true, to),
            Action::Cas { .. } => (call.end.is_none(), held),
        }
    }
}

fn porcupine(history: &History) -> bool {
    let mut calls = naive::calls(history);
    calls.sort_by_key(|call| call.key.clone());
    calls.chunk_by(|a, b| a.key == b.key).all(|calls| {
        let operation = |call: &Call| porcupine_rs::Operation::<Register> {
            client_id: None,
            call_time: call.start as i64,
            return_time: call.end.map_or(i64::MAX, |end| end as i64),
            op: call.clone(),
            metadata: None,
        };
        porcupine_rs::check_operations(&calls.iter().map(operation).collect::<Vec<_>>())
    })
}

#[test]
fn agrees_with_porcupine() {
    assert_agreement(Linearizable, (0..600).map(|seed| varied(40, seed)), porcupine);
}

#[test]
fn agrees_with_porcupine_where_the_search_has_to_back_up() {
    let shape = Shape { values: Some(4), cas: 0.5, info: 0.02, ..Shape::new(300, 7, 1) };
    let histories = (0..100).map(|seed| Shape { stale: 0.05, ..shape }.history(seed));
    assert_agreement(Linearizable, histories, porcupine);
}
