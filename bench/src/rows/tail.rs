//! The 99th percentile of writes that arrive steadily, across a snapshot.
//!
//! etcd takes a snapshot every 100,000 entries, and so once in a round. dsm takes a checkpoint by
//! the size of its log, which a round alone would not fill, so its log is nearly filled beforehand.

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use dsm_harness::{Layout, Load, Plan};

use super::Scores;
use crate::lab::{Lab, SMALL};
use crate::race::{Figure, Work};
use crate::systems::{Dsm, Elections, Etcd, Shape};

const RATE: u32 = 5000;
/// The most writes in flight. Any more wait for their turn, and are timed from when they were due.
const WORK: Work = Work::writes(512);

pub async fn measure(lab: &Lab) -> Result<Scores> {
    let seconds = lab.or_quick(20, 3);
    let length = Duration::from_secs(seconds);
    let load = Load { warm_up: length / 40, length, rate: NonZeroU32::new(RATE) };
    let mut scores = Scores::new(Figure::WRITE_TAIL.unit());
    for _ in 0..lab.rounds(3) {
        let dsm = lab.dsm().await?;
        let ours = dsm.contestant(Shape::LINEARIZABLE, WORK).await?;
        fill_log(&dsm, seconds * u64::from(RATE * SMALL.size)).await?;
        let start = SystemTime::now() + load.warm_up;
        scores.add(&ours.name, Figure::WRITE_TAIL.of(&ours.turn(load).await?));
        ensure!(last_checkpoint(&dsm)? > start, "a node of dsm took no checkpoint in the round");
        dsm.disconnect().await;
        drop(dsm);

        let etcd = Etcd::start(&lab.etcd, Elections::Default).await?;
        let theirs = etcd.contestant(WORK).await?;
        scores.add(&theirs.name, Figure::WRITE_TAIL.of(&theirs.turn(load).await?));
    }
    Ok(scores)
}

/// Overwrites one value until a checkpoint is about `short` bytes away. The value is too small to count
/// as a bulk write, even on a follower that syncs several at once.
async fn fill_log(dsm: &Dsm, short: u64) -> Result<()> {
    let layout = Layout { size: 4 << 10, locations: 1 };
    let region = dsm.region(Shape::UNCACHED, layout).await?;
    for _ in 0..Plan::default().tuning.checkpoint_bytes.0.saturating_sub(short) / layout.bytes() {
        layout.fill(&region, drop).await?;
    }
    Ok(())
}

/// The time since which every node has written a checkpoint.
fn last_checkpoint(dsm: &Dsm) -> Result<SystemTime> {
    dsm.cluster.nodes().into_iter().try_fold(SystemTime::now(), |earliest, node| {
        let file = dsm.cluster.folder().data_dir(node).join("checkpoint");
        let written = file.metadata().and_then(|it| it.modified());
        Ok(earliest.min(written.with_context(|| format!("cannot read {file:?}"))?))
    })
}
