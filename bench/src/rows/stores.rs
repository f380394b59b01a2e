//! Closed loops of reads, writes and locks.

use anyhow::Result;
use dsm_harness::Access;

use super::Scores;
use crate::lab::Lab;
use crate::race::{Contestant, Figure, Work, race};
use crate::systems::{Dsm, Elections, Etcd, Redis, Shape};

const ROUNDS: usize = 5;

/// The writes that a pipeline keeps in flight.
const IN_FLIGHT: usize = 512;
/// How many pipelines share those, in the ways that are tried.
const LANES: [usize; 2] = [1, 4];

pub(super) async fn run(
    lab: &Lab,
    dsm: &Dsm,
    contestants: &[Contestant],
    figure: Figure,
) -> Result<Scores> {
    let records = race(contestants, lab.turn(), lab.rounds(ROUNDS)).await?;
    dsm.disconnect().await;
    Ok(Scores::of(records, figure))
}

pub async fn accesses(
    lab: &Lab,
    shape: Shape,
    work: Work,
    figure: Figure,
    with_zookeeper: bool,
) -> Result<Scores> {
    let zookeeper = if with_zookeeper { Some(lab.zookeeper().await?) } else { None };
    let (dsm, etcd) = tokio::try_join!(lab.dsm(), Etcd::start(&lab.etcd, Elections::Default))?;
    let mut contestants = vec![dsm.contestant(shape, work).await?, etcd.contestant(work).await?];
    if let Some(zookeeper) = &zookeeper {
        contestants.push(zookeeper.contestant(work).await?);
    }
    run(lab, &dsm, &contestants, figure).await
}

pub async fn locks(lab: &Lab, clients: usize, figure: Figure) -> Result<Scores> {
    let (dsm, etcd) = tokio::try_join!(lab.dsm(), Etcd::start(&lab.etcd, Elections::Default))?;
    run(lab, &dsm, &[dsm.lockers(clients).await?, etcd.lockers(clients).await?], figure).await
}

/// Pipelined `causal` writes.
pub async fn pipelines(lab: &Lab) -> Result<Scores> {
    let (dsm, redis) = tokio::try_join!(lab.dsm(), Redis::start())?;
    let mut contestants = in_lanes(async |lanes, batch| dsm.pipelines(lanes, batch).await).await?;
    contestants.extend(redis_pipelines(&redis, Access::Write).await?);
    run(lab, &dsm, &contestants, Figure::WRITES).await
}

pub async fn redis_pipelines(redis: &Redis, access: Access) -> Result<Vec<Contestant>> {
    in_lanes(async |lanes, batch| redis.pipelines(access, lanes, batch).await).await
}

/// A contestant for each way of sharing out what is in flight.
async fn in_lanes(
    enter: impl AsyncFn(usize, usize) -> Result<Contestant>,
) -> Result<Vec<Contestant>> {
    let mut contestants = Vec::new();
    for lanes in LANES {
        let mut contestant = enter(lanes, IN_FLIGHT / lanes).await?;
        contestant.name += &format!(" ({lanes} × {})", IN_FLIGHT / lanes);
        contestants.push(contestant);
    }
    Ok(contestants)
}
