//! etcd, through `etcd-client`.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dsm_harness::{Access, PATIENCE, Worker};
use etcd_client::{Client, KvClient, LockClient, LockOptions};
use futures::{StreamExt, TryStreamExt, stream};

use super::Keys;
use super::servers::{NODES, Servers, addresses};
use crate::lab::SMALL;
use crate::race::{Contestant, Work};

/// etcd takes seven seconds to give up a write that went to a dead leader. A client that tries
/// again after this time sees little more than the election.
const RETRY_AFTER: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug)]
pub enum Elections {
    /// A heartbeat of 100 ms, and a timeout of 1 to 2 s.
    Default,
    /// dsm's heartbeat of 50 ms, and the least timeout that etcd allows with it: 250 to 500 ms.
    Matched,
}

pub struct Etcd {
    servers: Servers,
    addresses: [SocketAddr; NODES],
    name: String,
}

impl Etcd {
    pub async fn start(binary: &Path, elections: Elections) -> Result<Self> {
        let (mut servers, [addresses, peers]) = (Servers::new("etcd")?, addresses()?);
        let members = std::array::from_fn::<_, NODES, _>(|it| format!("{it}=http://{}", peers[it]));
        for node in 0..NODES {
            let mut etcd = Command::new(binary);
            etcd.arg("--data-dir").arg(servers.folder(node)?.join("data")).args([
                format!("--name={node}"),
                format!("--listen-client-urls=http://{}", addresses[node]),
                format!("--advertise-client-urls=http://{}", addresses[node]),
                format!("--listen-peer-urls=http://{}", peers[node]),
                format!("--initial-advertise-peer-urls=http://{}", peers[node]),
                format!("--initial-cluster={}", members.join(",")),
                // It keeps every revision, and bulk writes could fill the default of 2 GiB.
                format!("--quota-backend-bytes={}", 8u64 << 30),
            ]);
            etcd.args(["--logger=zap", "--log-level=error"]);
            if let Elections::Matched = elections {
                etcd.args(["--heartbeat-interval=50", "--election-timeout=250"]);
            }
            servers.start(&etcd)?;
        }
        let mut etcd = Self { servers, addresses, name: String::new() };
        let status = etcd.connect(etcd.leader().await?).await?.status().await?;
        etcd.name = format!("etcd {}", status.version());
        Ok(etcd)
    }

    async fn connect(&self, node: usize) -> Result<Client> {
        Ok(Client::connect([self.addresses[node].to_string()], None).await?)
    }

    /// Waits until every node serves, and returns the one that leads.
    pub async fn leader(&self) -> Result<usize> {
        let find = async || {
            let mut leader = None;
            for node in 0..NODES {
                let status = self.connect(node).await.ok()?.status().await.ok()?;
                leader =
                    leader.or((status.header()?.member_id() == status.leader()).then_some(node));
            }
            leader
        };
        self.servers.wait_for("etcd to elect a leader", find).await
    }

    pub fn pid(&self, node: usize) -> u32 {
        self.servers.pid(node)
    }

    async fn clients(&self, count: usize) -> Result<Vec<Client>> {
        let leader = self.leader().await?;
        futures::future::try_join_all((0..count).map(|_| self.connect(leader))).await
    }

    pub async fn contestant(&self, work: Work) -> Result<Contestant> {
        let (clients, keys) = (self.clients(work.clients).await?, Keys::of(work.layout));
        let put = async |key: &String| clients[0].kv_client().put(&**key, &*keys.value, None).await;
        let puts = stream::iter(keys.names.iter()).map(put).buffer_unordered(16);
        puts.map_ok(drop).try_collect::<()>().await.context("cannot fill etcd")?;
        Ok(Contestant::new(&self.name, move || {
            let task = |client: &Client| Task(client.kv_client(), keys.clone(), work.access);
            clients.iter().flat_map(|client| vec![task(client); work.tasks]).collect()
        }))
    }

    /// Clients that each acquire and release the same lock, under a lease that they already have.
    pub async fn lockers(&self, clients: usize) -> Result<Contestant> {
        let mut lockers = Vec::new();
        for mut client in self.clients(clients).await? {
            let lease = client.lease_grant(3600, None).await?.id();
            lockers.push(Locker { client: client.lock_client(), lease });
        }
        Ok(Contestant::new(&self.name, move || lockers.clone()))
    }

    /// A writer that is connected to a node other than `doomed`, and so need not reconnect.
    pub async fn survivor(&self, doomed: usize) -> Result<Contestant> {
        let client = self.connect((doomed + 1) % NODES).await?.kv_client();
        let task = Task(client, Keys::of(SMALL), Access::Write);
        Ok(Contestant::new(&self.name, move || vec![Persistent(task.clone())]))
    }
}

#[derive(Clone)]
struct Task(KvClient, Keys, Access);

impl Worker for Task {
    type Error = anyhow::Error;

    async fn operate(&mut self) -> Result<Access> {
        let Self(client, keys, access) = self;
        match access {
            Access::Write => drop(client.put(keys.pick(), &*keys.value, None).await?),
            Access::Read => {
                let found = client.get(keys.pick(), None).await?;
                ensure!(found.kvs().len() == 1, "a key is missing");
            }
        }
        Ok(*access)
    }
}

/// Repeats an operation until it succeeds, as dsm's client does by itself.
struct Persistent(Task);

impl Worker for Persistent {
    type Error = anyhow::Error;

    async fn operate(&mut self) -> Result<Access> {
        let start = Instant::now();
        loop {
            match tokio::time::timeout(RETRY_AFTER, self.0.operate()).await {
                Ok(Ok(access)) => return Ok(access),
                Ok(Err(error)) if start.elapsed() > PATIENCE => return Err(error),
                Ok(Err(_)) => tokio::time::sleep(Duration::from_millis(1)).await,
                Err(_) => ensure!(start.elapsed() <= PATIENCE, "no write succeeds"),
            }
        }
    }
}

#[derive(Clone)]
struct Locker {
    client: LockClient,
    lease: i64,
}

impl Worker for Locker {
    type Error = etcd_client::Error;

    async fn operate(&mut self) -> Result<Access, Self::Error> {
        let options = LockOptions::new().with_lease(self.lease);
        let held = self.client.lock("lock", Some(options)).await?;
        self.client.unlock(held.key()).await.map(|_| Access::Write)
    }
}
