//! Splitters, and store and collect.

use dsm_algorithms::collect::{AdaptiveCollect, Collect, Direction, SimpleCollect, Splitter};
use dsm_algorithms::explore::{Operation, Run, Schedule, Semantics, Simulated, System};
use dsm_algorithms::{Layout, Result};

use crate::{P0, alone, every_run, random_runs, steps_taken};

fn count(run: &Run<Direction>, direction: Direction) -> usize {
    run.operations.iter().filter(|operation| operation.event == direction).count()
}

fn splits(run: &Run<Direction>) -> bool {
    let k = run.operations.len();
    count(run, Direction::Stop) <= 1
        && count(run, Direction::Left) < k
        && count(run, Direction::Right) < k
}

fn splitter(k: usize) -> System<'static, Direction> {
    System::new(k, |mut layout, recorder| async move {
        recorder.record(Splitter::new(&mut layout)?.enter()).await
    })
}

fn randomized_splitter(k: usize, seed: u64) -> System<'static, Direction> {
    System::new(k, move |mut layout, recorder| async move {
        recorder.record(Splitter::randomized(&mut layout, seed)?.enter()).await
    })
}

#[test]
fn at_most_one_stops_and_not_all_go_one_way() {
    for k in 1..=4 {
        let runs = every_run(&splitter(k));
        assert!(runs.iter().all(splits));
        assert_eq!(runs.iter().any(|run| count(run, Direction::Stop) == 0), k > 1);
    }
    for k in 5..=32 {
        assert!(random_runs(&splitter(k), 30).all(|run| splits(&run)));
    }
}

#[test]
fn a_splitter_that_looks_before_it_signs_in_lets_two_stop() {
    let system = System::new(2, |mut layout, recorder| async move {
        let me = Some(layout.process().id());
        let (arrived, shut) = (layout.variable()?, layout.variable()?);
        let enter = async {
            if shut.read().await? {
                return Ok(Direction::Right);
            }
            arrived.write(me).await?;
            shut.write(true).await?;
            Ok(if arrived.read().await? == me { Direction::Stop } else { Direction::Left })
        };
        recorder.record(enter).await
    });
    assert!(!every_run(&system).iter().all(splits));
}

#[test]
fn a_randomized_splitter_stops_at_most_one_and_halves_the_rest() {
    let (mut left, mut right) = (0, 0);
    for seed in 0..16 {
        assert_eq!(count(&every_run(&randomized_splitter(1, seed))[0], Direction::Stop), 1);
        let runs = every_run(&randomized_splitter(3, seed));
        assert!(runs.iter().all(|run| count(run, Direction::Stop) <= 1));

        let crowd = randomized_splitter(32, seed).run(&Schedule::Random { seed }).unwrap();
        left += count(&crowd, Direction::Left);
        right += count(&crowd, Direction::Right);
    }
    assert!(left.abs_diff(right) < (left + right) / 5, "{left} left, {right} right");
}

#[derive(Debug)]
enum Event {
    /// Each process stores 0, 1, 2 and so on.
    Store(u64),
    Collect(Vec<Option<u64>>),
}

/// `scripts` has a word for each process: `s` stores and `c` collects.
fn storing<'a, C: Collect + 'a>(
    scripts: &'a [&str],
    build: impl Fn(&mut Layout<Simulated>) -> Result<C> + Copy + 'a,
) -> System<'a, Event> {
    System::new(scripts.len(), move |mut layout, recorder| async move {
        let mut object = build(&mut layout)?;
        let mut stored = 0;
        for letter in scripts[layout.process().id().index()].chars() {
            if letter == 's' {
                let store = async { object.store(stored).await.map(|()| Event::Store(stored)) };
                recorder.record(store).await?;
                stored += 1;
            } else {
                recorder.record(async { object.collect().await.map(Event::Collect) }).await?;
            }
        }
        Ok(())
    })
}

fn is_valid(run: &Run<Event>) -> bool {
    let allows = |collect: &Operation<Event>, process: usize, seen: Option<u64>| {
        let stores = || {
            let own = run.operations.iter().filter(move |op| op.process.index() == process);
            own.filter_map(|op| {
                if let Event::Store(value) = op.event { Some((op, value)) } else { None }
            })
        };
        let from_the_future = seen.is_some()
            && !stores().any(|(store, value)| seen == Some(value) && !collect.precedes(store));
        let stale = stores().any(|(store, value)| store.precedes(collect) && seen < Some(value));
        !from_the_future && !stale
    };
    run.operations.iter().all(|operation| match &operation.event {
        Event::Store(_) => true,
        Event::Collect(view) => {
            view.iter().enumerate().all(|(id, &seen)| allows(operation, id, seen))
        }
    })
}

fn assert_valid<C: Collect>(build: impl Fn(&mut Layout<Simulated>) -> Result<C> + Copy) {
    for scripts in [&["ssc", "sc"][..], &["s", "s", "c"]] {
        assert!(every_run(&storing(scripts, build)).iter().all(is_valid));
    }
    assert!(random_runs(&storing(&["scsc"; 8], build), 40).all(|run| is_valid(&run)));
}

#[test]
fn the_simple_collect_is_valid_even_on_regular_registers() {
    assert_valid(SimpleCollect::new);
    let system = storing(&["ssc", "sc"], SimpleCollect::new).registers(Semantics::Regular);
    assert!(every_run(&system).iter().all(is_valid));
}

#[test]
fn the_tree_is_valid() {
    assert_valid(AdaptiveCollect::tree);
}

#[test]
fn the_matrix_is_valid() {
    assert_valid(AdaptiveCollect::matrix);
}

#[test]
fn the_randomized_tree_is_valid_whether_or_not_it_overflows() {
    for (levels, seed) in [(1, 0), (2, 1), (3, 2)] {
        assert_valid(move |layout| AdaptiveCollect::randomized_tree(layout, levels, seed));
    }
}

#[test]
fn a_collect_that_misses_a_store_or_invents_one_is_caught() {
    struct Skewed(SimpleCollect<Simulated>, fn(u64) -> Option<u64>);
    impl Collect for Skewed {
        async fn store(&mut self, value: u64) -> Result<()> {
            self.0.store(value).await
        }
        async fn collect(&self) -> Result<Vec<Option<u64>>> {
            Ok(self.0.collect().await?.into_iter().map(|seen| seen.and_then(self.1)).collect())
        }
    }
    for skew in [|_| None, |_| Some(0), |_| Some(1)] {
        let system =
            storing(&["ss", "c"], move |layout| Ok(Skewed(SimpleCollect::new(layout)?, skew)));
        assert!(!every_run(&system).iter().all(is_valid));
    }
}

/// The most that any operation took, over several schedules.
#[derive(Debug, Default)]
struct Worst {
    marked: u64,
    first_store: u64,
    collect: u64,
    overflowed: bool,
}

enum Probe {
    FirstStore,
    Collect,
    Network { marked: usize, overflowed: bool },
}

/// k of 32 processes store. Whoever finishes last collects, and looks the network over.
fn measure(
    k: u64,
    build: impl Fn(&mut Layout<Simulated>) -> Result<AdaptiveCollect<Simulated>> + Copy,
) -> Worst {
    let system = System::new(32, move |mut layout, recorder| async move {
        let finished = layout.variable::<u64>()?;
        let mut object = build(&mut layout)?;
        if layout.process().id().index() as u64 >= k {
            return Ok(());
        }
        recorder.record(async { object.store(7).await.map(|()| Probe::FirstStore) }).await?;
        if finished.fetch_add(1).await? + 1 < k {
            return Ok(());
        }
        let collect = async {
            assert_eq!(object.collect().await?.iter().flatten().count() as u64, k);
            Ok(Probe::Collect)
        };
        recorder.record(collect).await?;
        let inspect = async {
            let (marked, overflowed) =
                (object.marked_nodes().await?, object.has_overflowed().await?);
            Ok(Probe::Network { marked, overflowed })
        };
        recorder.record(inspect).await
    });

    let one_by_one = system.run(&Schedule::Hostile { victim: P0, moves: 0 }).unwrap();
    let mut worst = Worst::default();
    for operation in random_runs(&system, 24).chain([one_by_one]).flat_map(|run| run.operations) {
        match operation.event {
            Probe::FirstStore => worst.first_store = worst.first_store.max(operation.steps),
            Probe::Collect => worst.collect = worst.collect.max(operation.steps),
            Probe::Network { marked, overflowed } => {
                worst.marked = worst.marked.max(marked as u64);
                worst.overflowed |= overflowed;
            }
        }
    }
    println!("k = {k}: {worst:?}");
    worst
}

fn assert_adaptive(k: u64, worst: &Worst, most_marked: u64) {
    assert!((k..=most_marked).contains(&worst.marked));
    assert!(worst.first_store <= 5 * k + 2);
    assert!(worst.collect <= 3 * worst.marked + k + 2);
    assert!(!worst.overflowed);
}

#[test]
fn the_tree_marks_at_most_2k_minus_1_nodes() {
    for k in 1..=32 {
        assert_adaptive(k, &measure(k, AdaptiveCollect::tree), 2 * k - 1);
    }
}

#[test]
fn the_matrix_marks_at_most_k_squared_nodes() {
    for k in 1..=32 {
        assert_adaptive(k, &measure(k, AdaptiveCollect::matrix), k * (k + 1) / 2);
    }
}

#[test]
fn the_randomized_tree_needs_few_levels_and_falls_back_when_it_has_too_few() {
    let roomy = measure(32, |layout| AdaptiveCollect::randomized_tree(layout, 15, 1));
    assert!(!roomy.overflowed && roomy.marked <= 3 * 32);

    let cramped = measure(32, |layout| AdaptiveCollect::randomized_tree(layout, 3, 1));
    assert!(cramped.overflowed);
    assert_eq!(cramped.collect, 32 + 1);
}

#[tokio::test]
async fn a_process_that_is_alone_pays_nothing_for_the_others() {
    let mut layout = alone(3, 40);
    let mut matrix = AdaptiveCollect::matrix(&mut layout).unwrap();
    for cost in [7, 1] {
        matrix.store(cost).await.unwrap();
        assert_eq!(steps_taken(&layout), cost);
    }
    assert_eq!(matrix.collect().await.unwrap()[3], Some(1));
    assert_eq!(steps_taken(&layout), 6);
}
