//! A node's life: start, serve, stop.

use std::sync::Arc;
use std::time::Duration;

use dsm_wire::config::NodeConfig;
use dsm_wire::{Credentials, Host, Introduction, Role};
use futures::future::{LocalBoxFuture, join};
use quinn::Endpoint;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::cluster::{self, Dialer};
use crate::disk::{Disk, Folder, offload};
use crate::error::NodeError;
use crate::node::{Node, Setup};
use crate::runs::Runs;
use crate::server::{self, Listener};
use crate::storage::{Backlog, Disgrace, History, Identity, Storage};
use crate::tasks::Tasks;

/// How long a stopping node waits for the packets that close its connections to be sent.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);
/// How long a stopping node waits for its disk.
const SYNC_TIMEOUT: Duration = Duration::from_secs(2);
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
        host.entropy.clone(),
        identity.node,
        identity.cluster.is_none(),
        log_bytes,
    )?;
    let history = History::begin_run(&*disk, host.entropy.draw(), storage.wal.position())?;
    let runs = Arc::new(Runs::new(history, storage.clone(), disk.clone()));

    let address = config
        .nodes
        .get(&config.name)
        .map(|address| address.as_str().to_owned())
        .unwrap_or_default();
    let endpoint = listen(&config, &address, &credentials, &host, &identity).await?;
    let dialer = Arc::new(Dialer::new(host.clone(), endpoint.clone(), credentials)?);
    let tasks = Tasks::default();
    let end_tasks = tasks.guard();
    let listener = Listener::start(
        endpoint.clone(),
        &identity,
        &config.limits,
        runs.clone(),
        dialer.credentials(),
        tasks.clone(),
    );
    match monitor {
        Monitor::None => {}
        Monitor::Http(socket) => {
            tasks.spawn(server::serve_http(socket, listener.clone(), tasks.clone()));
        }
        Monitor::Probe(probe) => tasks.spawn(feed_probe(storage.clone(), probe)),
    }
    tracing::info!(name = config.name.as_str(), id = %identity.node, address, "started");

    let be_a_member = async {
        let tasks = tasks.subgroup();
        let _end_tasks = tasks.guard();
        let on_accepted = |founders| listener.set_founders(founders);
        let cluster =
            cluster::form(&dialer, &config.nodes, &disk, &mut identity, on_accepted).await?;
        storage.wal.handle_marked(identity.format);
        let member = identity.clone();
        let was_admitted = offload(&disk, move |disk| member.was_admitted(disk)).await?;
        let node = Node::start(Setup {
            config: &config,
            cluster,
            me: Introduction { node: identity.node, address },
            founders: identity.founders.clone(),
            was_admitted,
            host: host.clone(),
            disk: disk.clone(),
            storage: storage.clone(),
            runs: runs.clone(),
            dialer: dialer.clone(),
            tasks: tasks.clone(),
        });
        let node = Arc::new(node.await?);
        listener.admit(cluster, node.clone());
        tracing::info!(%cluster, "serving");
        tokio::select! {
            biased;
            ended = node.run() => ended,
            never = server::log_changes(&node) => match never {},
        }
    };
    let serve = async {
        let was_shut_out = runs.disgrace().is_some();
        let disgrace = tokio::select! {
            biased;
            disgrace = runs.disgraced() => disgrace,
            ended = be_a_member => return ended,
        };
        if let Some(node) = listener.node() {
            timeout(CLOSE_TIMEOUT, node.log().shutdown()).await.ok();
        }
        runs.save().await;
        if disgrace == Disgrace::Contradicted && !was_shut_out {
            return Err(NodeError::Contradicted(disgrace.to_string()));
        }
        // The node stays up to say why, since a restart would not help.
        tracing::error!("{disgrace}");
        std::future::pending().await
    };
    let stop = async {
        shutdown.await;
        if let Some(node) = listener.node() {
            node.log().leadership().hand_over().await;
        }
        // Nothing that was acknowledged depends on this, so a stalled disk is not waited for.
        timeout(SYNC_TIMEOUT, join(storage.wal.sync(), runs.save())).await.ok();
    };
    // The writer has a task of its own, which runs as soon as it is woken. As a branch of the
    // `select!` below it would run only after every other task that is ready.
    let checkpoint_bytes = config.tuning.checkpoint_bytes.0;
    let (failed, disk_failure) = oneshot::channel();
    tasks.spawn(async move { drop(failed.send(writer.run(checkpoint_bytes).await)) });
    let result = tokio::select! {
        biased;
        ended = disk_failure => match ended.expect("the log's writer has panicked") {
            Err(failure) => Err(failure.into()),
        },
        result = serve => result,
        never = runs.keep_saved() => match never {},
        never = server::watch_certificates(&dialer) => match never {},
        () = stop => Ok(()),
    };

    endpoint.close(0u32.into(), b"the node has stopped");
    drop(end_tasks);
    let close = async {
        if let Some(node) = listener.node() {
            node.log().shutdown().await;
        }
        endpoint.wait_idle().await;
    };
    timeout(CLOSE_TIMEOUT, close).await.ok();
    tracing::info!("stopped");
    result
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
