//! The explorer itself: it misses nothing, repeats itself, and refuses what it cannot judge.

use std::cell::Cell;
use std::collections::BTreeSet;

use dsm_algorithms::Error;
use dsm_algorithms::explore::{LockSystem, Run, Schedule, Semantics, System};
use dsm_algorithms::mutex::Bakery;
use dsm_algorithms::register::{Base, Register, Spec};
use dsm_algorithms::snapshot::Snapshot;

use crate::{P0, every_run, random_runs};

/// Each process twice reads a counter and writes it back one higher.
fn racing_increments() -> System<'static, u64> {
    System::new(2, |mut layout, recorder| async move {
        let counter = layout.variable::<u64>()?;
        for _ in 0..2 {
            let increment = async {
                let count = counter.read().await?;
                counter.write(count + 1).await?;
                Ok(count)
            };
            recorder.record(increment).await?;
        }
        Ok(())
    })
}

/// For each operation, in order of process: what it read, and how many ended before it began.
type Outcome = Vec<(u64, usize)>;

fn outcome(run: &Run<u64>) -> Outcome {
    let mut operations = run.operations.clone();
    operations.sort_by_key(|operation| operation.process);
    let preceding = |later| operations.iter().filter(|earlier| earlier.precedes(later)).count();
    operations.iter().map(|operation| (operation.event, preceding(operation))).collect()
}

/// The same program, simulated by hand: bit i of `schedule` names the process of step i.
fn outcome_by_hand(schedule: u8) -> Outcome {
    let (mut counter, mut completed, mut taken) = (0, 0, [0; 2]);
    let mut outcome = vec![(0, 0); 4];
    for process in (0..8).map(|step| usize::from((schedule >> step) & 1)) {
        let operation = &mut outcome[2 * process + taken[process] / 2];
        if taken[process] % 2 == 0 {
            *operation = (counter, completed);
        } else {
            counter = operation.0 + 1;
            completed += 1;
        }
        taken[process] += 1;
    }
    outcome
}

#[test]
fn exploring_finds_exactly_the_outcomes_of_all_70_interleavings() {
    let schedules = (0..=u8::MAX).filter(|schedule| schedule.count_ones() == 4);
    let expected: BTreeSet<_> = schedules.map(outcome_by_hand).collect();
    let system = racing_increments();
    assert_eq!(every_run(&system).iter().map(outcome).collect::<BTreeSet<_>>(), expected);
    assert_eq!(
        random_runs(&system, 5000).map(|run| outcome(&run)).collect::<BTreeSet<_>>(),
        expected
    );
}

#[test]
fn an_overlapped_read_returns_each_value_that_the_definition_allows() {
    let overlapped_reads = |semantics| {
        let system = System::new(2, |mut layout, recorder| async move {
            let mut register = Base::new(Spec::new(layout.process(), 4), &mut layout)?;
            if layout.process().id() == P0 {
                return recorder.record(async { register.write(2).await.map(|()| None) }).await;
            }
            recorder.record(async { register.read().await.map(Some) }).await
        });
        let runs = every_run(&system.registers(semantics));
        let overlapping = runs.iter().filter(|run| !run.operations[0].precedes(&run.operations[1]));
        overlapping.filter_map(|run| run.operations[1].event).collect::<BTreeSet<_>>()
    };
    assert_eq!(overlapped_reads(Semantics::Safe), [0, 1, 2, 3, 4].into());
    assert_eq!(overlapped_reads(Semantics::Regular), [0, 2].into());
    assert_eq!(overlapped_reads(Semantics::Atomic), [].into());
}

#[test]
fn a_seed_and_a_replay_each_give_the_same_run_again() {
    let system = racing_increments().registers(Semantics::Regular);
    for (first, second) in random_runs(&system, 20).zip(random_runs(&system, 20)) {
        assert_eq!(first.steps, second.steps);
        assert_eq!(
            system.run(&Schedule::Replay(first.steps)).unwrap().operations,
            first.operations
        );
    }
}

#[test]
fn waiting_for_another_process_is_not_wait_free() {
    let system = System::<()>::new(2, |mut layout, _| async move {
        let flag = layout.variable()?;
        if layout.process().id() == P0 { flag.write(true).await } else { flag.wait_for(true).await }
    });
    let exploration = system.explore().unwrap();
    assert!(!exploration.is_wait_free());
    assert_eq!(exploration.runs().count(), 1);
}

#[test]
fn a_loop_that_takes_no_step_is_a_cycle_and_not_a_hang() {
    let system = System::<()>::new(1, |layout, _| async move {
        layout.spinner().until(|| async { Ok(false) }).await
    });
    assert_eq!(system.explore().unwrap().runs().count(), 0);
    let endless = system.limit(100).run(&Schedule::Random { seed: 0 });
    assert!(matches!(endless, Err(Error::LimitReached { .. })));
}

#[test]
fn too_many_states_is_an_error_and_not_a_verdict() {
    let tickets_grow = LockSystem::endless(2, Bakery::new).limit(5000);
    assert!(matches!(tickets_grow.check(), Err(Error::LimitReached { limit: 5000, .. })));
    let any_of_64_bits = racing_increments().registers(Semantics::Safe);
    assert!(matches!(any_of_64_bits.explore(), Err(Error::LimitReached { .. })));
}

#[test]
fn programs_that_break_the_rules_are_refused() {
    let refusal = |system: System<'_, ()>| match system.explore() {
        Err(Error::Unexplorable { reason, .. }) => reason,
        other => panic!("{other:?}"),
    };

    let foreign = System::new(1, |_, _| std::future::pending());
    assert!(refusal(foreign).contains("other than its memory"));

    let parallel = System::new(1, |mut layout, _| async move {
        let flag = layout.variable::<bool>()?;
        futures::try_join!(flag.read(), flag.read()).map(drop)
    });
    assert!(refusal(parallel).contains("two accesses at once"));

    let starts = &Cell::new(0);
    let changing = System::new(1, |mut layout, _| async move {
        layout.variable::<u64>()?.write(starts.replace(starts.get() + 1)).await
    });
    assert!(refusal(changing).contains("two ways"));

    let nested = System::new(1, |_, recorder| async move {
        recorder.record(recorder.record(async { Ok(()) })).await
    });
    assert!(refusal(nested).contains("recorded inside"));

    let bare_loop = System::new(1, |mut layout, _| async move {
        let flag = layout.variable::<bool>()?;
        while !flag.read().await? {}
        Ok(())
    });
    assert!(refusal(bare_loop).contains("Spinner"));

    let wide =
        System::new(2, |mut layout, _| async move { Snapshot::new(&mut layout)?.update(1).await });
    assert!(refusal(wide.registers(Semantics::Safe)).contains("wide"));
}
