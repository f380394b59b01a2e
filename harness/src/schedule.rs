//! Faults picked by a seed.
//!
//! The seed fixes which faults strike which nodes, in what order and for how long. It cannot fix
//! how real processes interleave, so two runs of one schedule record different histories.

use std::fmt;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::{Cluster, Node, Party, Result};

/// How long the majority is away. A call with a timeout below half of this is sure to be refused.
const OUTAGE: Duration = Duration::from_millis(1000);
/// The calm that follows the outage, and the one that ends a schedule.
const RECOVERY: Duration = Duration::from_millis(600);

/// A way in which nodes fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    /// They are killed, and later restarted.
    Crash,
    /// They are frozen.
    Pause,
    /// They are cut off from everyone.
    Partition,
    /// Their links lose packets.
    Loss,
    /// Their links are slow.
    Delay,
}

impl FaultKind {
    /// Every kind.
    pub const ALL: [Self; 5] = [Self::Crash, Self::Pause, Self::Partition, Self::Loss, Self::Delay];

    /// The name used on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Crash => "crash",
            Self::Pause => "pause",
            Self::Partition => "partition",
            Self::Loss => "loss",
            Self::Delay => "delay",
        }
    }

    /// Whether a node that it strikes answers nobody.
    pub fn silences(self) -> bool {
        !matches!(self, Self::Loss | Self::Delay)
    }
}

/// One fault. It displays as what is done, such as `kill -9 n2`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// What happens.
    pub kind: FaultKind,
    /// To which nodes.
    pub victims: Vec<Node>,
    /// The percentage of packets lost, or the milliseconds of delay each way.
    pub severity: u8,
}

impl Fault {
    /// Whether it leaves less than a majority of a cluster of `nodes` able to answer.
    pub fn takes_majority(&self, nodes: usize) -> bool {
        self.kind.silences() && 2 * self.victims.len() >= nodes
    }

    /// Starts the fault. All kinds but a crash and a pause need a proxied cluster.
    pub async fn inject(&self, cluster: &Cluster) -> Result<()> {
        let (loss, delay) = (f64::from(self.severity) / 100.0, self.severity.into());
        for &node in &self.victims {
            let both_ways = |other| [(Party::Node(node), other), (other, Party::Node(node))];
            let links = cluster.parties().into_iter().flat_map(both_ways);
            match self.kind {
                FaultKind::Crash => drop(cluster.kill(node).await?),
                FaultKind::Pause => cluster.pause(node).await?,
                FaultKind::Partition => cluster.proxy().isolate(node),
                FaultKind::Loss => {
                    links.for_each(|(from, to)| cluster.proxy().lose(from, to, loss))
                }
                FaultKind::Delay => links.for_each(|(from, to)| {
                    cluster.proxy().delay(from, to, Duration::from_millis(delay));
                }),
            }
        }
        Ok(())
    }

    /// Ends the fault. It does not wait for the nodes to serve again.
    pub async fn heal(&self, cluster: &Cluster) -> Result<()> {
        for &node in &self.victims {
            match self.kind {
                FaultKind::Crash => drop(cluster.start(node).await?),
                FaultKind::Pause => cluster.resume(node)?,
                _ => cluster.proxy().rejoin(node),
            }
        }
        Ok(())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let victims: Vec<String> = self.victims.iter().map(Node::to_string).collect();
        let (victims, severity) = (victims.join(", "), self.severity);
        f.pad(&match self.kind {
            FaultKind::Crash => format!("kill -9 {victims}"),
            FaultKind::Pause => format!("freeze {victims}"),
            FaultKind::Partition => format!("cut off {victims}"),
            FaultKind::Loss => format!("drop {severity}% of packets at {victims}"),
            FaultKind::Delay => format!("delay packets {severity} ms at {victims}"),
        })
    }
}

/// A calm, and then a fault.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Episode {
    /// How long nothing is wrong.
    pub calm: Duration,
    /// What then goes wrong.
    pub fault: Fault,
    /// For how long.
    pub length: Duration,
}

/// Faults that come one after another, about one a second.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// The faults, in order.
    pub episodes: Vec<Episode>,
    /// The calm after the last.
    pub rest: Duration,
}

impl Schedule {
    /// Picks faults for about `duration`. Every kind comes once before any comes again.
    ///
    /// Halfway, one fault takes the majority away, if one of `kinds` can. The others spare it,
    /// unless the cluster is too small to lose any node.
    pub fn generate(seed: u64, nodes: usize, duration: Duration, kinds: &[FaultKind]) -> Self {
        let mut dice = Dice { rng: StdRng::seed_from_u64(seed), nodes };
        let minority = nodes.saturating_sub(1) / 2;
        let mut outage = dice.shuffled(kinds.to_vec()).into_iter().find(|kind| kind.silences());
        let (mut episodes, mut deck) = (Vec::new(), Vec::new());
        let (mut elapsed, mut least_calm) = (Duration::ZERO, Duration::ZERO);
        loop {
            let calm = dice.millis(250..400).max(std::mem::take(&mut least_calm));
            let (fault, length) = match outage.take_if(|_| elapsed + OUTAGE >= duration / 2) {
                Some(kind) => {
                    least_calm = RECOVERY;
                    (dice.fault(kind, minority + 1), OUTAGE)
                }
                None => {
                    if deck.is_empty() {
                        deck = dice.shuffled(kinds.to_vec());
                    }
                    let length = dice.millis(400..700);
                    let fits = elapsed + calm + length + RECOVERY <= duration;
                    let Some(kind) = deck.pop().filter(|_| fits) else { break };
                    let most = if kind.silences() { minority } else { nodes };
                    let victims = dice.rng.random_range(1..=most.max(1));
                    (dice.fault(kind, victims), length)
                }
            };
            elapsed += calm + length;
            episodes.push(Episode { calm, fault, length });
        }
        Self { episodes, rest: duration.saturating_sub(elapsed).max(RECOVERY) }
    }

    /// Injects and heals each fault in turn.
    pub async fn run(&self, cluster: &Cluster) -> Result<()> {
        for Episode { calm, fault, length } in &self.episodes {
            tokio::time::sleep(*calm).await;
            fault.inject(cluster).await?;
            tokio::time::sleep(*length).await;
            fault.heal(cluster).await?;
        }
        tokio::time::sleep(self.rest).await;
        Ok(())
    }
}

struct Dice {
    rng: StdRng,
    nodes: usize,
}

impl Dice {
    fn millis(&mut self, range: std::ops::Range<u64>) -> Duration {
        Duration::from_millis(self.rng.random_range(range))
    }

    fn shuffled<T>(&mut self, mut items: Vec<T>) -> Vec<T> {
        items.shuffle(&mut self.rng);
        items
    }

    fn fault(&mut self, kind: FaultKind, count: usize) -> Fault {
        let mut victims = self.shuffled(Node::first(self.nodes).collect());
        victims.truncate(count);
        victims.sort();
        let severity = if kind.silences() { 0 } else { self.rng.random_range(5..=25) };
        Fault { kind, victims, severity }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn generate(seed: u64, nodes: usize, seconds: u64) -> Schedule {
        Schedule::generate(seed, nodes, Duration::from_secs(seconds), &FaultKind::ALL)
    }

    #[test]
    fn the_seed_decides_the_schedule() {
        assert_eq!(generate(7, 3, 10), generate(7, 3, 10));
        assert_ne!(generate(7, 3, 10), generate(8, 3, 10));
    }

    #[test]
    fn ten_seconds_hold_every_kind_of_fault() {
        for seed in 0..200 {
            let episodes = generate(seed, 3, 10).episodes;
            let has = |kind| episodes.iter().any(|episode| episode.fault.kind == kind);
            assert!(FaultKind::ALL.into_iter().all(has), "seed {seed}");
        }
    }

    #[test]
    fn the_majority_goes_exactly_once() {
        for (seed, nodes, seconds) in (0..600).map(|it| (it, 3 + it as usize % 5, 1 + it % 12)) {
            let episodes = generate(seed, nodes, seconds).episodes;
            let outages = episodes.iter().filter(|episode| episode.fault.takes_majority(nodes));
            assert_eq!(outages.count(), 1, "seed {seed}");
        }
    }
}
