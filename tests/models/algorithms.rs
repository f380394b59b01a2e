//! The shared-memory algorithms on a cluster, and their demos.

use std::cell::RefCell;

use dsm_algorithms::mutex::{Bakery, Lock};
use dsm_algorithms::snapshot::Snapshot;
use dsm_algorithms::{Error, Layout, Process, RegionMemory};
use dsm_client::{Client, Model, Region};
use dsm_harness::eventually;
use futures::future::join_all;

use crate::faults::Progress;
use crate::shell::Shell;
use crate::support::{NODES, builder, config, create};

fn layout(region: Region, width: usize, id: usize, n: usize) -> Layout<RegionMemory> {
    Layout::new(RegionMemory::with_width(region, width).unwrap(), Process::new(id, n).unwrap())
}

#[tokio::test]
async fn the_bakery_keeps_a_counter_exact_on_abd_while_nodes_are_killed() {
    const PROCESSES: usize = 3;
    let cluster = builder().start().await.unwrap();
    create(&cluster, "bakery", Model::Abd).await;
    let (progress, counts) = (Progress::default(), RefCell::new(Vec::new()));
    let increment = async |id| {
        let client = Client::connect(config(&cluster)).await.unwrap();
        let mut layout = layout(client.region("bakery").open().await.unwrap(), 1, id, PROCESSES);
        let (lock, counter) = (Bakery::new(&mut layout).unwrap(), layout.variable().unwrap());
        while progress.goes_on().await {
            lock.acquire().await.unwrap();
            let count: u64 = counter.read().await.unwrap();
            counter.write(count + 1).await.unwrap();
            counts.borrow_mut().push((id, count));
            lock.release().await.unwrap();
        }
    };
    let everyone_passes_again = async || {
        let before = counts.borrow().len();
        let has_passed = |id| counts.borrow()[before..].iter().filter(|it| it.0 == id).count() >= 3;
        eventually("more passages", async || (0..PROCESSES).all(has_passed)).await.unwrap();
    };
    let kill_each_node = async {
        for node in NODES {
            everyone_passes_again().await;
            assert!(cluster.kill(node).await.unwrap());
            everyone_passes_again().await;
            cluster.start(node).await.unwrap();
        }
        progress.end();
    };
    tokio::join!(join_all((0..PROCESSES).map(increment)), kill_each_node);

    let found: Vec<u64> = counts.take().into_iter().map(|(_, count)| count).collect();
    assert_eq!(found, Vec::from_iter(0..found.len() as u64));
}

#[tokio::test]
async fn every_primitive_works_on_a_log_region() {
    let cluster = builder().nodes(1).start().await.unwrap();
    let client = Client::connect(config(&cluster)).await.unwrap();
    let region = client.region("words").size(64).create().await.unwrap();
    let mut layout = layout(region.clone(), 2, 0, 1);
    let (bit, word) = (layout.variable::<bool>().unwrap(), layout.variable::<u64>().unwrap());
    let linked = layout.linked().unwrap();

    assert_eq!(
        [bit.test_and_set().await.unwrap(), bit.test_and_set().await.unwrap()],
        [false, true]
    );
    word.write(5).await.unwrap();
    assert_eq!(word.fetch_add(2).await.unwrap(), 5);
    assert_eq!(word.swap(9).await.unwrap(), 7);
    assert_eq!(word.compare_and_swap(7, 1).await.unwrap(), 9);
    assert_eq!(word.compare_and_swap(9, 3).await.unwrap(), 9);
    assert_eq!(region.load::<u64>(16).await.unwrap(), 3u64.to_le());

    let ((_, first), (_, second)) =
        (linked.load_link().await.unwrap(), linked.load_link().await.unwrap());
    assert!(linked.store_conditional(first, 4).await.unwrap());
    assert!(!linked.store_conditional(second, 6).await.unwrap());
    assert_eq!(linked.load_link().await.unwrap().0, 4);
}

#[tokio::test]
async fn a_region_that_cannot_hold_an_algorithm_is_an_error() {
    let cluster = builder().nodes(1).start().await.unwrap();
    let client = Client::connect(config(&cluster)).await.unwrap();
    let buffered = client.region("buffered").size(64).model(Model::Release).create().await.unwrap();
    assert!(matches!(RegionMemory::new(buffered), Err(Error::NeedsSynchronization { .. })));

    let cells = client.region("cells").size(36).model(Model::Abd).cell(12).create().await.unwrap();
    let with_width = |width| RegionMemory::with_width(cells.clone(), width);
    assert!(matches!(with_width(0), Err(Error::SizeOutOfRange { .. })));
    assert!(matches!(with_width(2), Err(Error::RegistersTooNarrow { .. })));

    let mut layout = layout(cells.clone(), 1, 0, 2);
    assert!(matches!(Snapshot::new(&mut layout), Err(Error::RegistersTooNarrow { .. })));
    let word = layout.variable::<u64>().unwrap();
    word.write(7).await.unwrap();
    assert_eq!(word.read().await.unwrap(), 7);
    let Err(Error::Memory(source)) = word.swap(1).await else { panic!("abd has no swap") };
    assert!(matches!(source.downcast_ref(), Some(dsm_client::Error::Unsupported { .. })));
    assert!(matches!(Bakery::new(&mut layout), Err(Error::MemoryTooSmall { .. })));
}

/// Runs a demo, which succeeds only if all is as the textbook says, and finds these rows in its output.
async fn demo_prints(arguments: &str, rows: &[&str]) {
    let shell = Shell::new();
    let printed = shell.ok(&format!("demo {arguments}")).await;
    let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    for row in rows {
        assert!(printed.lines().any(|line| squeeze(line).starts_with(row)), "{row}:\n{printed}");
    }
    assert!(shell.is_empty() && shell.processes().is_empty());
}

#[tokio::test]
async fn peterson_holds_on_sequential_and_abd_and_fails_on_pram() {
    let rows = ["bakery abd 2 7 3n + 1", "sequential holds", "abd holds", "pram fails"];
    demo_prints("mutex --processes 2", &rows).await;
}

#[tokio::test]
async fn the_registers_demo_climbs_from_safe_bits_to_an_atomic_register() {
    let rows = ["Binary safe bits safe integer 3 3", "Tower safe SRSW bits atomic MRMW"];
    demo_prints("registers", &rows).await;
}

#[tokio::test]
async fn the_collect_demo_shows_that_a_lone_process_marks_one_node() {
    demo_prints("collect --active 1,3", &["simple 1 1 ≤ 1 32 ≤ 32", "tree 1 7 ≤ 7 6 ≤ 6 1 ≤ 1"])
        .await;
}

#[tokio::test]
async fn the_snapshot_demo_shows_a_lone_scan_of_two_collects() {
    demo_prints("snapshot --processes 3", &["3 6 6"]).await;
}
