//! Times a cached `load::<u64>` through the public API, beside what a program could do by itself.
//!
//! A leased page is set against a bare seqlock read plus a reading of `CLOCK_BOOTTIME`, and a mirrored
//! page against a read from an `RwLock<HashMap>`. The contestants take turns, and each figure is a
//! median. A ratio is the baseline's time over ours, so higher is better.
//!
//! Run it with `cargo bench --bench hit`.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, fence};
use std::sync::{Barrier, RwLock};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dsm_client::{Client, Model, Region};
use dsm_harness::Cluster;
use futures::executor::block_on;
use rustix::time::{ClockId, clock_gettime};

const LOCATIONS: u64 = 1024;
const VALUE_BYTES: u64 = 64;
const PAGE_BYTES: u64 = 4096;
const BYTES: u64 = LOCATIONS * VALUE_BYTES;
const READS: u64 = 1 << 20;
const ROUNDS: usize = 21;

/// Makes [`READS`] reads on the calling thread.
type Contestant<'a> = &'a (dyn Fn() + Sync);

fn offsets() -> impl Iterator<Item = u64> {
    (0..READS).map(|read| black_box(read % LOCATIONS * VALUE_BYTES))
}

struct SeqlockPage {
    version: AtomicU64,
    words: [AtomicU64; PAGE_BYTES as usize / 8],
}

impl SeqlockPage {
    fn new() -> Self {
        Self { version: AtomicU64::new(0), words: std::array::from_fn(|_| AtomicU64::new(0)) }
    }

    fn read(&self, word: usize) -> Option<u64> {
        let version = self.version.load(Acquire);
        let value = self.words[word].load(Relaxed);
        fence(Acquire);
        (version.is_multiple_of(2) && version == self.version.load(Relaxed)).then_some(value)
    }
}

fn read_seqlock_and_clock(pages: &[SeqlockPage]) {
    for offset in offsets() {
        let value = pages[(offset / PAGE_BYTES) as usize].read((offset % PAGE_BYTES / 8) as usize);
        black_box((value, clock_gettime(ClockId::Boottime)));
    }
}

fn read_locked_map(map: &RwLock<HashMap<u64, u64>>) {
    for offset in offsets() {
        black_box(map.read().expect("no reader panics").get(&offset).copied());
    }
}

async fn read_region(region: &Region) {
    for offset in offsets() {
        black_box(region.load::<u64>(offset).await.expect("the cluster is up"));
    }
}

/// The nanoseconds that one read takes the slowest of some threads that read at once.
fn time(contestant: Contestant, threads: usize) -> f64 {
    let start = Barrier::new(threads);
    let read = || {
        start.wait();
        let began = Instant::now();
        contestant();
        began.elapsed().as_secs_f64() * 1e9 / READS as f64
    };
    std::thread::scope(|scope| {
        let readers: Vec<_> = (0..threads).map(|_| scope.spawn(read)).collect();
        readers.into_iter().map(|it| it.join().expect("no reader panics")).fold(0.0, f64::max)
    })
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Counts the allocations of a run in which every read was a hit. A stall of the machine can cost a
/// lease, and the misses that follow do allocate.
fn allocations(client: &Client, region: &Region) -> Option<u64> {
    // The executor allocates when a thread first uses it.
    block_on(async {});
    (0..ROUNDS).find_map(|_| {
        let hits = client.stats().hits;
        let counted = allocation_counter::measure(|| block_on(read_region(region)));
        (client.stats().hits - hits == READS).then_some(counted.count_total)
    })
}

async fn compare(client: &Client, row: &str, model: Model, baseline: Contestant<'_>) -> Result<()> {
    let region = client.region(row).size(BYTES).model(model).create().await?;
    region.write(0, &vec![1; BYTES as usize]).await?;
    region.map(0..BYTES).await?;
    let ours = || block_on(read_region(&region));

    let misses = client.stats().misses;
    let round = |_| [1, 2].map(|threads| (time(&ours, threads), time(baseline, threads)));
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let misses = client.stats().misses - misses;
    let medians = [0, 1].map(|at| {
        let (ours, theirs) = rounds.iter().map(|round| round[at]).unzip();
        (median(ours), median(theirs))
    });
    for (threads, (ours, theirs)) in (1..).zip(medians) {
        let ratio = theirs / ours;
        println!("{row:<10}  {threads:>7}  {ours:>7.1}  {theirs:>12.1}  {ratio:>5.2}");
    }

    let allocations = allocations(client, &region).context("no run was free of misses")?;
    let scaling = 2.0 * medians[0].0 / medians[1].0;
    println!(
        "  two threads read {scaling:.2} times as much as one; {misses} timed reads missed; \
         {allocations} allocations in {READS} hits"
    );
    ensure!(allocations == 0, "a hit allocates");
    Ok(client.delete_region(row).await?)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let cluster = Cluster::builder(env!("CARGO_BIN_EXE_dsm")).start().await?;
    let client = cluster.client().await?;
    let pages: Vec<SeqlockPage> = (0..BYTES / PAGE_BYTES).map(|_| SeqlockPage::new()).collect();
    let map = RwLock::new((0..LOCATIONS).map(|at| (at * VALUE_BYTES, at)).collect());

    println!("row         threads  dsm, ns  baseline, ns  ratio");
    compare(&client, "hit-lease", Model::Linearizable, &|| read_seqlock_and_clock(&pages)).await?;
    compare(&client, "hit-mirror", Model::Sequential, &|| read_locked_map(&map)).await?;
    client.close().await;
    Ok(())
}
