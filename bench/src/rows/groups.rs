//! The write rate of more nodes in more groups, with each node capped at the same share of a core.
//!
//! The clusters cannot take turns, since the idle nodes of one would take CPU from the next.

use std::time::Duration;

use anyhow::{Context, Result};
use dsm_client::Client;
use dsm_client::internal::groups::change;
use dsm_harness::{Load, RegionWorker};
use dsm_wire::groups::{GroupChange, NewGroups};

use super::Scores;
use crate::caps::Cap;
use crate::lab::{Lab, SMALL};
use crate::race::{Contestant, Figure, race};
use crate::systems::{Dsm, Shape};
use crate::table::rounded;

/// Nine nodes have one core in all, which leaves another to the client.
const CORES: f64 = 1.0 / 9.0;
const REGIONS: usize = 3;
/// A capped node runs in short bursts, so it takes this many to keep its batches full.
const TASKS_PER_REGION: usize = 8192;
const ROUNDS: usize = 5;

pub async fn measure(lab: &Lab) -> Result<Scores> {
    let mut scores = Scores::new(Figure::WRITES.unit());
    for (name, nodes, groups) in [("three nodes in one group", 3, 0), (Dsm::NAME, 9, 3)] {
        for rate in rates(lab, nodes, groups).await? {
            scores.add(name, rate);
        }
    }
    // The controls: neither more nodes nor more groups help alone.
    for (nodes, groups) in [(9, 0), (3, 3)] {
        let shown: Vec<String> =
            rates(lab, nodes, groups).await?.into_iter().map(rounded).collect();
        eprintln!("    as a control, writes/s: {}", shown.join("  "));
    }
    Ok(scores)
}

/// The rate of each round.
async fn rates(lab: &Lab, nodes: usize, groups: u8) -> Result<Vec<f64>> {
    let dsm = Dsm::start(lab.cluster().nodes(nodes)).await?;
    if groups > 0 {
        let admin = Client::connect(dsm.cluster.folder().admin_config()?).await?;
        let new =
            NewGroups { request: 1, count: groups, replicas: 3, nodes: Vec::new(), quota: None };
        change(&admin, GroupChange::Add(new), |_| {}).await?;
        admin.close().await;
    }
    let mut regions = Vec::new();
    for _ in 0..REGIONS {
        regions.push(dsm.region(Shape::LINEARIZABLE, SMALL).await?);
    }
    let writers = Contestant::new(Dsm::NAME, move || {
        let tasks = regions.iter().flat_map(|region| std::iter::repeat_n(region, TASKS_PER_REGION));
        tasks.map(|region| RegionWorker::new(region.clone(), SMALL, 1.0)).collect()
    });

    let cap = |node| Cap::new(dsm.cluster.pid(node).context("a node has stopped")?, CORES);
    let caps = dsm.cluster.nodes().into_iter().map(cap).collect::<Result<Vec<Cap>>>()?;
    let length = Duration::from_millis(lab.or_quick(2000, 500));
    let records = race(&[writers], Load { length, ..lab.turn() }, lab.rounds(ROUNDS)).await?;
    let mut shares = Vec::new();
    for cap in caps {
        let periods = cap.periods()?;
        shares.push(format!("{}%", 100 * periods.throttled / periods.all.max(1)));
    }
    eprintln!(
        "  {nodes} nodes, {groups} data groups; periods in which each met its cap: {}",
        shares.join(" ")
    );
    dsm.disconnect().await;
    Ok(records[0].turns.iter().map(|turn| turn.rate).collect())
}
