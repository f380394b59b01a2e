//! A cached `load::<u64>` or `get` through the public API, beside what a program could do by itself.
//!
//! A leased page is set against a bare seqlock read plus a reading of `CLOCK_BOOTTIME`, and a mirrored
//! page against a read from an `RwLock<HashMap>`. A map's key is set against such a read plus the clock.
//! The row is that of one thread; the figures of two that read at once are shown beside it.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, fence};
use std::sync::{Arc, Barrier, RwLock};
use std::time::Instant;

use anyhow::Result;
use dsm_client::{Map, Model, Region};
use futures::executor::block_on;
use rustix::time::{ClockId, clock_gettime};

use super::Scores;
use super::objects::small_text;
use crate::lab::{Lab, SMALL};
use crate::race::{Unit, median};
use crate::systems::{Dsm, Keys, Shape};
use crate::table::rounded;

const LOCATIONS: u64 = SMALL.locations;
const VALUE_BYTES: u64 = SMALL.size as u64;
const PAGE_BYTES: u64 = 4096;
const READS: u64 = 1 << 20;

/// Makes [`READS`] reads on the calling thread.
type Reader<'a> = &'a (dyn Fn() -> Result<()> + Sync);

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

async fn read_region(region: &Region) -> dsm_client::Result<()> {
    for offset in offsets() {
        black_box(region.load::<u64>(offset).await?);
    }
    Ok(())
}

fn each_key(keys: &[String]) -> impl Iterator<Item = &str> {
    keys.iter().cycle().take(READS as usize).map(|key| black_box(key.as_str()))
}

fn get_from_locked_map(map: &RwLock<HashMap<String, Arc<String>>>, keys: &[String]) {
    for key in each_key(keys) {
        let value = map.read().expect("no reader panics").get(key).cloned();
        black_box((value, clock_gettime(ClockId::Boottime)));
    }
}

async fn get_from_map(map: &Map<String>, keys: &[String]) -> dsm_client::Result<()> {
    for key in each_key(keys) {
        black_box(map.get(key).await?);
    }
    Ok(())
}

/// The nanoseconds that one read takes the slowest of some threads that read at once.
fn time(reader: Reader, threads: usize) -> Result<f64> {
    let start = Barrier::new(threads);
    let read = || {
        start.wait();
        let began = Instant::now();
        reader().map(|()| began.elapsed().as_secs_f64() * 1e9 / READS as f64)
    };
    std::thread::scope(|scope| {
        let readers: Vec<_> = (0..threads).map(|_| scope.spawn(read)).collect();
        let mut times = readers.into_iter().map(|it| it.join().expect("no reader panics"));
        times.try_fold(0.0, |slowest, time| Ok(time?.max(slowest)))
    })
}

async fn compare_region(
    lab: &Lab,
    model: Model,
    name: &str,
    baseline: impl Fn() + Sync,
) -> Result<Scores> {
    let dsm = lab.dsm().await?;
    let region = dsm.region(Shape::Default(model), SMALL).await?;
    region.map(0..SMALL.bytes()).await?;
    compare(lab, &dsm, &|| Ok(block_on(read_region(&region))?), name, baseline).await
}

async fn compare(
    lab: &Lab,
    dsm: &Dsm,
    ours: Reader<'_>,
    name: &str,
    baseline: impl Fn() + Sync,
) -> Result<Scores> {
    let theirs: Reader = &|| {
        baseline();
        Ok(())
    };

    let (mut scores, mut pairs) = (Scores::new(Unit::Time("ns")), Vec::new());
    for _ in 0..lab.rounds(21) {
        scores.add(Dsm::NAME, time(ours, 1)?);
        scores.add(name, time(theirs, 1)?);
        pairs.push([time(ours, 2)?, time(theirs, 2)?]);
    }
    let [ours, theirs] = [0, 1].map(|at| rounded(median(pairs.iter().map(|pair| pair[at]))));
    let misses = dsm.client(0).await?.stats().misses;
    eprintln!("  on two threads, {ours} ns against {theirs} ns; {misses} reads missed in all");
    dsm.disconnect().await;
    Ok(scores)
}

pub async fn leased(lab: &Lab) -> Result<Scores> {
    let pages: Vec<_> = (0..SMALL.bytes() / PAGE_BYTES).map(|_| SeqlockPage::new()).collect();
    let name = "a seqlock and CLOCK_BOOTTIME";
    compare_region(lab, Model::Linearizable, name, || read_seqlock_and_clock(&pages)).await
}

pub async fn mirrored(lab: &Lab) -> Result<Scores> {
    let map = RwLock::new((0..LOCATIONS).map(|at| (at * VALUE_BYTES, at)).collect());
    compare_region(lab, Model::Sequential, "RwLock<HashMap>", || read_locked_map(&map)).await
}

pub async fn keyed(lab: &Lab) -> Result<Scores> {
    let dsm = lab.dsm().await?;
    let map = dsm.client(0).await?.map("map").create().await?;
    let keys = Keys::of(SMALL).names.to_vec();
    for key in &keys {
        map.insert(key, &small_text()).await?;
    }
    // This puts every key in the cache.
    get_from_map(&map, &keys).await?;
    let locked = RwLock::new(keys.iter().map(|key| (key.clone(), small_text().into())).collect());
    let ours: Reader = &|| Ok(block_on(get_from_map(&map, &keys))?);
    let name = "RwLock<HashMap> and CLOCK_BOOTTIME";
    compare(lab, &dsm, ours, name, || get_from_locked_map(&locked, &keys)).await
}
