//! Each lock keeps the promises that it makes, and no more.

use dsm_algorithms::explore::{LockReport, LockSystem, Run, Schedule, Semantics, Simulated};
use dsm_algorithms::mutex::{
    Bakery, BoundedWaitingLock, FastMutex, Lock, Peterson, SwapLock, TestAndSetLock, Tournament,
};
use dsm_algorithms::{Counted, Layout, LocalMemory, ProcessId, Result};

use crate::{P0, alone, steps_taken};

/// Checks what every lock promises, and returns the report for the rest.
fn correct(system: LockSystem<'_>) -> LockReport {
    let report = system.check().unwrap();
    println!("{} states, overtaken at most {:?}", report.states, report.most_overtaken);
    assert_eq!(report.collision, None);
    assert_eq!(report.deadlock, None);
    assert_eq!(report.stuck_exit, None);
    report
}

fn assert_unfair(system: LockSystem<'_>) {
    let report = correct(system);
    assert!(report.lockout.is_some());
    assert_eq!(report.most_overtaken, None);
}

fn assert_no_lockout(system: LockSystem<'_>, most_overtaken: Option<usize>) {
    let report = correct(system);
    assert_eq!(report.lockout, None);
    assert_eq!(report.most_overtaken, most_overtaken);
}

pub fn excludes(run: &Run<()>) -> bool {
    run.operations.windows(2).all(|pair| pair[0].precedes(&pair[1]))
}

#[test]
fn test_and_set_and_swap_exclude_but_are_unfair() {
    for processes in 2..=4 {
        assert_unfair(LockSystem::endless(processes, TestAndSetLock::new));
        assert_unfair(LockSystem::endless(processes, SwapLock::new));
    }
}

#[test]
fn test_and_set_starves_a_process_that_keeps_trying() {
    let system = LockSystem::endless(2, TestAndSetLock::new);
    let lasso = system.check().unwrap().lockout.unwrap();
    lasso.cycle.iter().for_each(|step| println!("{step}"));

    let mut steps = lasso.prefix;
    steps.extend(std::iter::repeat_n(lasso.cycle, 100).flatten());
    let run = system.run(&Schedule::Replay(steps)).unwrap();

    assert!(run.operations.len() >= 100);
    assert!(run.operations.iter().all(|section| section.process != P0));
    assert!(run.steps.iter().filter(|step| step.process() == P0).count() >= 100);
}

#[test]
fn bounded_waiting_lets_each_rival_pass_once() {
    for processes in 2..=4 {
        let system = LockSystem::endless(processes, BoundedWaitingLock::new);
        assert_no_lockout(system, Some(processes - 1));
    }
}

#[test]
fn peterson_lets_the_rival_pass_once() {
    assert_no_lockout(LockSystem::endless(2, Peterson::new), Some(1));
}

#[test]
fn tournament_has_no_lockout_and_no_bound_on_waiting() {
    for processes in 3..=4 {
        assert_no_lockout(LockSystem::endless(processes, Tournament::new), None);
    }
}

#[test]
fn bakery_lets_each_rival_pass_once() {
    assert_no_lockout(LockSystem::bounded(2, 4, Bakery::new), Some(1));
    assert_no_lockout(LockSystem::bounded(3, 2, Bakery::new), Some(2));
}

#[test]
fn bakery_needs_only_regular_registers() {
    let system = LockSystem::bounded(2, 3, Bakery::new).registers(Semantics::Regular);
    assert_no_lockout(system, Some(1));
}

#[test]
fn fast_mutex_excludes_but_is_unfair() {
    for processes in 2..=3 {
        assert_unfair(LockSystem::endless(processes, FastMutex::new));
    }
}

#[test]
fn every_lock_serves_seven_processes_under_random_and_hostile_schedules() {
    fn serves<L: Lock>(build: fn(&mut Layout<Simulated>) -> Result<L>) {
        let system = LockSystem::bounded(7, 3, build);
        let random = (0..20).map(|seed| Schedule::Random { seed });
        let hostile = (0..7).map(|id| Schedule::Hostile { victim: ProcessId::new(id), moves: 2 });
        for schedule in random.chain(hostile) {
            let run = system.run(&schedule).unwrap();
            assert_eq!(run.operations.len(), 21, "{schedule:?}");
            assert!(excludes(&run), "{schedule:?}");
        }
    }
    serves(TestAndSetLock::new);
    serves(SwapLock::new);
    serves(BoundedWaitingLock::new);
    serves(Tournament::new);
    serves(Bakery::new);
    serves(FastMutex::new);
}

#[tokio::test]
async fn a_passage_without_contention_costs_what_the_table_says() {
    type Build<L> = fn(&mut Layout<Counted<LocalMemory>>) -> Result<L>;
    async fn cost<L: Lock>(processes: u64, build: Build<L>) -> u64 {
        let mut layout = alone(0, processes as usize);
        let lock = build(&mut layout).unwrap();
        lock.acquire().await.unwrap();
        lock.release().await.unwrap();
        steps_taken(&layout)
    }
    assert_eq!(cost(2, Peterson::new).await, 5);
    for (n, levels) in [(1, 0), (2, 1), (5, 3), (32, 5)] {
        assert_eq!(cost(n, TestAndSetLock::new).await, 2);
        assert_eq!(cost(n, SwapLock::new).await, 2);
        assert_eq!(cost(n, BoundedWaitingLock::new).await, n + 4);
        assert_eq!(cost(n, Tournament::new).await, 5 * levels);
        assert_eq!(cost(n, Bakery::new).await, 3 * n + 1);
        assert_eq!(cost(n, FastMutex::new).await, 7);
    }
}
