//! An array of a gibibyte: streaming it in, fetching a view of it, and summing that view.

use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use anyhow::{Result, ensure};
use dsm_client::Array;
use dsm_client::bytemuck::cast_slice;

use super::Scores;
use crate::lab::Lab;
use crate::race::Unit;
use crate::systems::{Dsm, Redis};

const MIB: usize = 1 << 20;
const PER_MIB: usize = MIB / size_of::<f64>();
/// The nodes share one disk, and each writes all of the data.
const REPLICAS: f64 = 3.0;

pub fn mebibytes(lab: &Lab) -> usize {
    lab.or_quick(1024, 16)
}

fn rate(mebibytes: usize, start: Instant) -> f64 {
    mebibytes as f64 / start.elapsed().as_secs_f64()
}

/// Every mebibyte of an array holds these.
fn elements() -> Vec<f64> {
    (0..PER_MIB).map(|index| index as f64).collect()
}

/// Makes an array and streams it in. Also returns the MiB a second.
pub async fn load(dsm: &Dsm, mebibytes: usize) -> Result<(Array<f64>, f64)> {
    let array = dsm.client(0).await?.array("array").shape([mebibytes, PER_MIB]).create().await?;
    let elements = elements();
    let start = Instant::now();
    let mut writer = array.region().bulk_writer().await?;
    for row in 0..mebibytes {
        writer.write(array.offset_of(row), cast_slice(&elements)).await?;
    }
    writer.finish().await?;
    Ok((array, rate(mebibytes, start)))
}

/// The MiB a second at which a first view is made, its memory included.
pub async fn fetch_rate(array: &Array<f64>) -> Result<f64> {
    let start = Instant::now();
    let view = array.view(..).await?;
    let rate = rate(array.shape()[0], start);
    let elements = elements();
    ensure!(view.chunks(PER_MIB).all(|row| row == elements), "the view is not what was written");
    Ok(rate)
}

/// The MiB a second at which the disk takes overwrites of 1 MiB, each of them synced.
fn disk_rate(mebibytes: usize) -> Result<f64> {
    let file = tempfile::tempfile()?;
    let elements = elements();
    let write_all = || {
        let start = Instant::now();
        for row in 0..mebibytes {
            file.write_all_at(cast_slice(&elements), (row * MIB) as u64)?;
            file.sync_data()?;
        }
        Ok(rate(mebibytes, start))
    };
    write_all()?;
    write_all()
}

pub async fn write(lab: &Lab) -> Result<Scores> {
    let mut scores = Scores::new(Unit::Rate("MiB/s"));
    for _ in 0..lab.rounds(3) {
        scores.add("a third of the disk", disk_rate(mebibytes(lab) / 4)? / REPLICAS);
        let dsm = lab.dsm().await?;
        scores.add(Dsm::NAME, load(&dsm, mebibytes(lab)).await?.1);
        dsm.disconnect().await;
    }
    Ok(scores)
}

pub async fn fetch(lab: &Lab) -> Result<Scores> {
    let (dsm, redis) = tokio::try_join!(lab.dsm(), Redis::start())?;
    let (array, _) = load(&dsm, mebibytes(lab)).await?;
    redis.store_values(mebibytes(lab), cast_slice(&elements())).await?;
    let mut scores = Scores::new(Unit::Rate("MiB/s"));
    for _ in 0..lab.rounds(5) {
        scores.add(Dsm::NAME, fetch_rate(&array).await?);
        let start = Instant::now();
        redis.get_values(mebibytes(lab), MIB).await?;
        scores.add(redis.name(), rate(mebibytes(lab), start));
    }
    dsm.disconnect().await;
    Ok(scores)
}

pub async fn scan(lab: &Lab) -> Result<Scores> {
    let dsm = lab.dsm().await?;
    let view = load(&dsm, mebibytes(lab)).await?.0.view(..).await?;
    let vector = view.to_vec();
    let mut scores = Scores::new(Unit::Rate("MiB/s"));
    for _ in 0..lab.rounds(9) {
        let start = Instant::now();
        let of_view = black_box(black_box(&view).iter().sum::<f64>());
        scores.add(Dsm::NAME, rate(mebibytes(lab), start));
        let start = Instant::now();
        let of_vector = black_box(black_box(&vector).iter().sum::<f64>());
        scores.add("a Vec", rate(mebibytes(lab), start));
        ensure!(of_view == of_vector, "the sums differ");
    }
    dsm.disconnect().await;
    Ok(scores)
}
