//! A node's process: start, serve, stop.
//!
//! The node has one socket and one data directory. On those, each of its groups has a [`life`] of its own: the
//! home group on the caller's thread, and each data group on one that the [`supervisor`] starts.

mod life;
mod replica;
mod supervisor;

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::GroupId;
use dsm_wire::config::NodeConfig;
use dsm_wire::{Credentials, Host, Role};
use futures::future::LocalBoxFuture;
use life::{CLOSE_TIMEOUT, Life, Recovered, Shared};
use quinn::Endpoint;
use supervisor::Supervisor;
use tokio::net::TcpListener;
use tokio::time::timeout;

use crate::cluster::Dialer;
use crate::disk::{Disk, Folder};
use crate::error::NodeError;
use crate::group_disk::SharedDisk;
use crate::hosted::{Hosted, Mailbox, Summary};
use crate::server::{self, Admission};
use crate::storage::{Backlog, Identity, Storage};
use crate::tasks::Tasks;

const PROBE_INTERVAL: Duration = Duration::from_millis(50);

/// How a node is watched.
enum Monitor {
    None,
    Http(TcpListener),
    Probe(Box<dyn FnMut(Backlog) + Send>),
}

/// Runs a node on this machine until `shutdown` resolves, it is removed, or it cannot go on.
pub async fn run(config: NodeConfig, shutdown: impl Future<Output = ()>) -> Result<(), NodeError> {
    let credentials = Credentials::load(&config.tls)?;
    if credentials.role() != Role::Node {
        return Err(NodeError::Role(credentials.role()));
    }
    let disk = Arc::new(Folder::lock(&config.data_dir)?);
    let monitor = server::bind_http(&config).await?.map_or(Monitor::None, Monitor::Http);
    live_boxed(config, credentials, Host::real(), disk, monitor, Box::pin(shutdown)).await
}

/// Runs a node on any host and disk. It serves no metrics, and tells `probe` its backlog instead.
pub async fn run_on(
    config: NodeConfig,
    credentials: Credentials,
    host: Host,
    disk: Arc<dyn Disk>,
    probe: Box<dyn FnMut(Backlog) + Send>,
    shutdown: impl Future<Output = ()>,
) -> Result<(), NodeError> {
    live_boxed(config, credentials, host, disk, Monitor::Probe(probe), Box::pin(shutdown)).await
}

/// An async function is compiled where it is polled. Behind a box, the node and all of openraft are
/// compiled once, here, and not again in each crate that runs one.
#[inline(never)]
fn live_boxed<'a>(
    config: NodeConfig,
    credentials: Credentials,
    host: Host,
    disk: Arc<dyn Disk>,
    monitor: Monitor,
    shutdown: LocalBoxFuture<'a, ()>,
) -> LocalBoxFuture<'a, Result<(), NodeError>> {
    Box::pin(live(config, credentials, host, disk, monitor, shutdown))
}

async fn live(
    config: NodeConfig,
    credentials: Credentials,
    host: Host,
    disk: Arc<dyn Disk>,
    monitor: Monitor,
    shutdown: LocalBoxFuture<'_, ()>,
) -> Result<(), NodeError> {
    let disk = SharedDisk::new(disk);
    let home = Recovered::open(disk.part(None), &config, &host)?;
    let address = config
        .nodes
        .get(&config.name)
        .map(|address| address.as_str().to_owned())
        .unwrap_or_default();
    let endpoint = listen(&config, &address, &credentials, &host, &home.identity).await?;
    let dialer = Dialer::new(host.clone(), endpoint.clone(), credentials)?;
    tracing::info!(name = config.name.as_str(), id = %home.identity.node, address, "started");
    let admission = Arc::new(Admission::new(&config.limits));
    let (hosted, meters, revocations) = Default::default();
    let shared = Arc::new(Shared {
        config,
        address,
        host,
        disk,
        dialer,
        admission,
        hosted,
        meters,
        revocations,
    });

    let tasks = Tasks::default();
    let _end_tasks = tasks.guard();
    let storage = home.storage.clone();
    let (mailbox, incoming) = Mailbox::new(Summary::default());
    let life = Life::start(shared.clone(), GroupId::HOME, None, home, incoming);
    tasks.spawn(route(endpoint.clone(), mailbox, shared.hosted.clone()));
    match monitor {
        Monitor::None => {}
        Monitor::Http(socket) => {
            tasks.spawn(server::serve_http(socket, life.listener().clone(), tasks.clone()));
        }
        Monitor::Probe(probe) => tasks.spawn(feed_probe(storage, probe)),
    }

    let supervisor = Supervisor::new(shared.clone());
    let stop = async {
        shutdown.await;
        supervisor.stop_all().await;
    };
    let result = tokio::select! {
        biased;
        result = life.run(Some(&supervisor), stop) => result,
        never = server::watch_certificates(&shared.dialer) => match never {},
    };
    timeout(CLOSE_TIMEOUT, endpoint.wait_idle()).await.ok();
    tracing::info!("stopped");
    result
}

/// Hands each new connection to its group. One for a group that is not here is refused, by being dropped.
async fn route(endpoint: Endpoint, home: Arc<Mailbox>, hosted: Arc<Hosted>) {
    while let Some(incoming) = endpoint.accept().await {
        let mailbox = match dsm_wire::group_of(&incoming) {
            GroupId::HOME => Some(home.clone()),
            group => hosted.mailbox(group),
        };
        if let Some(mailbox) = mailbox {
            mailbox.hand_over(incoming);
        }
    }
}

async fn feed_probe(storage: Arc<Storage>, mut probe: Box<dyn FnMut(Backlog) + Send>) {
    loop {
        tokio::time::sleep(PROBE_INTERVAL).await;
        probe(storage.backlog());
    }
}

async fn listen(
    config: &NodeConfig,
    own: &str,
    credentials: &Credentials,
    host: &Host,
    identity: &Identity,
) -> Result<Endpoint, NodeError> {
    let server = dsm_wire::server_config(host, credentials)?;
    let bind = async {
        let address = match config.listen {
            Some(address) => address,
            None => *host
                .network
                .resolve(own)
                .await?
                .first()
                .ok_or(std::io::ErrorKind::AddrNotAvailable)?,
        };
        dsm_wire::endpoint(host, address, &identity.keys, Some(server)).await
    };
    let address = config.listen.map_or_else(|| own.to_owned(), |address| address.to_string());
    bind.await.map_err(|error| NodeError::Listen { address, error })
}
