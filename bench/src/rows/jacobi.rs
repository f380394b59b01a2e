//! Jacobi iteration on a square plate: two processes that share edge rows through views
//! of an array, against two threads that share them through memory.
//!
//! Both run the same code on the same halves of the plate, and must end with the same grid.

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Barrier, Mutex};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dsm_client::{Client, Config};
use futures::executor::block_on;
use serde::{Deserialize, Serialize};

use super::Scores;
use crate::lab::Lab;
use crate::race::{Unit, millis};
use crate::systems::{Dsm, Mpi};

/// Tells a copy of this program that it is a worker, and holds its [`Task`].
pub const WORKER: &str = "DSM_BENCH_JACOBI";

const SIDE: usize = 4096;
/// The rows of one half. Another lies above them and one below: the border, or the other's edge.
const HALF: usize = SIDE / 2;
/// Steps that are not timed, in which memory is first touched.
const WARM_UP: usize = 6;
/// An edge for each half, for even and for odd steps. So a worker that is a step ahead does not
/// overwrite an edge that the other has yet to read.
const EDGES: usize = 4;

type Row = [f64; SIDE];

#[derive(Serialize, Deserialize)]
struct Task {
    cluster: PathBuf,
    array: String,
    half: usize,
    steps: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Solved {
    half: usize,
    millis_per_step: f64,
    checksum: u64,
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
    mut exchange: impl AsyncFnMut(usize, &Row, &mut Row) -> Result<()>,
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
    let mix = |checksum: u64, cell: &f64| checksum.wrapping_mul(31).wrapping_add(cell.to_bits());
    let checksum = old[1..=HALF].as_flattened().iter().fold(0, mix);
    Ok(Solved { half, millis_per_step, checksum })
}

/// The whole life of a worker process.
pub async fn work(task: &str) -> Result<()> {
    let Task { cluster, array, half, steps } = serde_json::from_str(task)?;
    let client = Client::connect(Config::from_dir(cluster)?).await?;
    let edges = client.array::<f64>(&array).open().await?;
    let barrier = edges.barrier("step", 2).await?;
    let mut views = [edges.view(..2).await?, edges.view(2..).await?];
    let exchange = async |step: usize, edge: &Row, halo: &mut Row| {
        let view = &mut views[step % 2];
        view.get_mut(half * SIDE..(half + 1) * SIDE)?.copy_from_slice(edge);
        view.wait(&barrier).await?;
        halo.copy_from_slice(&view[(1 - half) * SIDE..][..SIDE]);
        Ok(())
    };
    println!("{}", serde_json::to_string(&solve(half, steps, exchange).await?)?);
    client.close().await;
    Ok(())
}

pub async fn in_processes(dsm: &Dsm, steps: usize) -> Result<[Solved; 2]> {
    let name = format!("edges-{:x}", rand::random::<u64>());
    let edges = dsm.client(0).await?.array::<f64>(&name).shape([EDGES, SIDE]).create().await?;
    let worker = async |half| {
        let (cluster, array) = (dsm.cluster.folder().path().into(), edges.name().into());
        let mut copy = tokio::process::Command::new(std::env::current_exe()?);
        copy.env(WORKER, serde_json::to_string(&Task { cluster, array, half, steps })?);
        let output =
            copy.stdout(Stdio::piped()).kill_on_drop(true).spawn()?.wait_with_output().await?;
        ensure!(output.status.success(), "a worker ended with {}", output.status);
        serde_json::from_slice::<Solved>(&output.stdout).context("a worker's result is garbled")
    };
    Ok(tokio::try_join!(worker(0), worker(1))?.into())
}

fn in_threads(steps: usize) -> Result<[Solved; 2]> {
    let edges: Vec<Mutex<Row>> = (0..EDGES).map(|_| Mutex::new([0.0; SIDE])).collect();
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

pub async fn in_ranks(solver: &Mpi, steps: usize) -> Result<[Solved; 2]> {
    let printed = solver.run(steps).await?;
    let mut halves =
        printed.lines().map(serde_json::from_str).collect::<Result<Vec<Solved>, _>>()?;
    halves.sort_by_key(|solved| solved.half);
    halves.try_into().ok().context("a rank printed no result")
}

/// Checks that two runs ended with the same grid, and returns the time of a step in each.
pub fn compare(ours: &[Solved; 2], theirs: &[Solved; 2]) -> Result<[f64; 2]> {
    let agree = ours.iter().zip(theirs).all(|(a, b)| a.checksum == b.checksum);
    ensure!(agree, "the two solvers ended with different grids");
    Ok([ours, theirs].map(|[upper, lower]| upper.millis_per_step.max(lower.millis_per_step)))
}

pub fn steps(lab: &Lab) -> usize {
    lab.or_quick(60, 4)
}

pub async fn measure(lab: &Lab) -> Result<Scores> {
    let dsm = lab.dsm().await?;
    let mut scores = Scores::new(Unit::Time("ms/step"));
    for _ in 0..lab.rounds(5) {
        let [ours, theirs] =
            compare(&in_processes(&dsm, steps(lab)).await?, &in_threads(steps(lab))?)?;
        scores.add(Dsm::NAME, ours);
        scores.add("two threads", theirs);
    }
    dsm.disconnect().await;
    Ok(scores)
}
