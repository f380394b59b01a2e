//! Regular registers.

use dsm_checker::Model::{Linearizable, Regular};
use dsm_checker::{CheckError, Line, check};

use crate::generate::Shape;
use crate::naive;
use crate::script::{AMPLE, allows, assert_agreement, culprits, history};

#[test]
fn new_then_old_during_a_write_is_regular_but_not_linearizable() {
    let inversion = "0 write x 1 begin; 1 read x 1; 2 read x 0; 0 write x 1 end";
    assert!(allows(Regular, inversion));
    assert!(!allows(Linearizable, inversion));
}

#[test]
fn overwritten_value_cannot_be_read() {
    assert_eq!(culprits(&history("0 write x 1; 1 read x 0"), Regular), [0, 1]);
    assert_eq!(culprits(&history("0 write x 1; 0 write x 2; 1 read x 1"), Regular), [0, 1, 2]);
}

#[test]
fn future_value_cannot_be_read() {
    assert_eq!(culprits(&history("1 read x 1; 0 write x 1"), Regular), [0, 1]);
}

#[test]
fn readers_may_disagree_about_writes_that_overlapped() {
    let race = "0 write x 1 begin; 1 write x 2; 0 write x 1 end";
    assert!(allows(Regular, &format!("{race}; 2 read x 1; 2 read x 2; 2 read x 1")));
}

#[test]
fn compare_and_swap_is_refused_with_its_line() {
    let refusal = CheckError::UnsupportedCas { line: Line(3), model: Regular };
    assert_eq!(check(&history("0 write x 1; 0 cas x 1 2"), Regular, AMPLE), Err(refusal));
}

#[test]
fn agrees_with_exhaustive_search() {
    let histories = (0..1000).map(|seed| {
        let values = [None, Some(3)][seed as usize % 2];
        let shape = Shape::new(14, 2 + seed as usize % 3, 1 + seed as usize % 5 / 4);
        Shape { values, info: 0.15, stale: 0.3, ..shape }.history(seed)
    });
    assert_agreement(Regular, histories, naive::regular);
}
