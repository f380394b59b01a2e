//! Redis with two asynchronous replicas and no disk, through `redis`.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Result, ensure};
use dsm_harness::{Access, PATIENCE, Worker};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, Client, InfoDict, IntoConnectionInfo, Pipeline, RedisError};

use super::Keys;
use super::servers::{NODES, Servers, addresses};
use crate::lab::SMALL;
use crate::race::Contestant;

pub struct Redis {
    _servers: Servers,
    primary: SocketAddr,
    name: String,
}

impl Redis {
    pub async fn start() -> Result<Self> {
        let (mut servers, [addresses]) = (Servers::new("redis")?, addresses()?);
        let primary = addresses[0];
        for (node, address) in addresses.into_iter().enumerate() {
            let mut redis = Command::new("redis-server");
            redis.args(["--bind", "127.0.0.1", "--port", &address.port().to_string()]);
            redis.args(["--save", "", "--appendonly", "no", "--repl-diskless-sync-delay", "0"]);
            redis.arg("--dir").arg(servers.folder(node)?);
            if address != primary {
                redis.args(["--replicaof", "127.0.0.1", &primary.port().to_string()]);
            }
            servers.start(&redis)?;
        }
        // Only once a replica has acknowledged a write is it known to be fed.
        let replicated = async || {
            let mut connection = connect(primary).await.ok()?;
            let mut probe = redis::pipe();
            probe.set("probe", 1).ignore().cmd("WAIT").arg(NODES - 1).arg(1000).cmd("INFO");
            let (replicas, info): (usize, InfoDict) =
                probe.query_async(&mut connection).await.ok()?;
            info.get::<String>("redis_version").filter(|_| replicas == NODES - 1)
        };
        let version = servers.wait_for("Redis to replicate", replicated).await?;

        let (keys, mut fill) = (Keys::of(SMALL), redis::pipe());
        for key in keys.names.iter() {
            fill.set(key, &*keys.value);
        }
        fill.exec_async(&mut connect(primary).await?).await?;
        Ok(Self { _servers: servers, primary, name: format!("Redis {version}") })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn port(&self) -> u16 {
        self.primary.port()
    }

    /// Stores a large value under each of so many keys. Each waits for the replicas, or they would be dropped.
    pub async fn store_values(&self, count: usize, value: &[u8]) -> Result<()> {
        let mut connection = connect(self.primary).await?;
        for key in 0..count {
            let mut store = redis::pipe();
            store.set(key, value).cmd("WAIT").arg(NODES - 1).arg(0);
            store.exec_async(&mut connection).await?;
        }
        Ok(())
    }

    /// Gets each of those values, of `len` bytes, and keeps none. Four connections have one in flight each.
    pub async fn get_values(&self, count: usize, len: usize) -> Result<()> {
        const LANES: usize = 4;
        let get_share = async |lane| {
            let mut connection = connect(self.primary).await?;
            for key in (lane..count).step_by(LANES) {
                let value: Vec<u8> =
                    redis::cmd("GET").arg(key).query_async(&mut connection).await?;
                ensure!(value.len() == len, "a value is missing");
            }
            Ok(())
        };
        futures::future::try_join_all((0..LANES).map(get_share)).await.map(drop)
    }

    /// Connections that each send `batch` commands at once, and then wait for the replies.
    pub async fn pipelines(
        &self,
        access: Access,
        lanes: usize,
        batch: usize,
    ) -> Result<Contestant> {
        let mut tasks = Vec::new();
        for _ in 0..lanes {
            let (connection, keys) = (connect(self.primary).await?, Keys::of(SMALL));
            // It is put together once, so that as little as possible of the time is the client's.
            let mut commands = Pipeline::with_capacity(batch);
            for _ in 0..batch {
                match access {
                    Access::Read => commands.get(keys.pick()),
                    Access::Write => commands.set(keys.pick(), &*keys.value),
                };
            }
            tasks.push(Task { connection, commands, access });
        }
        Ok(Contestant::new(&self.name, move || tasks.clone()).batched(batch))
    }
}

async fn connect(server: SocketAddr) -> Result<MultiplexedConnection> {
    let server = format!("redis://{server}").into_connection_info()?;
    let client = Client::open(server.set_tcp_settings(TcpSettings::default().set_nodelay(true)))?;
    let config = AsyncConnectionConfig::new().set_response_timeout(Some(PATIENCE));
    Ok(client.get_multiplexed_async_connection_with_config(&config).await?)
}

#[derive(Clone)]
struct Task {
    connection: MultiplexedConnection,
    commands: Pipeline,
    access: Access,
}

impl Worker for Task {
    type Error = RedisError;

    async fn operate(&mut self) -> Result<Access, RedisError> {
        self.commands.exec_async(&mut self.connection).await.map(|()| self.access)
    }
}
