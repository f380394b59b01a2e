//! The longest time in which a lone client completes nothing, when a node is killed under it.
//!
//! Each kill has a new cluster. An operation that is in flight at the end of the watch is waited
//! for, so a pause is never cut short.

use std::time::Duration;

use anyhow::{Context, Result};
use dsm_harness::{Load, Node};
use rustix::process::{Pid, Signal, kill_process};

use super::Scores;
use crate::lab::Lab;
use crate::race::{Contestant, Figure, Work};
use crate::systems::{Dsm, Elections, Etcd, Shape};

const WARM_UP: Duration = Duration::from_millis(200);
/// From the call for a turn until the kill. It outlasts the rest before the turn, and the warm-up.
const FUSE: Duration = Duration::from_millis(600);
/// With no leader to lose, the pause could come when the dead node's connections time out.
const PAST_TIMEOUTS: Duration = Duration::from_millis(3800);
const PAST_THE_KILL: Duration = Duration::from_millis(800);

pub async fn of_leader(lab: &Lab, elections: Elections) -> Result<Scores> {
    let mut scores = Scores::new(Figure::LongestPause.unit());
    for _ in 0..lab.rounds(7) {
        let dsm = lab.dsm().await?;
        let writer = dsm.contestant(Shape::LINEARIZABLE, Work::writes(1)).await?;
        let leader = dsm.cluster.leader().await?;
        scores.add(&writer.name, ours(dsm, &writer, leader, PAST_THE_KILL).await?);
        add_etcd(lab, elections, &mut scores).await?;
    }
    Ok(scores)
}

/// A round kills each node of an `abd` region in turn, and counts the worst of the three.
pub async fn of_quorum(lab: &Lab) -> Result<Scores> {
    let mut scores = Scores::new(Figure::LongestPause.unit());
    for _ in 0..lab.rounds(3) {
        let mut worst = 0.0;
        for place in 0..3 {
            let dsm = lab.dsm().await?;
            let client = dsm.mixed(Shape::ABD, Work::writes(1), 0.5).await?;
            // Counted from the leader, so that one of the three is sure to be it.
            let victim = Node((dsm.cluster.leader().await?.0 + place) % 3 + 1);
            let watch = lab.or_quick(PAST_TIMEOUTS, PAST_THE_KILL);
            worst = ours(dsm, &client, victim, watch).await?.max(worst);
        }
        scores.add(Dsm::NAME, worst);
        add_etcd(lab, Elections::Default, &mut scores).await?;
    }
    Ok(scores)
}

async fn ours(dsm: Dsm, client: &Contestant, victim: Node, watch: Duration) -> Result<f64> {
    let pid = dsm.cluster.pid(victim).with_context(|| format!("{victim} is not running"))?;
    let pause = pause(client, pid, watch).await?;
    dsm.disconnect().await;
    Ok(pause)
}

async fn add_etcd(lab: &Lab, elections: Elections, scores: &mut Scores) -> Result<()> {
    let etcd = Etcd::start(&lab.etcd, elections).await?;
    let leader = etcd.leader().await?;
    let writer = etcd.survivor(leader).await?;
    scores.add(&writer.name, pause(&writer, etcd.pid(leader), PAST_THE_KILL).await?);
    Ok(())
}

async fn pause(client: &Contestant, victim: u32, watch: Duration) -> Result<f64> {
    let victim = Pid::from_raw(victim.cast_signed()).context("a node has no process id")?;
    let kill = async {
        tokio::time::sleep(FUSE).await;
        kill_process(victim, Signal::KILL).context("cannot kill a node")
    };
    let load = Load { warm_up: WARM_UP, length: watch, rate: None };
    let (turn, ()) = tokio::try_join!(client.turn(load), kill)?;
    Ok(Figure::LongestPause.of(&turn))
}
