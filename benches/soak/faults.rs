//! One fault at a time, and the elections that come with each.

use std::time::Duration;

use anyhow::Result;
use dsm_client::{Client, Model};
use dsm_harness::{Cluster, Node, PATIENCE, wait_for_within};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep};

/// How long a node has to recover its data and to catch up.
const TIME_TO_RETURN: Duration = Duration::from_secs(180);
/// The time with no fault after each return.
const REST: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Slow,
    Hung,
    Dead,
}

pub struct Nemesis<'a> {
    cluster: &'a Cluster,
    client: Client,
    random: StdRng,
    /// How many terms began while the leader had a fault, and how many while it had none.
    explained: u64,
    unexplained: u64,
}

impl<'a> Nemesis<'a> {
    pub fn new(cluster: &'a Cluster, client: Client, seed: u64) -> Self {
        Self { cluster, client, random: StdRng::seed_from_u64(seed), explained: 0, unexplained: 0 }
    }

    pub async fn run(&mut self, duration: Duration) -> Result<()> {
        let start = Instant::now();
        let (mut leader, mut term) = self.settle().await?;
        for fault in [Fault::Slow, Fault::Hung, Fault::Dead].into_iter().cycle() {
            if start.elapsed() >= duration {
                break;
            }
            let victim = *self.cluster.nodes().choose(&mut self.random).expect("there are nodes");
            let time = Duration::from_secs(self.random.random_range(5..=35));
            let role = if victim == leader { "the leader" } else { "a follower" };
            print!(
                "{:4} s: {victim}, {role}, is {fault:?} for {time:?}",
                start.elapsed().as_secs()
            );
            self.strike(fault, victim, time).await?;

            let healed = Instant::now();
            let (_, term_on_return) = self.settle().await?;
            print!(", and back after {:.1?}", healed.elapsed());
            if matches!(fault, Fault::Dead) {
                self.release_scattered().await?;
            }
            sleep(REST).await;
            let (next_leader, next_term) = self.settle().await?;
            println!("; {} new terms", next_term - term);
            let explained = if victim == leader { term_on_return - term } else { 0 };
            self.explained += explained;
            self.unexplained += next_term - term - explained;
            (leader, term) = (next_leader, next_term);
        }
        Ok(())
    }

    async fn strike(&self, fault: Fault, victim: Node, time: Duration) -> Result<()> {
        match fault {
            Fault::Slow => self.cluster.starve(victim, time).await?,
            Fault::Hung => {
                self.cluster.pause(victim).await?;
                sleep(time).await;
                self.cluster.resume(victim)?;
            }
            Fault::Dead => {
                self.cluster.kill(victim).await?;
                sleep(time).await;
                self.cluster.start(victim).await?;
            }
        }
        Ok(())
    }

    /// Releases every other word of 16 MiB at once, which is no fault and must cause no election.
    async fn release_scattered(&self) -> Result<()> {
        const SIZE: u64 = 16 << 20;
        let builder = self.client.region("scattered").size(SIZE).model(Model::Release);
        let region = builder.timeout(PATIENCE).create().await?;
        for offset in (0..SIZE).step_by(16) {
            region.store(offset, offset).await?;
            tokio::task::coop::consume_budget().await;
        }
        region.sync().await?;
        Ok(self.client.delete_region("scattered").await?)
    }

    /// Waits until every node is ready in one term. Returns the leader and that term.
    async fn settle(&self) -> Result<(Node, u64)> {
        let find = async || {
            let nodes = self.client.status().await.ok()?;
            let leader = nodes.iter().find(|node| node.leader)?;
            let is_settled = nodes.iter().all(|node| node.ready && node.term == leader.term);
            Node::named(&leader.name).filter(|_| is_settled).map(|node| (node, leader.term))
        };
        Ok(wait_for_within(TIME_TO_RETURN, "every node to be ready", find).await?)
    }

    /// Returns how many elections no fault explains.
    pub fn report(&self) -> u64 {
        let times = |words| -> usize {
            let log = |node| std::fs::read_to_string(self.cluster.folder().log_file(node));
            let logs = self.cluster.nodes().into_iter().filter_map(|node| log(node).ok());
            logs.map(|log| log.matches(words).count()).sum()
        };
        println!(
            "{} checkpoints, {} snapshots and {} gossip transfers",
            times("wrote a checkpoint"),
            times("installing a snapshot"),
            times("installing a peer's state"),
        );
        println!(
            "{} elections with a fault of the leader, {} without",
            self.explained, self.unexplained
        );
        self.unexplained
    }
}
