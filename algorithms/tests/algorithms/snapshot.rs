//! Snapshots are linearizable, and wait-free within their bound.

use std::collections::HashSet;

use dsm_algorithms::Result;
use dsm_algorithms::explore::{Operation, Run, Schedule, System};
use dsm_algorithms::snapshot::Snapshot;

use crate::{P0, P1, every_run, random_runs};

#[derive(Debug)]
enum Event {
    Update(u64),
    Scan(Vec<u64>),
}

/// `scripts` has a word for each process: a digit updates to itself, and `s` scans.
fn scripted<'a>(scripts: &'a [&str]) -> System<'a, Event> {
    System::new(scripts.len(), move |mut layout, recorder| async move {
        let mut snapshot = Snapshot::new(&mut layout)?;
        for letter in scripts[layout.process().id().index()].chars() {
            let operation = async {
                match letter.to_digit(10).map(u64::from) {
                    Some(value) => snapshot.update(value).await.map(|()| Event::Update(value)),
                    None => snapshot.scan().await.map(Event::Scan),
                }
            };
            recorder.record(operation).await?;
        }
        Ok(())
    })
}

/// Searches for an order of the operations that respects precedence and explains every scan.
fn is_linearizable(run: &Run<Event>, processes: usize) -> bool {
    let of = |id| run.operations.iter().filter(|op| op.process.index() == id).collect();
    let queues: Vec<Vec<&Operation<Event>>> = (0..processes).map(of).collect();

    // How many operations each process has had placed, and the values that they leave.
    let mut stack = vec![(vec![0; processes], vec![0; processes])];
    let mut seen = HashSet::new();
    while let Some((placed, values)) = stack.pop() {
        let heads: Vec<_> =
            queues.iter().zip(&placed).filter_map(|(queue, &at)| queue.get(at)).collect();
        if heads.is_empty() {
            return true;
        }
        for next in heads.iter().filter(|next| !heads.iter().any(|other| other.precedes(next))) {
            let (mut placed, mut values) = (placed.clone(), values.clone());
            placed[next.process.index()] += 1;
            match &next.event {
                Event::Update(value) => values[next.process.index()] = *value,
                Event::Scan(view) if *view != values => continue,
                Event::Scan(_) => {}
            }
            if seen.insert(placed.clone()) {
                stack.push((placed, values));
            }
        }
    }
    false
}

fn longest_scan(run: &Run<Event>) -> u64 {
    let scans = run.operations.iter().filter(|op| matches!(op.event, Event::Scan(_)));
    scans.map(|scan| scan.steps).max().unwrap()
}

fn assert_correct(run: &Run<Event>, n: usize) {
    assert!(is_linearizable(run, n), "{:#?}", run.operations);
    assert!(longest_scan(run) <= 2 * (n * n) as u64);
}

#[test]
fn snapshots_are_linearizable_in_every_interleaving() {
    for scripts in [&["1012", "ss"][..], &["12s", "34s"], &["12", "3", "s"]] {
        every_run(&scripted(scripts)).iter().for_each(|run| assert_correct(run, scripts.len()));
    }
}

#[test]
fn snapshots_are_linearizable_under_random_schedules() {
    let scripts = ["12s34s", "s5656s", "7s0s7s", "123456", "ssssss"];
    random_runs(&scripted(&scripts), 300).for_each(|run| assert_correct(&run, scripts.len()));
}

#[test]
fn a_hostile_scheduler_drives_a_scan_to_its_bound_and_no_further() {
    let updates = "1234567890".repeat(3);
    for n in [2, 4, 8] {
        let mut scripts = vec![updates.as_str(); n];
        scripts[0] = "s";
        let system = scripted(&scripts);
        let longest = (1..=2 * n as u32).map(|moves| {
            let run = system.run(&Schedule::Hostile { victim: P0, moves }).unwrap();
            assert_correct(&run, n);
            longest_scan(&run)
        });
        assert_eq!(longest.max(), Some(2 * (n * n) as u64));
    }
}

#[test]
fn a_single_collect_is_not_a_snapshot() {
    let system = System::new(3, |mut layout, recorder| async move {
        let (process, values) = (layout.process(), layout.array::<u64>()?);
        let operation = async {
            if process.id().index() < 2 {
                return values.mine().write(1).await.map(|()| Event::Update(1));
            }
            Ok(Event::Scan(vec![values.of(P0)?.read().await?, values.of(P1)?.read().await?, 0]))
        };
        recorder.record(operation).await
    });
    assert!(!every_run(&system).iter().all(|run| is_linearizable(run, 3)));
}

#[test]
fn without_borrowing_a_hostile_scheduler_keeps_a_scan_going() {
    let system = System::new(2, |mut layout, recorder| async move {
        let theirs = layout.variable::<u64>()?;
        if layout.process().id() == P1 {
            for value in 1..=100 {
                recorder
                    .record(async { theirs.write(value).await.map(|()| Event::Update(value)) })
                    .await?;
            }
            return Ok(());
        }
        let double_collect = || async { Result::Ok(theirs.read().await? == theirs.read().await?) };
        let scan = async {
            layout.spinner().until(double_collect).await?;
            Ok(Event::Scan(Vec::new()))
        };
        recorder.record(scan).await
    });
    assert!(longest_scan(&system.run(&Schedule::Hostile { victim: P0, moves: 1 }).unwrap()) > 100);
}
