//! A node's life: start, serve, stop.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use dsm_wire::config::NodeConfig;
use dsm_wire::{Credentials, Host, Introduction, Role, watch};
use futures::future::LocalBoxFuture;
use quinn::Endpoint;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use crate::disk::Folder;
use crate::node::Node;
use crate::peers::{Dialer, Peers};
use crate::serve::Door;
use crate::storage::{Identity, Storage};
use crate::tasks::Tasks;
use crate::{Disk, NodeError, formation, maintenance, monitoring, rotation};

/// How long a stopping node waits for its farewells to be sent.
const FAREWELL: Duration = Duration::from_millis(100);

/// Runs a node on this machine until `shutdown` resolves, it is removed, or it cannot go on.
pub async fn run(config: NodeConfig, shutdown: impl Future<Output = ()>) -> Result<(), NodeError> {
    let credentials = Credentials::load(&config.tls)?;
    if credentials.role() != Role::Node {
        return Err(NodeError::Role(credentials.role()));
    }
    let disk = Arc::new(Folder::lock(&config.data_dir)?);
    let monitor = monitoring::listen(&config).await?;
    live_boxed(config, credentials, Host::real(), disk, monitor, Box::pin(shutdown)).await
}

/// Runs a node on any host and disk, with no monitoring.
pub async fn run_on(
    config: NodeConfig,
    credentials: Credentials,
    host: Host,
    disk: Arc<dyn Disk>,
    shutdown: impl Future<Output = ()>,
) -> Result<(), NodeError> {
    live_boxed(config, credentials, host, disk, None, Box::pin(shutdown)).await
}

/// An async function is compiled where it is polled. Behind a box, the node and all of openraft are
/// compiled once, here, and not again in each crate that runs one.
#[inline(never)]
fn live_boxed<'a>(
    config: NodeConfig,
    credentials: Credentials,
    host: Host,
    disk: Arc<dyn Disk>,
    monitor: Option<TcpListener>,
    shutdown: LocalBoxFuture<'a, ()>,
) -> LocalBoxFuture<'a, Result<(), NodeError>> {
    Box::pin(live(config, credentials, host, disk, monitor, shutdown))
}

async fn live(
    config: NodeConfig,
    credentials: Credentials,
    host: Host,
    disk: Arc<dyn Disk>,
    monitor: Option<TcpListener>,
    shutdown: LocalBoxFuture<'_, ()>,
) -> Result<(), NodeError> {
    let mut identity = Identity::load_or_create(&*disk, &host, &config.name)?;
    if identity.name != config.name {
        return Err(NodeError::WrongDirectory {
            path: disk.folder().to_owned(),
            owner: identity.name,
            name: config.name,
        });
    }
    let log_bytes = config.tuning.log_bytes.0 as usize;
    let (storage, writer) = Storage::open(
        disk.clone(),
        &*host.entropy,
        identity.node,
        identity.cluster.is_none(),
        log_bytes,
    )?;

    let address = config
        .nodes
        .get(&config.name)
        .map(|address| address.as_str().to_owned())
        .unwrap_or_default();
    let endpoint = listen(&config, &address, &credentials, &host, &identity).await?;
    let tls = dsm_wire::client_config(&credentials)?.into();
    let dialer = Arc::new(Dialer {
        host: host.clone(),
        endpoint: endpoint.clone(),
        tls,
        credentials: watch::Sender::new(credentials),
        listed: config.nodes.clone(),
    });
    let tasks = Tasks::default();
    let end_tasks = tasks.guard();
    let door = Door::open(
        endpoint.clone(),
        &identity,
        config.limits.clone(),
        dialer.credentials.subscribe(),
        tasks.clone(),
    );
    if let Some(listener) = monitor {
        tasks.spawn(monitoring::serve(listener, door.clone(), tasks.clone()));
    }
    tracing::info!(name = config.name.as_str(), id = %identity.node, address, "started");

    let serve = async {
        let cluster = formation::form(&dialer, &disk, &mut identity, &door.welcome).await?;
        let was_admitted = identity.was_admitted(&*disk)?;
        let peers = Peers::new(
            dialer.clone(),
            cluster,
            Introduction { node: identity.node, address },
            tasks.clone(),
        );
        let node =
            Node::start(&config, &identity, host.clone(), storage.clone(), peers, tasks.clone())
                .await?;
        node.is_admitted.store(was_admitted, Ordering::Relaxed);
        door.admit(cluster, node.clone());
        tracing::info!(%cluster, "serving");
        tokio::select! {
            biased;
            failure = maintenance::run(&node) => Err(failure),
            removed = node.follow_membership(&disk) => {
                removed?;
                tracing::warn!("this node has been removed from the cluster; its data directory is no longer needed");
                Ok(())
            }
        }
    };
    let stop = async {
        shutdown.await;
        if let Some(node) = door.node() {
            maintenance::hand_over(node).await;
        }
        storage.wal.sync().await.ok();
    };
    // A task of its own runs as soon as it is woken, where this future would wait for all others.
    let (entropy, least) = (host.entropy.clone(), config.tuning.checkpoint_bytes.0);
    let (failed, disk_failure) = oneshot::channel();
    tasks.spawn(async move { drop(failed.send(writer.run(&*entropy, least).await)) });
    let result = tokio::select! {
        biased;
        ended = disk_failure => match ended.expect("the log's writer has panicked") {
            Err(failure) => Err(failure.into()),
        },
        result = serve => result,
        never = rotation::watch_files(&dialer) => match never {},
        () = stop => Ok(()),
    };

    endpoint.close(0u32.into(), b"the node has stopped");
    drop(end_tasks);
    let farewell = async {
        if let Some(node) = door.node() {
            node.raft.shutdown().await.ok();
        }
        endpoint.wait_idle().await;
    };
    tokio::time::timeout(FAREWELL, farewell).await.ok();
    tracing::info!("stopped");
    result
}

async fn listen(
    config: &NodeConfig,
    own: &str,
    credentials: &Credentials,
    host: &Host,
    identity: &Identity,
) -> Result<Endpoint, NodeError> {
    let server = dsm_wire::server_config(credentials)?;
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
