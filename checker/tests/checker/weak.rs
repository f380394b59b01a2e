//! Causal, causal memory, PRAM and slow.

use dsm_checker::Model::{Causal, CausalMemory, Pram, Sequential, Slow};
use dsm_checker::{CheckError, History, Line, Model, Verdict, check};

use crate::generate::Shape;
use crate::naive;
use crate::script::{
    AMPLE, allows, assert_agreement, assert_explanations_stand_alone, culprits, history, text,
    verdict,
};

const WEAK: [Model; 4] = [Causal, CausalMemory, Pram, Slow];

fn oracle(model: Model) -> fn(&History) -> bool {
    match model {
        Causal => naive::causal,
        CausalMemory => naive::causal_memory,
        Pram => naive::pram,
        _ => naive::slow,
    }
}

fn allowed_by(script: &str) -> Vec<Model> {
    [Sequential].into_iter().chain(WEAK).filter(|&model| allows(model, script)).collect()
}

#[test]
fn store_buffering_is_allowed_by_all_but_sequential() {
    assert_eq!(allowed_by("0 write x 1; 0 read y 0; 1 write y 1; 1 read x 0"), WEAK);
}

#[test]
fn flag_seen_without_its_data_is_allowed_only_by_slow() {
    assert_eq!(allowed_by("0 write data 1; 0 write flag 1; 1 read flag 1; 1 read data 0"), [Slow]);
}

#[test]
fn answer_seen_without_its_question_is_not_causal() {
    let script = "0 write q 1; 1 read q 1; 1 write a 1; 2 read a 1; 2 read q 0";
    assert_eq!(allowed_by(script), [Pram, Slow]);
}

#[test]
fn reads_that_cause_each_other_are_not_causal() {
    assert_eq!(allowed_by("0 read x 1; 0 write y 1; 1 read y 1; 1 write x 1"), [Pram, Slow]);
}

#[test]
fn replicas_that_settle_a_race_differently_do_not_converge() {
    let script = "0 write x 1; 1 write x 2; 0 read x 2; 1 read x 1";
    assert_eq!(allowed_by(script), [CausalMemory, Pram, Slow]);
}

#[test]
fn write_that_loses_on_arrival_converges_but_is_not_pram() {
    let writer = "0 write early 1; 0 write race 1; 0 write late 1";
    let reader = "1 write race 2; 1 read early 0; 1 read late 1; 1 read race 2";
    assert_eq!(allowed_by(&format!("{writer}; {reader}")), [Causal, Slow]);
}

#[test]
fn one_writer_seen_backwards_is_allowed_by_none() {
    assert_eq!(allowed_by("0 write x 1; 0 write x 2; 1 read x 2; 1 read x 1"), []);
}

#[test]
fn write_of_unknown_outcome_may_land_late_but_not_early() {
    let late = "0 write x 1 info; 0 write x 2; 0 read x 2; 1 read x 2; 1 read x 1";
    assert_eq!(allowed_by(late).len(), 5);
    assert_eq!(allowed_by("0 write x 1; 0 write x 2 info; 1 read x 2; 1 read x 1"), []);
}

#[test]
fn failed_write_is_never_seen_and_may_be_retried() {
    assert_eq!(allowed_by("0 write x 1 fail; 1 read x 1"), []);
    assert_eq!(allowed_by("0 write x 1 fail; 0 write x 1; 1 read x 1").len(), 5);
}

#[test]
fn what_cannot_be_judged_is_refused_with_its_line() {
    for model in WEAK {
        let refusal = |script| check(&history(script), model, AMPLE).unwrap_err();
        assert!(matches!(
            refusal("0 write x 1; 0 write y 1; 1 write x 1"),
            CheckError::RepeatedValue { line: Line(5), first: Line(1), .. }
        ));
        assert!(matches!(refusal("0 write x 0"), CheckError::RepeatedInitialValue { .. }));
        assert_eq!(refusal("0 cas x 0 1"), CheckError::UnsupportedCas { line: Line(1), model });
    }
}

#[test]
fn violation_in_a_long_history_is_explained_by_its_own_operations() {
    let valid = Shape { lag: 20, info: 0.02, ..Shape::new(10_000, 10, 8) }.history(0);
    let backwards = history("0 write x 1; 0 write x 2; 1 read x 2; 1 read x 1");
    let invalid = History::parse((text(&valid) + &text(&backwards)).as_bytes()).unwrap();
    for model in [Sequential].into_iter().chain(WEAK) {
        assert_eq!(verdict(&valid, model), Verdict::Valid);
        assert_eq!(culprits(&invalid, model), [10_000, 10_001, 10_002, 10_003]);
    }
}

fn varied(seed: u64) -> History {
    let size = 7 + seed as usize % 7;
    let shape = Shape::new(size, 2 + seed as usize % 3, 1 + seed as usize % 5 / 2);
    let shape = Shape { info: [0.0, 0.2][seed as usize % 2], lag: 3, stale: 0.3, ..shape };
    if seed % 11 < 6 { shape.arbitrary_history(seed) } else { shape.history(seed) }
}

#[test]
fn agrees_with_exhaustive_search() {
    for model in WEAK {
        assert_agreement(model, (0..2500).map(varied), oracle(model));
    }
}

#[test]
fn explanation_is_a_violation_by_itself() {
    for model in WEAK {
        assert_explanations_stand_alone(model, (0..300).map(varied), oracle(model));
    }
}
