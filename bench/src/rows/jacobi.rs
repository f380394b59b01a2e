//! Jacobi iteration on a square plate: two processes that share edge rows through a `release`
//! region, against two threads that share them through memory.
//!
//! Both run the same code on the same halves of the plate, and must end with the same grid.

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Barrier, Mutex};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dsm_client::bytemuck::{cast_slice, cast_slice_mut};
use dsm_client::{Client, Config, Model};
use dsm_harness::Layout;
use futures::executor::block_on;
use serde::{Deserialize, Serialize};

use super::Scores;
use crate::lab::Lab;
use crate::race::{Unit, millis};
use crate::systems::{Dsm, Shape};

/// Tells a copy of this program that it is a worker, and holds its [`Task`].
pub const WORKER: &str = "DSM_BENCH_JACOBI";

const SIDE: usize = 4096;
/// The rows of one half. Another lies above them and one below: the border, or the other's edge.
const HALF: usize = SIDE / 2;
/// Steps that are not timed, in which memory is first touched and pages become cached.
const WARM_UP: usize = 6;
/// An edge for each half, for even and for odd steps. So a worker that is a step ahead does not
/// overwrite an edge that the other has yet to read.
const EDGES: Layout = Layout { size: size_of::<Row>() as u32, locations: 4 };

type Row = [f64; SIDE];

#[derive(Serialize, Deserialize)]
struct Task {
    cluster: PathBuf,
    region: String,
    half: usize,
    steps: usize,
}

#[derive(Serialize, Deserialize)]
struct Solved {
    millis_per_step: f64,
    checksum: u32,
}

fn slot(step: usize, half: usize) -> usize {
    step % 2 * 2 + half
}

/// Each cell but those on the border becomes the mean of its four neighbours.
#[inline(never)]
fn relax(old: &[Row], new: &mut [Row]) {
    for (new, around) in new[1..].iter_mut().zip(old.windows(3)) {
        let (above, row, below) = (&around[0], &around[1], &around[2]);
        for at in 1..SIDE - 1 {
            new[at] = (above[at] + below[at] + row[at - 1] + row[at + 1]) / 4.0;
        }
    }
}

/// `exchange` gets the step and this half's edge, and fills in the other half's.
async fn solve(
    half: usize,
    steps: usize,
    exchange: impl AsyncFn(usize, &Row, &mut Row) -> Result<()>,
) -> Result<Solved> {
    let initial = |row: usize| std::array::from_fn(|column| (row * column % 101) as f64);
    let mut old: Vec<Row> = (half * HALF..).take(HALF + 2).map(initial).collect();
    let (mut new, mut start) = (old.clone(), Instant::now());
    let edge_and_halo = if half == 0 { [HALF, HALF + 1] } else { [1, 0] };
    for step in 0..WARM_UP + steps {
        if step == WARM_UP {
            start = Instant::now();
        }
        let [edge, halo] = old.get_disjoint_mut(edge_and_halo)?;
        exchange(step, edge, halo).await?;
        relax(&old, &mut new);
        std::mem::swap(&mut old, &mut new);
    }
    let millis_per_step = millis(start.elapsed()) / steps as f64;
    let checksum = crc32fast::hash(cast_slice(old[1..=HALF].as_flattened()));
    Ok(Solved { millis_per_step, checksum })
}

/// The whole life of a worker process.
pub async fn work(task: &str) -> Result<()> {
    let Task { cluster, region, half, steps } = serde_json::from_str(task)?;
    let client = Client::connect(Config::from_dir(cluster)?).await?;
    let edges = client.region(&region).open().await?;
    let barrier = edges.barrier("step", 2).await?;
    let offset = |step, half| (slot(step, half) * size_of::<Row>()) as u64;
    let exchange = async |step, edge: &Row, halo: &mut Row| {
        edges.write(offset(step, half), cast_slice(edge)).await?;
        barrier.wait().await?;
        Ok(edges.read(offset(step, 1 - half), cast_slice_mut(halo)).await?)
    };
    println!("{}", serde_json::to_string(&solve(half, steps, exchange).await?)?);
    client.close().await;
    Ok(())
}

async fn in_processes(dsm: &Dsm, steps: usize) -> Result<[Solved; 2]> {
    let edges = dsm.region(Shape::Default(Model::Release), EDGES).await?;
    let worker = async |half| {
        let (cluster, region) = (dsm.cluster.folder().path().into(), edges.name().into());
        let mut copy = tokio::process::Command::new(std::env::current_exe()?);
        copy.env(WORKER, serde_json::to_string(&Task { cluster, region, half, steps })?);
        let output =
            copy.stdout(Stdio::piped()).kill_on_drop(true).spawn()?.wait_with_output().await?;
        ensure!(output.status.success(), "a worker ended with {}", output.status);
        serde_json::from_slice::<Solved>(&output.stdout).context("a worker's result is garbled")
    };
    Ok(tokio::try_join!(worker(0), worker(1))?.into())
}

fn in_threads(steps: usize) -> Result<[Solved; 2]> {
    let edges: Vec<Mutex<Row>> = (0..EDGES.locations).map(|_| Mutex::new([0.0; SIDE])).collect();
    let barrier = Barrier::new(2);
    let worker = |half| {
        let edge_of = |step, half| edges[slot(step, half)].lock().expect("no worker panics");
        block_on(solve(half, steps, async |step, edge: &Row, halo: &mut Row| {
            edge_of(step, half).copy_from_slice(edge);
            barrier.wait();
            halo.copy_from_slice(&*edge_of(step, 1 - half));
            Ok(())
        }))
    };
    std::thread::scope(|scope| {
        let workers = [0, 1].map(|half| scope.spawn(move || worker(half)));
        let [upper, lower] = workers.map(|it| it.join().expect("no worker panics"));
        Ok([upper?, lower?])
    })
}

pub async fn measure(lab: &Lab) -> Result<Scores> {
    let (dsm, steps) = (lab.dsm().await?, lab.or_quick(60, 4));
    let mut scores = Scores::new(Unit::Time("ms/step"));
    for _ in 0..lab.rounds(5) {
        let (ours, theirs) = (in_processes(&dsm, steps).await?, in_threads(steps)?);
        let agree = ours.iter().zip(&theirs).all(|(a, b)| a.checksum == b.checksum);
        ensure!(agree, "the processes and the threads ended with different grids");
        for (name, [upper, lower]) in [(Dsm::NAME, ours), ("two threads", theirs)] {
            scores.add(name, upper.millis_per_step.max(lower.millis_per_step));
        }
    }
    dsm.disconnect().await;
    Ok(scores)
}
