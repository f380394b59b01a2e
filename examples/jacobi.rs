//! Heat spreading through a plate, solved by Jacobi iteration in several processes.
//!
//! The plate is in two shared arrays, of which each step reads one and writes the other. Each worker has
//! views of its own band of rows, and of the row on either side. The inner loop is plain slice code, and a
//! barrier after each step brings in the neighbours' rows. The result must match that of one process bit
//! for bit, which it would not if any row were stale.
//!
//! Start a cluster with `dsm cluster up --detach`, then `cargo run --example jacobi`.

mod team;

use anyhow::{Result, ensure};
use dsm_client::blocking::{Array, Client};

const WORKERS: usize = 3;
const BAND: usize = 32;
/// A fixed row lies above the bands, and another below.
const ROWS: usize = WORKERS * BAND + 2;
const COLUMNS: usize = 128;
const STEPS: usize = 200;

fn main() -> Result<()> {
    team::Team { name: "jacobi", workers: WORKERS, create, work, check }.run()
}

/// The array that a step reads.
fn plate(client: &Client, name: &str, step: usize) -> dsm_client::Result<Array<f64>> {
    client.array(&format!("{name}-{}", step % 2)).shape([ROWS, COLUMNS]).open_or_create()
}

fn initial() -> Vec<f64> {
    (0..ROWS * COLUMNS).map(|cell| (cell / COLUMNS * (cell % COLUMNS) % 101) as f64).collect()
}

fn create(client: &Client, name: &str) -> Result<()> {
    for step in 0..2 {
        plate(client, name, step)?.write(0, &initial())?;
    }
    Ok(())
}

/// Each cell of `new`, but those at the ends of a row, becomes the mean of its four neighbours in `old`.
/// That has one more row at the top, and one more at the bottom.
fn relax(old: &[f64], new: &mut [f64]) {
    for (index, new) in new.chunks_mut(COLUMNS).enumerate() {
        let [above, row, below] = [0, 1, 2].map(|down| &old[(index + down) * COLUMNS..]);
        for at in 1..COLUMNS - 1 {
            new[at] = (above[at] + below[at] + row[at - 1] + row[at + 1]) / 4.0;
        }
    }
}

fn work(client: &Client, name: &str, worker: usize) -> Result<()> {
    let rows = worker * BAND..(worker + 1) * BAND + 2;
    let even = plate(client, name, 0)?;
    let mut old = even.view(rows.clone())?;
    let mut new = plate(client, name, 1)?.view(rows)?;
    let barrier = even.barrier("step", WORKERS as u32)?;
    for _ in 0..STEPS {
        relax(&old, new.get_mut(COLUMNS..(BAND + 1) * COLUMNS)?);
        new.wait(&barrier)?;
        std::mem::swap(&mut old, &mut new);
    }
    Ok(())
}

fn check(client: &Client, name: &str) -> Result<()> {
    let mut old = initial();
    let mut new = initial();
    for _ in 0..STEPS {
        relax(&old, &mut new[COLUMNS..(ROWS - 1) * COLUMNS]);
        std::mem::swap(&mut old, &mut new);
    }
    let together = plate(client, name, STEPS)?.view(..)?;
    let is_same = |(shared, own): (&f64, &f64)| shared.to_bits() == own.to_bits();
    ensure!(together.iter().zip(&old).all(is_same), "the results differ");
    println!("after {STEPS} steps, {WORKERS} processes match one process bit for bit");
    Ok(())
}
