//! Heat spreading through a plate, solved by Jacobi iteration in several processes.
//!
//! Each worker keeps a band of rows in its own memory. In every step it writes its two edge rows to
//! a `release` region, passes a barrier, and reads the edges of its neighbours. The result must
//! match that of one process bit for bit, which it would not if any edge were stale.
//!
//! Start a cluster with `dsm cluster up --detach`, then `cargo run --example jacobi`.

mod team;

use anyhow::{Result, ensure};
use dsm_client::Model;
use dsm_client::blocking::Region;
use dsm_client::bytemuck::{cast_slice, cast_slice_mut};

const WORKERS: usize = 3;
const BAND: usize = 32;
/// The rows that change. A fixed row lies above them, and another below.
const ROWS: usize = WORKERS * BAND;
const COLUMNS: usize = 128;
const STEPS: usize = 200;

type Row = [f64; COLUMNS];

fn main() -> Result<()> {
    let bytes = 2 * (ROWS + 2) * size_of::<Row>();
    team::Team { name: "jacobi", model: Model::Release, bytes, workers: WORKERS, work, check }.run()
}

/// The region holds two plates, for even and for odd steps. So a worker that is a step ahead does
/// not overwrite an edge that its neighbour has yet to read.
fn offset(step: usize, row: usize) -> u64 {
    ((step % 2 * (ROWS + 2) + row) * size_of::<Row>()) as u64
}

fn initial(row: usize) -> Row {
    std::array::from_fn(|column| (row * column % 101) as f64)
}

/// One step: each cell but those on the border becomes the mean of its four neighbours.
fn relax(rows: &mut [Row]) {
    let old = rows.to_vec();
    for (new, around) in rows[1..].iter_mut().zip(old.windows(3)) {
        let (above, row, below) = (&around[0], &around[1], &around[2]);
        for at in 1..COLUMNS - 1 {
            new[at] = (above[at] + below[at] + row[at - 1] + row[at + 1]) / 4.0;
        }
    }
}

fn work(plate: &Region, worker: usize) -> Result<()> {
    let barrier = plate.barrier("step", WORKERS as u32)?;
    let (above, below) = (worker * BAND, (worker + 1) * BAND + 1);
    let mut rows: Vec<Row> = (above..=below).map(initial).collect();
    for step in 0..STEPS {
        plate.write(offset(step, above + 1), cast_slice(&rows[1]))?;
        plate.write(offset(step, below - 1), cast_slice(&rows[BAND]))?;
        barrier.wait()?;
        if worker > 0 {
            plate.read(offset(step, above), cast_slice_mut(&mut rows[0]))?;
        }
        if worker < WORKERS - 1 {
            plate.read(offset(step, below), cast_slice_mut(&mut rows[BAND + 1]))?;
        }
        relax(&mut rows);
    }
    plate.write(offset(STEPS, above + 1), cast_slice(rows[1..=BAND].as_flattened()))?;
    Ok(plate.sync()?)
}

fn check(plate: &Region) -> Result<()> {
    let mut alone: Vec<Row> = (0..ROWS + 2).map(initial).collect();
    (0..STEPS).for_each(|_| relax(&mut alone));

    let mut together = vec![0; ROWS * size_of::<Row>()];
    plate.sync()?;
    plate.read(offset(STEPS, 1), &mut together)?;
    ensure!(
        together == cast_slice::<f64, u8>(alone[1..=ROWS].as_flattened()),
        "the results differ"
    );
    println!("after {STEPS} steps, {WORKERS} processes match one process bit for bit");
    Ok(())
}
