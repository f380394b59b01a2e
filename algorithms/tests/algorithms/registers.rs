//! Each construction is exactly as strong as it claims.
//!
//! A class is asserted for equality. So each use of `class` shows both that no interleaving breaks that
//! class, and that the explorer found one which breaks the next. `sampled_class` tries only some at random.

use dsm_algorithms::explore::{Access, Class, Semantics, Simulated, System};
use dsm_algorithms::register::{
    Base, Binary, MultiWriter, ReaderMatrix, Register, RegularBit, Replicated, Spec, Timestamped,
    Tower, UnaryAtomic, UnaryRegular, UnarySafe,
};
use dsm_algorithms::{Layout, Result};

use crate::{P0, P1, alone, every_run, random_runs, steps_taken};

type Build<R> = fn(Spec, &mut Layout<Simulated>) -> Result<R>;

fn class<R: Register>(build: Build<R>, base: Semantics, max: u64, scripts: &[&str]) -> Class {
    Class::of(every_run(&System::scripted(scripts, max, build).registers(base)), max).unwrap()
}

fn sampled_class<R: Register>(
    build: Build<R>,
    base: Semantics,
    max: u64,
    scripts: &[&str],
) -> Class {
    Class::of(random_runs(&System::scripted(scripts, max, build).registers(base), 200), max)
        .unwrap()
}

#[test]
fn base_registers_are_as_weak_as_they_are_asked_to_be() {
    let scripts = &["12", "rr", "r"];
    assert_eq!(class(Base::new, Semantics::Safe, 3, scripts), Class::Safe);
    assert_eq!(class(Base::new, Semantics::Regular, 3, scripts), Class::Regular);
    assert_eq!(class(Base::new, Semantics::Atomic, 3, scripts), Class::Atomic);
}

#[test]
fn a_register_that_loses_writes_is_not_even_safe() {
    let unshared: Build<_> = |spec, layout| {
        let (writers, readers) = (Base::new(spec, layout)?, Base::new(spec, layout)?);
        Ok(if layout.process().id() == P0 { writers } else { readers })
    };
    assert_eq!(class(unshared, Semantics::Atomic, 1, &["1", "r"]), Class::NotEvenSafe);
}

#[test]
fn copies_keep_safe_and_regular_but_not_atomic() {
    let build: Build<_> = |spec, layout| Replicated::new(spec, |spec| Base::new(spec, layout));
    let scripts = &["12", "rr", "r"];
    assert_eq!(class(build, Semantics::Safe, 2, scripts), Class::Safe);
    assert_eq!(class(build, Semantics::Regular, 2, scripts), Class::Regular);
    assert_eq!(class(build, Semantics::Atomic, 2, scripts), Class::Regular);
}

#[test]
fn binary_is_safe_but_not_regular() {
    let build: Build<_> = |spec, layout| Binary::new(spec, |spec| Base::new(spec, layout));
    assert_eq!(class(build, Semantics::Safe, 5, &["34", "rr"]), Class::Safe);
    assert_eq!(class(build, Semantics::Atomic, 5, &["34", "r", "r"]), Class::Safe);
}

#[test]
fn skipping_repeats_makes_a_safe_bit_regular_but_not_atomic() {
    let build: Build<_> = |spec, layout| RegularBit::new(spec, |spec| Base::new(spec, layout));
    let scripts = &["0110", "rr", "r"];
    assert_eq!(class(Base::new, Semantics::Safe, 1, scripts), Class::Safe);
    assert_eq!(class(build, Semantics::Safe, 1, scripts), Class::Regular);
}

#[test]
fn the_plain_unary_register_is_safe_but_not_regular() {
    let build: Build<_> = |spec, layout| UnarySafe::new(spec, |spec| Base::new(spec, layout));
    assert_eq!(class(build, Semantics::Safe, 2, &["12", "rr"]), Class::Safe);
    assert_eq!(class(build, Semantics::Atomic, 2, &["12", "r", "r"]), Class::Safe);
}

#[test]
fn clearing_downwards_makes_it_regular_but_not_atomic() {
    let build: Build<_> = |spec, layout| UnaryRegular::new(spec, |spec| Base::new(spec, layout));
    assert_eq!(class(build, Semantics::Regular, 3, &["3102", "rr"]), Class::Regular);
    assert_eq!(class(build, Semantics::Regular, 2, &["21", "r", "r"]), Class::Regular);
    assert_eq!(class(build, Semantics::Atomic, 3, &["102", "rr"]), Class::Regular);

    let returns_2_then_0 =
        every_run(&System::scripted(&["102", "rr"], 3, build)).into_iter().any(|run| {
            let reads = run.operations.iter().filter(|operation| operation.process == P1);
            reads.map(|read| read.event).eq([Access::Read(2), Access::Read(0)])
        });
    assert!(returns_2_then_0);
}

#[test]
fn the_backward_scan_makes_it_atomic_but_only_over_atomic_bits() {
    let build: Build<_> = |spec, layout| UnaryAtomic::new(spec, |spec| Base::new(spec, layout));
    assert_eq!(class(build, Semantics::Atomic, 3, &["102", "rr"]), Class::Atomic);
    assert_eq!(class(build, Semantics::Atomic, 3, &["3102", "rrr"]), Class::Atomic);
    assert_eq!(class(build, Semantics::Atomic, 2, &["102", "r", "r"]), Class::Atomic);
    let crowd = &["5172046310", "rrrrr", "rrrrr", "rrrrr"];
    assert_eq!(sampled_class(build, Semantics::Atomic, 7, crowd), Class::Atomic);

    assert_eq!(class(build, Semantics::Regular, 2, &["20", "rr"]), Class::Regular);
}

#[test]
fn timestamps_make_a_regular_register_atomic_for_one_reader_only() {
    let build: Build<_> = |spec, layout| Timestamped::new(spec, 3, |spec| Base::new(spec, layout));
    assert_eq!(class(build, Semantics::Regular, 2, &["212", "rrrr"]), Class::Atomic);
    assert_eq!(class(build, Semantics::Regular, 2, &["21", "r", "r"]), Class::Regular);
}

#[test]
fn the_reader_matrix_is_atomic_for_many_readers() {
    let build: Build<_> = |spec, layout| ReaderMatrix::new(spec, 9, |spec| Base::new(spec, layout));
    assert_eq!(class(build, Semantics::Atomic, 2, &["21", "rr", "r"]), Class::Atomic);
    assert_eq!(class(build, Semantics::Atomic, 2, &["2r1r", "rrr"]), Class::Atomic);
    let crowd = &["31r42r5", "rrrr", "rrrr", "rrrr", "rrrr"];
    assert_eq!(sampled_class(build, Semantics::Atomic, 5, crowd), Class::Atomic);

    assert_eq!(class(build, Semantics::Regular, 1, &["1", "rr"]), Class::Regular);
}

#[test]
fn the_multi_writer_register_is_atomic() {
    let build: Build<_> = |spec, layout| MultiWriter::new(spec, 9, |spec| Base::new(spec, layout));
    assert_eq!(class(build, Semantics::Atomic, 4, &["3r1r", "2r4r"]), Class::Atomic);
    assert_eq!(class(build, Semantics::Atomic, 2, &["2r", "1", "rr"]), Class::Atomic);
    let crowd = &["1r5r", "r26r", "3rr7", "r4r8"];
    assert_eq!(sampled_class(build, Semantics::Atomic, 8, crowd), Class::Atomic);

    assert_eq!(class(build, Semantics::Regular, 2, &["1", "2rr"]), Class::Regular);
}

const TWO_WRITERS: &[&str] = &["1r", "2r"];
const TWO_READERS: &[&str] = &["1", "r", "r"];
const CROWD: &[&str] = &["1r0r", "rr1rr", "rrrrrrrr"];

#[test]
fn the_tower_is_an_atomic_multi_writer_register_from_safe_bits() {
    let one_write: Build<_> = |spec, layout| Tower::new(spec, 1, layout);
    let two_writes: Build<_> = |spec, layout| Tower::new(spec, 2, layout);
    let three_writes: Build<_> = |spec, layout| Tower::new(spec, 3, layout);
    assert_eq!(class(one_write, Semantics::Safe, 1, TWO_READERS), Class::Atomic);
    assert_eq!(class(two_writes, Semantics::Safe, 2, TWO_WRITERS), Class::Atomic);
    assert_eq!(sampled_class(three_writes, Semantics::Safe, 1, CROWD), Class::Atomic);
}

#[test]
fn a_tower_with_a_storey_missing_is_caught() {
    let without_timestamps: Build<_> = |spec, layout| {
        let mut bit = |spec| RegularBit::new(spec, |spec| Base::new(spec, layout));
        let mut regular = |spec| UnaryRegular::new(spec, &mut bit);
        MultiWriter::new(spec, 1, |spec| ReaderMatrix::new(spec, 1, &mut regular))
    };
    assert_eq!(class(without_timestamps, Semantics::Safe, 1, &["1", "rr"]), Class::Regular);

    let without_the_matrix: Build<_> = |spec, layout| {
        let mut bit = |spec| RegularBit::new(spec, |spec| Base::new(spec, layout));
        let mut single_reader =
            |spec| Timestamped::new(spec, 3, |spec| UnaryRegular::new(spec, &mut bit));
        MultiWriter::new(spec, 3, |spec| Replicated::new(spec, &mut single_reader))
    };
    assert_eq!(class(without_the_matrix, Semantics::Safe, 1, TWO_READERS), Class::Regular);
    assert_eq!(sampled_class(without_the_matrix, Semantics::Safe, 1, CROWD), Class::Regular);
}

#[tokio::test]
async fn constructions_cost_what_they_say() {
    macro_rules! cost {
        ($construction:ident $(, $budget:expr)?) => {{
            let mut layout = alone(0, 5);
            let spec = Spec::new(layout.process(), 7).written_by(P0).unwrap();
            let base = |spec| Base::new(spec, &mut layout);
            let mut register = $construction::new(spec, $($budget,)? base).unwrap();
            register.write(7).await.unwrap();
            let write = steps_taken(&layout);
            assert_eq!(register.read().await.unwrap(), 7);
            (layout.used(), steps_taken(&layout), write)
        }};
    }
    // Registers, steps to read and steps to write, for 5 processes and 8 values.
    assert_eq!(cost!(Replicated), (5, 1, 5));
    assert_eq!(cost!(Binary), (3, 3, 3));
    assert_eq!(cost!(UnarySafe), (8, 8, 8));
    assert_eq!(cost!(UnaryRegular), (8, 8, 8));
    assert_eq!(cost!(UnaryAtomic), (8, 15, 8));
    assert_eq!(cost!(Timestamped, 1), (1, 1, 1));
    assert_eq!(cost!(ReaderMatrix, 1), (25, 9, 5));
    assert_eq!(cost!(MultiWriter, 1), (5, 5, 6));

    let mut layout = alone(0, 2);
    Tower::new(Spec::new(layout.process(), 2), 3, &mut layout).unwrap();
    assert_eq!(layout.used(), 2u64.pow(3) * 3 * 4u64.pow(3));
}
