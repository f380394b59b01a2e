//! The read-modify-write primitives, and consensus from them.

use dsm_algorithms::consensus::{CompareAndSwapConsensus, TestAndSetConsensus};
use dsm_algorithms::explore::{Run, Schedule, System};
use dsm_algorithms::{Error, Layout, ReadModifyWrite, Result};

use crate::{alone, every_run};

async fn follow_the_definitions<M: ReadModifyWrite>(layout: &mut Layout<M>) -> Result<()> {
    let bit = layout.variable::<bool>()?;
    assert!(!bit.test_and_set().await?);
    assert!(bit.test_and_set().await?);

    let word = layout.variable::<u64>()?;
    assert_eq!(word.swap(u64::MAX).await?, 0);
    assert_eq!(word.fetch_add(3).await?, u64::MAX);
    assert_eq!(word.compare_and_swap(1, 7).await?, 2);
    assert_eq!(word.compare_and_swap(2, 8).await?, 2);
    assert_eq!(word.read().await?, 8);

    let linked = layout.linked()?;
    let (_, stale) = linked.load_link().await?;
    linked.write(1).await?;
    linked.write(0).await?;
    let (restored, fresh) = linked.load_link().await?;
    assert_eq!(restored, 0);
    assert!(!linked.store_conditional(stale, 5).await?);
    assert!(linked.store_conditional(fresh, 6).await?);
    let (stored, link) = linked.load_link().await?;
    assert_eq!(stored, 6);
    assert!(matches!(layout.linked()?.store_conditional(link, 7).await, Err(Error::ForeignLink)));
    Ok(())
}

#[tokio::test]
async fn local_primitives_follow_their_definitions_and_are_counted() {
    let mut layout = alone(0, 1);
    follow_the_definitions(&mut layout).await.unwrap();
    let steps = layout.memory().take_steps();
    assert_eq!((steps.reads, steps.writes, steps.read_modify_writes), (1, 2, 11));
}

#[test]
fn simulated_primitives_follow_their_definitions_and_are_counted() {
    let system = System::new(1, |mut layout, recorder| async move {
        recorder.record(follow_the_definitions(&mut layout)).await
    });
    assert_eq!(system.run(&Schedule::Random { seed: 0 }).unwrap().operations[0].steps, 14);
}

fn results(run: &Run<u64>) -> Vec<u64> {
    let mut results: Vec<_> = run.operations.iter().map(|operation| operation.event).collect();
    results.sort_unstable();
    results
}

#[test]
fn fetch_add_gives_everyone_a_different_number() {
    let system = System::new(4, |mut layout, recorder| async move {
        recorder.record(layout.variable::<u64>()?.fetch_add(1)).await
    });
    assert!(every_run(&system).iter().all(|run| results(run) == [0, 1, 2, 3]));
}

#[test]
fn a_load_link_loop_loses_no_increment() {
    let system = System::new(3, |mut layout, recorder| async move {
        let counter = layout.linked()?;
        let increment = || async {
            let (count, link) = counter.load_link().await?;
            counter.store_conditional(link, count + 1).await
        };
        layout.spinner().until(increment).await?;
        recorder.record(async { Ok(counter.load_link().await?.0) }).await
    });
    assert!(every_run(&system).iter().all(|run| results(run)[2] == 3));
}

/// Each process proposes its id, so the decision must be the id of one that had begun.
fn reaches_consensus(run: &Run<u64>) -> bool {
    let winner = run.operations.iter().find(|op| op.process.index() as u64 == op.event);
    winner.is_some_and(|winner| {
        run.operations.iter().all(|op| op.event == winner.event && !op.precedes(winner))
    })
}

#[test]
fn two_reach_consensus_by_test_and_set() {
    let system = System::new(2, |mut layout, recorder| async move {
        let proposal = layout.process().id().index() as u64;
        recorder.record(TestAndSetConsensus::new(&mut layout)?.decide(proposal)).await
    });
    let runs = every_run(&system);
    assert!(runs.iter().all(reaches_consensus));
    assert!(runs.iter().flat_map(|run| &run.operations).all(|operation| operation.steps <= 3));
}

#[test]
fn any_number_reach_consensus_by_compare_and_swap() {
    for processes in 1..=5 {
        let system = System::new(processes, |mut layout, recorder| async move {
            let proposal = layout.process().id().index() as u64;
            recorder.record(CompareAndSwapConsensus::new(&mut layout)?.decide(proposal)).await
        });
        assert!(every_run(&system).iter().all(reaches_consensus));
    }
}

#[test]
fn a_read_and_then_a_write_is_no_consensus() {
    let system = System::new(2, |mut layout, recorder| async move {
        let proposal = layout.process().id().index() as u64;
        let decision = layout.variable::<Option<u64>>()?;
        let decide = async {
            let decided = decision.read().await?.unwrap_or(proposal);
            decision.write(Some(decided)).await?;
            Ok(decided)
        };
        recorder.record(decide).await
    });
    assert!(!every_run(&system).iter().all(reaches_consensus));
}
