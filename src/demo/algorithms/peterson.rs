//! Peterson's lock on three models, under one partition.
//!
//! Each side raises its flag and then reads the other's. That is the store-buffering litmus test, so
//! the lock fails on exactly the models that let both reads miss both writes.

use std::time::Duration;

use anyhow::Result;
use dsm_algorithms::mutex::{Lock, Peterson};
use dsm_algorithms::{Layout, Process, RegionMemory};
use dsm_client::{Client, Model};
use dsm_harness::{Cluster, Node, PATIENCE};
use tokio::sync::watch;
use tokio::time::timeout;

use super::Findings;
use crate::exit::Exit;

/// How long a partition lasts, and then how long each process stays inside, unless both get in.
const WINDOW: Duration = Duration::from_millis(500);

const LEGEND: &str = "\
Two processes, at n1 and n2, ask for Peterson's lock while the nodes are cut off from each other.
sequential makes them wait for the network. On abd their majorities meet at n3. On pram each node
answers alone, so neither process sees the other's flag. Applications should use `dsm lock`.";

pub async fn compare_models(cluster: &Cluster) -> Result<Exit> {
    let mut findings = Findings::new(["Peterson on", "mutual exclusion"]);
    for (model, should_hold) in
        [(Model::Sequential, true), (Model::Abd, true), (Model::Pram, false)]
    {
        // A collision ends the window, so where one is due it can be long enough for any machine.
        let holds = !collide(cluster, model, if should_hold { WINDOW } else { PATIENCE }).await?;
        let finding = if holds { "holds" } else { "fails: both were inside at once" };
        findings.add([model.to_string(), finding.to_owned()], holds == should_hold);
    }
    findings.print(LEGEND)
}

/// Who is in the critical section, as an observer outside the memory sees it.
#[derive(Default)]
struct Room {
    inside: usize,
    has_collided: bool,
}

async fn collide(cluster: &Cluster, model: Model, window: Duration) -> Result<bool> {
    cluster.serving().await?;
    let (proxy, mut locks, mut links) = (cluster.proxy(), Vec::new(), Vec::new());
    for (id, (home, away)) in [(Node(1), Node(2)), (Node(2), Node(1))].into_iter().enumerate() {
        let (config, party) = cluster.linked_config()?;
        let client = Client::connect(config.node(home.to_string()).timeout(PATIENCE)).await?;
        let region = client.region(&format!("peterson-{model}")).size(4096).model(model);
        let memory = RegionMemory::new(region.open_or_create().await?)?;
        locks.push(Peterson::new(&mut Layout::new(memory, Process::new(id, 2)?))?);
        links.push((party, away));
    }
    links.into_iter().for_each(|(party, away)| proxy.cut(party, away));
    cluster.nodes().into_iter().for_each(|node| cluster.isolate_from_peers(node));

    let room = watch::Sender::new(Room::default());
    let linger = async || {
        timeout(window, room.subscribe().wait_for(|room| room.has_collided)).await.ok();
    };
    let visit = async |lock: &Peterson<RegionMemory>| {
        lock.acquire().await?;
        room.send_modify(|room| {
            room.inside += 1;
            room.has_collided |= room.inside > 1;
        });
        linger().await;
        room.send_modify(|room| room.inside -= 1);
        lock.release().await
    };
    let heal = async {
        linger().await;
        proxy.heal();
        Ok(())
    };
    tokio::try_join!(visit(&locks[0]), visit(&locks[1]), heal)?;
    Ok(room.borrow().has_collided)
}
