//! The same code on real atomics, from threads and from tasks.

use std::sync::Barrier;

use dsm_algorithms::collect::{AdaptiveCollect, Collect};
use dsm_algorithms::mutex::{
    Bakery, BoundedWaitingLock, FastMutex, Lock, Peterson, SwapLock, TestAndSetLock, Tournament,
};
use dsm_algorithms::register::{Register, Spec, Tower};
use dsm_algorithms::snapshot::Snapshot;
use dsm_algorithms::{Layout, LocalMemory, Process, Result};

const ROUNDS: u64 = 50;

fn layouts(processes: usize) -> impl Iterator<Item = Layout<LocalMemory>> {
    let memory = LocalMemory::new(8192).unwrap();
    (0..processes).map(move |id| Layout::new(memory.clone(), Process::new(id, processes).unwrap()))
}

/// Runs each future on a thread of its own.
fn on_threads<T: Send>(
    futures: impl Iterator<Item = impl Future<Output = Result<T>> + Send>,
) -> Vec<T> {
    let futures: Vec<_> = futures.collect();
    let start = &Barrier::new(futures.len());
    std::thread::scope(|scope| {
        let spawn = |future| {
            scope.spawn(move || {
                let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
                start.wait();
                runtime.block_on(future)
            })
        };
        let threads: Vec<_> = futures.into_iter().map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap().unwrap()).collect()
    })
}

type Build<L> = fn(&mut Layout<LocalMemory>) -> Result<L>;

/// Returns the last count that this process wrote.
async fn count<L: Lock>(mut layout: Layout<LocalMemory>, build: Build<L>) -> Result<u64> {
    let (lock, counter) = (build(&mut layout)?, layout.variable::<u64>()?);
    let mut count = 0;
    for _ in 0..ROUNDS {
        lock.acquire().await?;
        count = counter.read().await? + 1;
        tokio::task::yield_now().await;
        counter.write(count).await?;
        lock.release().await?;
    }
    Ok(count)
}

#[tokio::test]
async fn every_lock_keeps_a_counter_exact() {
    async fn assert_exact<L: Lock + 'static>(processes: usize, build: Build<L>) {
        let total = Some(processes as u64 * ROUNDS);
        let counters = || layouts(processes).map(|layout| count(layout, build));
        assert_eq!(on_threads(counters()).into_iter().max(), total);

        // These tasks share one thread, so a spin that did not yield would never end.
        let counts = futures::future::try_join_all(counters().map(tokio::spawn)).await.unwrap();
        assert_eq!(counts.into_iter().map(Result::unwrap).max(), total);
    }
    assert_exact(3, TestAndSetLock::new).await;
    assert_exact(3, SwapLock::new).await;
    assert_exact(3, BoundedWaitingLock::new).await;
    assert_exact(2, Peterson::new).await;
    assert_exact(3, Tournament::new).await;
    assert_exact(3, Bakery::new).await;
    assert_exact(3, FastMutex::new).await;
}

#[test]
fn scans_of_rising_values_fall_into_one_order() {
    let scans = on_threads(layouts(3).map(|mut layout| async move {
        let mut snapshot = Snapshot::new(&mut layout)?;
        let mut scans = Vec::new();
        for value in 1..=500 {
            snapshot.update(value).await?;
            scans.push(snapshot.scan().await?);
        }
        Ok(scans)
    }));
    let mut scans = scans.concat();
    scans.sort();
    assert!(scans.windows(2).all(|pair| pair[0].iter().zip(&pair[1]).all(|(a, b)| a <= b)));
    assert_eq!(scans.last().unwrap(), &[500; 3]);
}

#[test]
fn the_last_collect_sees_every_store() {
    let views = on_threads(layouts(4).map(|mut layout| async move {
        let mut tree = AdaptiveCollect::tree(&mut layout)?;
        tree.store(layout.process().id().index() as u64).await?;
        tree.collect().await
    }));
    assert!(views.contains(&(0..4).map(Some).collect()));
}

#[test]
fn two_writers_of_a_tower_cannot_each_overwrite_the_other() {
    let seen = on_threads(layouts(2).map(|mut layout| async move {
        let mut tower = Tower::new(Spec::new(layout.process(), 2), 2, &mut layout)?;
        tower.write(layout.process().id().index() as u64 + 1).await?;
        tower.read().await
    }));
    assert!(matches!(seen[..], [1, 1] | [1, 2] | [2, 2]), "{seen:?}");
}
