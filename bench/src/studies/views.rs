//! What a refresh of a large view costs, and views beside MPI.

use std::time::Instant;

use anyhow::{Result, ensure};
use dsm_harness::Cluster;
use tokio::process::Command;

use super::ROUNDS;
use crate::lab::Lab;
use crate::race::{Unit, median, millis};
use crate::rows::{arrays, jacobi};
use crate::systems::Mpi;
use crate::table::{Table, add};

#[derive(Clone, Copy)]
enum Trouble {
    None,
    Pause,
    Failover,
}

impl Trouble {
    const ALL: [(Self, &str); 3] =
        [(Self::None, "nothing"), (Self::Pause, "a pause of 5 s"), (Self::Failover, "a failover")];

    async fn strike(self, cluster: &Cluster) -> Result<()> {
        match self {
            Self::None => {}
            Self::Pause => {
                let script = "kill -STOP $PPID; sleep 5; kill -CONT $PPID";
                let status = Command::new("sh").args(["-c", script]).status().await?;
                ensure!(status.success(), "cannot pause this program");
            }
            Self::Failover => drop(cluster.kill(cluster.leader().await?).await?),
        }
        Ok(())
    }
}

pub async fn refresh(lab: &Lab) -> Result<Table> {
    let mut table = Table::new(&["After", "Received, bytes", "Time, ms"]);
    let dsm = lab.dsm().await?;
    let (array, _) = arrays::load(&dsm, arrays::mebibytes(lab)).await?;
    let reader = dsm.client(1).await?;
    let mut view = reader.array::<f64>(array.name()).open().await?.view(..).await?;
    for (row, (trouble, name)) in Trouble::ALL.into_iter().enumerate() {
        trouble.strike(&dsm.cluster).await?;
        array.region().swap(array.offset_of(row), f64::to_bits(-1.0)).await?;
        // The reader has its route again after this.
        reader.regions().await?;
        let before = reader.stats().bytes_received;
        let start = Instant::now();
        view.sync().await?;
        let time = millis(start.elapsed());
        ensure!(view[row * array.shape()[1]] == -1.0, "the view missed the change");
        add!(table, name, (reader.stats().bytes_received - before) as usize, time);
    }
    dsm.disconnect().await;
    Ok(table)
}

pub async fn mpi(lab: &Lab) -> Result<Table> {
    let (fetch, solver) = (Mpi::compile("fetch.c").await?, Mpi::compile("jacobi.c").await?);
    let dsm = lab.dsm().await?;
    let (array, _) = arrays::load(&dsm, arrays::mebibytes(lab)).await?;
    let mut fetches = Vec::new();
    let mut steps = Vec::new();
    for _ in 0..lab.rounds(ROUNDS) {
        let ours = arrays::fetch_rate(&array).await?;
        fetches.push([ours, fetch.run(arrays::mebibytes(lab)).await?.trim().parse()?]);
        let ours = jacobi::in_processes(&dsm, jacobi::steps(lab)).await?;
        let theirs = jacobi::in_ranks(&solver, jacobi::steps(lab)).await?;
        steps.push(jacobi::compare(&ours, &theirs)?);
    }
    dsm.disconnect().await;

    let mut table = Table::new(&["Work", "dsm", "MPI", "Unit", "Ratio"]);
    let works = [("fetch", Unit::Rate("MiB/s"), fetches), ("Jacobi", Unit::Time("ms/step"), steps)];
    for (work, unit, pairs) in works {
        let [ours, theirs] = [0, 1].map(|side| median(pairs.iter().map(|pair| pair[side])));
        add!(table, work, ours, theirs, unit.name(), unit.ratio(ours, theirs));
    }
    Ok(table)
}
