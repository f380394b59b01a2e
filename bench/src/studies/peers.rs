//! Comparisons in which a peer has the advantage.

use anyhow::Result;
use dsm_harness::Access;

use super::ROUNDS;
use crate::lab::Lab;
use crate::race::{Figure, Work, race};
use crate::rows::{Outcome, Scores, failover, stores};
use crate::systems::{Elections, Redis, Shape};
use crate::table::{Table, add};

fn table(outcomes: impl IntoIterator<Item = Outcome>) -> Table {
    let mut table = Table::new(&["Work", "dsm", "Peer", "Unit", "Ratio", "Against"]);
    for it in outcomes {
        add!(table, &*it.row, it.ours, it.peer, &*it.unit, it.ratio, &*it.against);
    }
    table
}

pub async fn failover(lab: &Lab) -> Result<Table> {
    Ok(table([failover::of_leader(lab, Elections::Matched).await?.judge("failover")?]))
}

pub async fn redis(lab: &Lab) -> Result<Table> {
    let (dsm, redis) = tokio::try_join!(lab.dsm(), Redis::start())?;
    let mut outcomes = Vec::new();
    for (name, work, figure) in [
        ("one write at a time", Work::writes(1), Figure::WRITE),
        ("512 writes in flight", Work::writes(512), Figure::WRITES),
        ("512 reads in flight", Work::reads(512), Figure::READS),
    ] {
        let mut contestants = vec![dsm.contestant(Shape::UNCACHED, work).await?];
        match work.tasks {
            1 => contestants.push(redis.pipelines(Access::Write, 1, 1).await?),
            _ => contestants.extend(stores::redis_pipelines(&redis, work.access).await?),
        }
        let records = race(&contestants, lab.turn(), lab.rounds(ROUNDS)).await?;
        outcomes.push(Scores::of(records, figure).judge(name)?);
    }
    dsm.disconnect().await;
    Ok(table(outcomes))
}
