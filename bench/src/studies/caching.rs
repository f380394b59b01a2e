//! What caches cost the writers.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dsm_client::{Client, Model, Region};
use dsm_harness::{Layout, PATIENCE};
use futures::future::try_join_all;

use super::ROUNDS;
use crate::lab::{Lab, SMALL};
use crate::race::{Figure, Work, median, millis, race};
use crate::systems::{Dsm, Shape};
use crate::table::{Table, add};

const PAGE: Layout = Layout { locations: 4096 / SMALL.size as u64, ..SMALL };

pub async fn fan_out(lab: &Lab) -> Result<Table> {
    let mut table = Table::new(&["Caching clients", "linearizable, ms", "sequential, ms"]);
    let dsm = lab.dsm().await?;
    for readers in [0, 1, 10, 100] {
        let leased = Audience::gather(&dsm, Model::Linearizable, readers).await?;
        let mirrored = Audience::gather(&dsm, Model::Sequential, readers).await?;
        let mut times = Vec::new();
        for _ in 0..lab.or_quick(200, 5) {
            times.push([leased.time_write().await?, mirrored.time_write().await?]);
        }
        let [leased, mirrored] = [0, 1].map(|at| median(times.iter().map(|pair| pair[at])));
        add!(table, readers, leased, mirrored);
    }
    dsm.disconnect().await;
    Ok(table)
}

/// A page, its writer, and the other clients that have mapped it.
struct Audience {
    writer: Region,
    readers: Vec<(Client, Region)>,
}

impl Audience {
    async fn gather(dsm: &Dsm, model: Model, size: usize) -> Result<Self> {
        let (writer, mut readers) = (dsm.region(Shape::Default(model), PAGE).await?, Vec::new());
        for index in 1..=size {
            let client = dsm.client(index).await?;
            let region = client.region(writer.name()).open().await?;
            region.map(0..PAGE.bytes()).await?;
            readers.push((client, region));
        }
        Ok(Self { writer, readers })
    }

    /// Times one write, and then waits until every reader has it in its cache.
    async fn time_write(&self) -> Result<f64> {
        let value: [u64; SMALL.size as usize / 8] = rand::random();
        // Every write then finds the machine equally idle, however many readers there are.
        tokio::time::sleep(Duration::from_millis(2)).await;
        let start = Instant::now();
        self.writer.store(0, value).await?;
        let time = millis(start.elapsed());

        let cache = async |(client, region): &(Client, Region)| loop {
            let hits = client.stats().hits;
            if region.load::<u64>(0).await? == value[0] && client.stats().hits > hits {
                return Ok(());
            }
            ensure!(start.elapsed() < PATIENCE, "a mapped page does not return to the cache");
            tokio::time::sleep(Duration::from_millis(1)).await;
        };
        try_join_all(self.readers.iter().map(cache)).await?;
        Ok(time)
    }
}

pub async fn mixes(lab: &Lab) -> Result<Table> {
    let mut table =
        Table::new(&["Writes", "Leases", "No cache", "Leases over no cache", "Met", "Mirrors"]);
    let (dsm, work) = (lab.dsm().await?, Work::writes(16).clients(4));
    for percent in [0.1, 1.0, 10.0] {
        let mut contestants = Vec::new();
        for shape in [Shape::LINEARIZABLE, Shape::UNCACHED, Shape::Default(Model::Sequential)] {
            contestants.push(dsm.mixed(shape, work, percent / 100.0).await?);
        }
        let records = race(&contestants, lab.turn(), lab.rounds(ROUNDS)).await?;
        let rate = |at: usize| Figure::Rate("operations/s").median(&records[at]);
        let [leases, uncached, mirrors] = [0, 1, 2].map(rate);
        let ratio = leases / uncached;
        add!(table, &*format!("{percent}%"), leases, uncached, ratio, ratio >= 0.8, mirrors);
    }
    dsm.disconnect().await;
    Ok(table)
}
