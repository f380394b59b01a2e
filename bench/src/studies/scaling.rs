//! The cost of more nodes, more clients and longer links.

use std::time::Duration;

use anyhow::Result;
use dsm_harness::{Layout, Load, MODELS};

use super::ROUNDS;
use crate::lab::{Lab, SMALL};
use crate::race::{Figure, Work, race};
use crate::systems::{Dsm, Shape};
use crate::table::{Table, add};

pub async fn nodes(lab: &Lab) -> Result<Table> {
    const SIZES: [usize; 3] = [1, 3, 5];
    let (mut clusters, mut contestants) = (Vec::new(), Vec::new());
    for nodes in SIZES {
        let dsm = Dsm::start(lab.cluster().nodes(nodes)).await?;
        for tasks in [1, 512] {
            contestants.push(dsm.contestant(Shape::LINEARIZABLE, Work::writes(tasks)).await?);
        }
        clusters.push(dsm);
    }
    let records = race(&contestants, lab.turn(), lab.rounds(ROUNDS)).await?;
    futures::future::join_all(clusters.iter().map(Dsm::disconnect)).await;

    let mut table = Table::new(&["Nodes", "Write, ms", "Writes/s"]);
    for (nodes, [alone, many]) in SIZES.into_iter().zip(records.as_chunks().0) {
        add!(table, nodes, Figure::WRITE.median(alone), Figure::WRITES.median(many));
    }
    Ok(table)
}

/// The counts cannot take turns, since idle clients would weigh on the smaller ones.
pub async fn clients(lab: &Lab) -> Result<Table> {
    let mut table = Table::new(&["Clients", "Writes/s", "Median, ms", "99%, ms"]);
    let dsm = lab.dsm().await?;
    for clients in [1, 4, 16, 32, 64, 128, 256] {
        let writers = dsm.contestant(Shape::LINEARIZABLE, Work::writes(1).clients(clients)).await?;
        let records = race(&[writers], lab.turn(), lab.rounds(ROUNDS)).await?;
        let [rate, median, tail] =
            [Figure::WRITES, Figure::WRITE, Figure::WRITE_TAIL].map(|it| it.median(&records[0]));
        add!(table, clients, rate, median, tail);
    }
    dsm.disconnect().await;
    Ok(table)
}

pub async fn distance(lab: &Lab) -> Result<Table> {
    let dsm = Dsm::start(lab.cluster().proxied()).await?;
    let parties = dsm.cluster.parties();
    for &from in &parties {
        for &to in &parties {
            dsm.cluster.proxy().delay(from, to, Duration::from_millis(10));
        }
    }
    let work = Work { layout: Layout { locations: 16, ..SMALL }, ..Work::writes(1) };
    let load = Load { warm_up: Duration::from_millis(100), ..lab.turn() };

    let mut table = Table::new(&["Model", "Read, ms", "Write, ms"]);
    for model in MODELS {
        let shape = Shape::Uncached(model);
        let reads = dsm.mixed(shape, work, 0.0).await?.turn(load).await?;
        let writes = dsm.mixed(shape, work, 1.0).await?.turn(load).await?;
        add!(table, &*model.to_string(), Figure::READ.of(&reads), Figure::WRITE.of(&writes));
    }
    dsm.disconnect().await;
    Ok(table)
}
