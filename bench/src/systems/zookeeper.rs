//! ZooKeeper, through `zookeeper-client`, which pipelines the calls of one session.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dsm_harness::{Access, Load, PATIENCE, Worker};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use zookeeper_client::{Acls, Client, CreateMode, Error};

use super::Keys;
use super::servers::{NODES, Servers, addresses};
use crate::lab::SMALL;
use crate::race::{Contestant, Work};

const SETTINGS: &str = "\
tickTime=2000
initLimit=10
syncLimit=5
maxClientCnxns=0
clientPortAddress=127.0.0.1
admin.enableServer=false
4lw.commands.whitelist=srvr
";

pub struct ZooKeeper {
    servers: Servers,
    addresses: [SocketAddr; NODES],
}

impl ZooKeeper {
    pub async fn start(classpath: &Path) -> Result<Self> {
        let mut servers = Servers::new("zookeeper")?;
        let [addresses, quorum, election] = addresses()?;
        let member =
            |it: usize| format!("server.{}={}:{}\n", it + 1, quorum[it], election[it].port());
        let members = (0..NODES).map(member).collect::<Vec<_>>().concat();
        for (node, address) in addresses.iter().enumerate() {
            let (folder, port) = (servers.folder(node)?, address.port());
            let (config, data) = (folder.join("zoo.cfg"), property(&folder)?);
            std::fs::write(folder.join("myid"), (node + 1).to_string())?;
            std::fs::write(
                &config,
                format!("{SETTINGS}{members}clientPort={port}\ndataDir={data}"),
            )?;
            let mut java = Command::new("java");
            // The heap of zkServer.sh. The counters would leave a file in /tmp.
            java.args(["-Xmx1000m", "-XX:-UsePerfData", "-cp"]).arg(classpath);
            servers
                .start(java.arg("org.apache.zookeeper.server.quorum.QuorumPeerMain").arg(config))?;
        }
        let zookeeper = Self { servers, addresses };

        let (client, keys) = (connect(zookeeper.leader().await?.0).await?, Keys::of(SMALL));
        let options = CreateMode::Persistent.with_acls(Acls::anyone_all());
        let creations = keys.names.iter().map(|key| client.create(key, &keys.value, &options));
        futures::future::try_join_all(creations).await.context("cannot fill ZooKeeper")?;
        Ok(zookeeper)
    }

    /// Waits until every node serves, and returns the one that leads, with its version.
    async fn leader(&self) -> Result<(SocketAddr, String)> {
        let find = async || {
            let mut leader = None;
            for address in self.addresses {
                let (mut stream, mut report) =
                    (TcpStream::connect(address).await.ok()?, String::new());
                stream.write_all(b"srvr").await.ok()?;
                stream.read_to_string(&mut report).await.ok()?;
                let field = |name| report.lines().find_map(|line| line.strip_prefix(name));
                if field("Mode: ")? == "leader" {
                    let version = field("Zookeeper version: ")?.split(['-', ',']).next()?;
                    leader = Some((address, version.to_owned()));
                }
            }
            leader
        };
        self.servers.wait_for("ZooKeeper to elect a leader", find).await
    }

    /// Gives the JIT each kind of load that will be timed, for `length` in all.
    pub async fn warm_up(&self, length: Duration) -> Result<()> {
        let load = Load { warm_up: Duration::ZERO, length: length / 3, rate: None };
        for work in [Work::writes(512), Work::writes(1).clients(32), Work::writes(1)] {
            self.contestant(work).await?.turn(load).await?;
        }
        Ok(())
    }

    /// Only writes are offered, since ZooKeeper's reads are not linearizable.
    pub async fn contestant(&self, work: Work) -> Result<Contestant> {
        ensure!(work.access == Access::Write, "ZooKeeper is measured on writes alone");
        let ((leader, version), keys) = (self.leader().await?, Keys::of(work.layout));
        let clients =
            futures::future::try_join_all((0..work.clients).map(|_| connect(leader))).await?;
        Ok(Contestant::new(format!("ZooKeeper {version}"), move || {
            let tasks = |client: &Client| vec![Task(client.clone(), keys.clone()); work.tasks];
            clients.iter().flat_map(tasks).collect()
        }))
    }
}

async fn connect(node: SocketAddr) -> Result<Client> {
    Ok(Client::connector().with_session_timeout(PATIENCE).connect(&node.to_string()).await?)
}

/// A path as a value in a Java properties file, which is not UTF-8.
fn property(path: &Path) -> Result<String> {
    let text = path.to_str().with_context(|| format!("{path:?} is not UTF-8"))?;
    Ok(text.encode_utf16().map(|unit| format!("\\u{unit:04x}")).collect::<Vec<_>>().concat())
}

#[derive(Clone)]
struct Task(Client, Keys);

impl Worker for Task {
    type Error = Error;

    async fn operate(&mut self) -> Result<Access, Error> {
        self.0.set_data(self.1.pick(), &self.1.value, None).await.map(|_| Access::Write)
    }
}
