//! Crashes, pauses and partitions for a workload to live through.

use std::cell::Cell;
use std::time::Duration;

use dsm_client::{Client, Config};
use dsm_harness::{Cluster, Episode, Fault, FaultKind, Schedule, eventually};
use futures::future::try_join_all;

const KINDS: [FaultKind; 3] = [FaultKind::Crash, FaultKind::Pause, FaultKind::Partition];
/// Long enough for each kind to strike a minority, and one to strike the majority.
const LENGTH: Duration = Duration::from_secs(6);
/// The operations that must complete before the first fault, and after each.
const PROGRESS: u64 = 30;

/// What a workload and its tormentor share.
#[derive(Default)]
pub struct Progress {
    completed: Cell<u64>,
    is_over: Cell<bool>,
    last_value: Cell<u64>,
}

impl Progress {
    pub fn complete(&self) {
        self.completed.update(|count| count + 1);
    }

    pub fn completed(&self) -> u64 {
        self.completed.get()
    }

    pub fn end(&self) {
        self.is_over.set(true);
    }

    /// Rests for a moment, and says whether the workload goes on.
    pub async fn goes_on(&self) -> bool {
        tokio::time::sleep(Duration::from_millis(5)).await;
        !self.is_over.get()
    }

    /// A value that has not been written before.
    pub fn fresh_value(&self) -> u64 {
        self.last_value.update(|value| value + 1);
        self.last_value.get()
    }
}

/// A client for each node, which uses another only while its own is in trouble.
pub async fn spread_clients(cluster: &Cluster, config: Config) -> Vec<Client> {
    let configs =
        cluster.nodes().into_iter().map(|node| config.clone().prefer_node(node.to_string()));
    try_join_all(configs.map(Client::connect)).await.unwrap()
}

/// Injects random faults. Fails unless each really strikes, and `completed` rises after each.
pub async fn torment(cluster: &Cluster, completed: impl Fn() -> u64) {
    let mut episodes = Schedule::generate(rand::random(), 3, LENGTH, &KINDS).episodes;
    assert!(KINDS.iter().all(|&kind| episodes.iter().any(|episode| episode.fault.kind == kind)));
    assert!(episodes.iter().any(|episode| episode.fault.takes_majority(3)));

    let makes_progress = async || {
        let goal = completed() + PROGRESS;
        eventually("the workload to make progress", async || completed() >= goal).await.unwrap();
    };
    for (index, Episode { calm, fault, length }) in episodes.iter_mut().enumerate() {
        tokio::join!(tokio::time::sleep(*calm), makes_progress());
        if index % 2 == 0 && !fault.takes_majority(3) {
            fault.victims = vec![cluster.leader().await.unwrap()];
        }
        println!("after {} operations: {fault} for {length:?}", completed());
        strike(cluster, fault, *length).await;
    }
    cluster.serving().await.unwrap();
    makes_progress().await;
}

async fn strike(cluster: &Cluster, fault: &Fault, length: Duration) {
    let victim = fault.victims[0];
    let dropped = || -> u64 {
        let parties = cluster.parties().into_iter();
        parties.map(|party| cluster.proxy().counts(party, victim).dropped).sum()
    };
    let (pid, dropped_before) = (cluster.pid(victim).expect("no node stops by itself"), dropped());
    fault.inject(cluster).await.unwrap();
    tokio::time::sleep(length).await;
    if fault.kind == FaultKind::Partition {
        eventually("a packet to be lost", async || dropped() > dropped_before).await.unwrap();
    }
    fault.heal(cluster).await.unwrap();
    assert_eq!(cluster.pid(victim) != Some(pid), fault.kind == FaultKind::Crash);
}
