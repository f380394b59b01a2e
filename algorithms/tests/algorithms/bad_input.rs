//! An id, a value or a size out of range is an error, and so is a memory that fails.

use std::error::Error as _;
use std::io;

use dsm_algorithms::collect::{AdaptiveCollect, Collect, SimpleCollect};
use dsm_algorithms::consensus::{CompareAndSwapConsensus, TestAndSetConsensus};
use dsm_algorithms::explore::{LockSystem, Schedule};
use dsm_algorithms::mutex::{Bakery, Lock, Peterson, TestAndSetLock};
use dsm_algorithms::register::{
    Base, Binary, MultiWriter, ReaderMatrix, Register, RegularBit, Replicated, Spec, Timestamped,
    Tower, UnaryAtomic, UnaryRegular, UnarySafe,
};
use dsm_algorithms::snapshot::Snapshot;
use dsm_algorithms::{Error, Layout, LocalMemory, Location, Memory, Process, ProcessId, Result};

use crate::{P0, P1, alone, steps_taken};

macro_rules! assert_fails {
    ($result:expr, $variant:ident) => {
        let error = $result.err();
        assert!(matches!(error, Some(Error::$variant { .. })), "{error:?}");
    };
}

#[tokio::test]
async fn a_process_id_out_of_range_is_an_error() {
    let message = Process::new(3, 3).unwrap_err().to_string();
    assert_eq!(message, "there is no process 3 among 3; ids count from 0");

    for stranger in [2, usize::MAX].map(ProcessId::new) {
        let mut layout = alone(0, 2);
        let spec = Spec::new(layout.process(), 1);
        assert_fails!(Process::new(stranger.index(), 2), NoSuchProcess);
        assert_fails!(spec.written_by(stranger), NoSuchProcess);
        assert_fails!(spec.read_by(stranger), NoSuchProcess);
        assert_fails!(layout.array::<bool>().unwrap().of(stranger), NoSuchProcess);
        assert_fails!(layout.variable().unwrap().write(Some(stranger)).await, ValueOutOfRange);
        let schedule = Schedule::Hostile { victim: stranger, moves: 1 };
        assert_fails!(LockSystem::bounded(2, 1, Bakery::new).run(&schedule), NoSuchProcess);
    }
}

#[test]
fn a_number_of_processes_out_of_range_is_an_error() {
    for count in [0, 1025, usize::MAX] {
        assert_fails!(Process::new(0, count), SizeOutOfRange);
        let system = LockSystem::bounded(count, 1, Bakery::new);
        assert_fails!(system.check(), SizeOutOfRange);
        assert_fails!(system.run(&Schedule::Random { seed: 0 }), SizeOutOfRange);
    }
    assert_fails!(Peterson::new(&mut alone(2, 3)), SizeOutOfRange);
    assert_fails!(TestAndSetConsensus::new(&mut alone(2, 3)), SizeOutOfRange);
    assert_fails!(AdaptiveCollect::tree(&mut alone(0, 61)), SizeOutOfRange);
}

#[tokio::test]
async fn a_value_out_of_range_is_refused_before_any_step() {
    let layout = &mut alone(0, 2);
    assert_fails!(SimpleCollect::new(layout).unwrap().store(u64::MAX).await, ValueOutOfRange);
    assert_fails!(AdaptiveCollect::tree(layout).unwrap().store(u64::MAX).await, ValueOutOfRange);
    assert_fails!(
        TestAndSetConsensus::new(layout).unwrap().decide(u64::MAX).await,
        ValueOutOfRange
    );
    assert_fails!(
        CompareAndSwapConsensus::new(layout).unwrap().decide(u64::MAX).await,
        ValueOutOfRange
    );
    assert_eq!(steps_taken(layout), 0);
}

#[tokio::test]
async fn every_register_refuses_what_its_spec_forbids() {
    macro_rules! refuses {
        (|$spec:ident, $layout:ident| $build:expr) => {
            for id in [0, 1] {
                let $layout = &mut alone(id, 2);
                let $spec =
                    Spec::new($layout.process(), 1).written_by(P0).unwrap().read_by(P1).unwrap();
                let mut register = $build.unwrap();
                if id == 0 {
                    assert_fails!(register.write(2).await, ValueOutOfRange);
                    assert_fails!(register.write(u64::MAX).await, ValueOutOfRange);
                    assert_fails!(register.read().await, NotTheReader);
                } else {
                    assert_fails!(register.write(0).await, NotTheWriter);
                }
                assert_eq!(steps_taken($layout), 0);
            }
        };
    }
    refuses!(|spec, layout| Base::new(spec, layout));
    refuses!(|spec, layout| Replicated::new(spec, |spec| Base::new(spec, layout)));
    refuses!(|spec, layout| Binary::new(spec, |spec| Base::new(spec, layout)));
    refuses!(|spec, layout| RegularBit::new(spec, |spec| Base::new(spec, layout)));
    refuses!(|spec, layout| UnarySafe::new(spec, |spec| Base::new(spec, layout)));
    refuses!(|spec, layout| UnaryRegular::new(spec, |spec| Base::new(spec, layout)));
    refuses!(|spec, layout| UnaryAtomic::new(spec, |spec| Base::new(spec, layout)));
    refuses!(|spec, layout| Timestamped::new(spec, 1, |spec| Base::new(spec, layout)));
    refuses!(|spec, layout| ReaderMatrix::new(spec, 1, |spec| Base::new(spec, layout)));
    refuses!(|spec, layout| MultiWriter::new(spec, 1, |spec| Base::new(spec, layout)));
    refuses!(|spec, layout| Tower::new(spec, 1, layout));
}

#[test]
fn an_object_that_cannot_be_built_is_an_error() {
    let layout = &mut alone(0, 2);
    let shared = Spec::new(layout.process(), 3);
    let small = shared.written_by(P0).unwrap();
    let huge = Spec::new(layout.process(), u64::MAX).written_by(P0).unwrap();

    let mut base = |spec| Base::new(spec, layout);
    assert_fails!(Binary::new(shared, &mut base), WriterNotNamed);
    assert_fails!(RegularBit::new(small, &mut base), SizeOutOfRange);
    assert_fails!(UnaryRegular::new(huge, &mut base), SizeOutOfRange);
    assert_fails!(Timestamped::new(huge, 1, &mut base), SizeOutOfRange);
    for budget in [0, u64::MAX] {
        assert_fails!(
            MultiWriter::new(shared, budget, |spec| Base::new(spec, layout)),
            SizeOutOfRange
        );
        assert_fails!(Tower::new(shared, budget, layout), SizeOutOfRange);
    }
    for levels in [0, 61, u32::MAX] {
        assert_fails!(AdaptiveCollect::randomized_tree(layout, levels, 0), SizeOutOfRange);
    }
    assert_fails!(AdaptiveCollect::tree(&mut alone(0, 60)), MemoryTooSmall);
    assert_fails!(LocalMemory::new(u64::MAX), SizeOutOfRange);
}

#[tokio::test]
async fn a_tower_refuses_writes_past_its_budget_and_can_still_be_read() {
    let mut layout = alone(0, 2);
    let mut tower = Tower::new(Spec::new(layout.process(), 2), 2, &mut layout).unwrap();
    tower.write(1).await.unwrap();
    tower.write(2).await.unwrap();
    assert_fails!(tower.write(0).await, BudgetSpent);
    for _ in 0..10 {
        assert_eq!(tower.read().await.unwrap(), 2);
    }
}

#[test]
fn a_replay_from_another_system_is_an_error() {
    let run = LockSystem::bounded(3, 1, Bakery::new).run(&Schedule::Random { seed: 0 }).unwrap();
    let other = LockSystem::bounded(2, 1, TestAndSetLock::new);
    assert_fails!(other.run(&Schedule::Replay(run.steps)), Unexplorable);
}

/// One-word registers with no read-modify-write, which read as garbage and cannot be written.
struct Faulty;

impl Memory for Faulty {
    fn capacity(&self) -> u64 {
        64
    }

    fn width(&self) -> usize {
        1
    }

    async fn read(&self, at: Location, words: &mut [u64]) -> Result<()> {
        words.fill(if at.index() < 3 { 0 } else { u64::MAX });
        Ok(())
    }

    async fn write(&self, _: Location, _: &[u64]) -> Result<()> {
        Err(Error::memory(io::Error::from(io::ErrorKind::TimedOut)))
    }
}

#[tokio::test]
async fn a_faulty_memory_gives_errors() {
    let layout = &mut Layout::new(Faulty, Process::new(0, 2).unwrap());
    assert_fails!(AdaptiveCollect::tree(layout).unwrap().collect().await, NoSuchProcess);
    assert_fails!(Snapshot::new(layout), RegistersTooNarrow);
    let bit = Spec::new(layout.process(), 1);
    assert_fails!(Base::new(bit, layout).unwrap().read().await, ValueOutOfRange);

    let error = Bakery::new(layout).unwrap().acquire().await.unwrap_err();
    let cause = error.source().unwrap().downcast_ref::<io::Error>().unwrap();
    assert_eq!(cause.kind(), io::ErrorKind::TimedOut);
}
