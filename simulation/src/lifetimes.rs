//! A scripted run: one key with a long time to live, while leaders keep dying.

use std::sync::Arc;
use std::time::Duration;

use dsm_client::internal::connect;
use dsm_client::{Config, Result};
use dsm_wire::Host;
use dsm_wire::config::Tuning;
use parking_lot::Mutex;

use crate::chance::Chance;
use crate::cluster::Cluster;
use crate::plan::Plan;
use crate::releases::Releases;
use crate::trace::{Detail, Trace};
use crate::workload::Stage;
use crate::world::{MachineId, World};
use crate::{configs, listener};

const TIME_TO_FORM: Duration = Duration::from_secs(2);
const CRASH_INTERVAL: Duration = Duration::from_secs(2);
const DOWNTIME: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// A read that takes longer than this has waited for a leader.
const PROMPT: Duration = Duration::from_millis(100);

/// What the key must live through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ordeal {
    /// The leader crashes every 2 s, and is down for 1 s.
    Elections,
    /// All nodes crash once, and are down for 1 s.
    Blackout,
}

/// In true time.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// From the start of the insertion until a read found the key gone.
    pub lived: Duration,
    /// How much of that the reader spent waiting for a leader.
    pub leaderless: Duration,
}

/// Inserts a key into a cluster of three, and reads it until it is gone. It fails if that takes twice `ttl`.
pub fn time_a_key(seed: u64, ttl: Duration, ordeal: Ordeal) -> Result<Timing, String> {
    let (chance, trace) = (Chance::new(seed), Trace::new(Detail::Quiet));
    let plan = Plan {
        nodes: 3,
        clients: 0,
        regions: Vec::new(),
        tuning: Tuning::default(),
        round_trip: None,
        drifts: false,
        releases: Releases::Latest,
        ..Plan::draw(&chance.fork())
    };
    let timing = Arc::new(Mutex::new(None));
    listener::listen(&trace, || {
        let stage = Stage::new(&plan, &chance.fork(), trace.clone());
        let world = World::new(&plan, chance.fork(), trace.clone());
        let mut cluster = Cluster::new(&plan, world, stage, chance.fork());
        cluster.run_for(TIME_TO_FORM);

        let config = configs::client(MachineId::Admin, &cluster.nodes()).cache_bytes(0);
        let (start, result, clock) = (cluster.world.now, timing.clone(), trace.clone());
        cluster.world.machine(MachineId::Admin).start(start, |host| async move {
            let timing = insert_and_poll(config, host, ttl, &clock).await;
            *result.lock() = Some(timing.map_err(|error| error.to_string()));
            std::future::pending().await
        });
        let mut victims = cluster.nodes();
        while timing.lock().is_none() && cluster.world.now < start + ttl * 2 {
            cluster.run_for(CRASH_INTERVAL);
            if ordeal == Ordeal::Elections {
                victims = Vec::from_iter(trace.leader());
            }
            for node in victims.drain(..) {
                cluster.world.machine(node).crash();
                cluster.hold_down(node, cluster.world.now + DOWNTIME);
            }
        }
    });
    let timing = timing.lock().take().unwrap_or(Err("the key has not ended".into()));
    trace.report().failure.map_or(timing, Err)
}

async fn insert_and_poll(
    config: Config,
    host: Host,
    ttl: Duration,
    trace: &Trace,
) -> Result<Timing> {
    let client = connect(config, host).await?;
    let map = client.map::<bool>("leases").open_or_create().await?;
    let began = trace.now();
    map.insert("key", &true).ttl(ttl).await?;
    let mut leaderless = Duration::ZERO;
    loop {
        let asked = trace.now();
        let is_gone = map.get("key").await?.is_none();
        if trace.now() - asked > PROMPT {
            leaderless += trace.now() - asked;
        }
        if is_gone {
            return Ok(Timing { lived: trace.now() - began, leaderless });
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
