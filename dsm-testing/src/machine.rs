//! The machine of one node: a port and a disk that last, and a thread that can be killed.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::thread::JoinHandle;

use dsm_node::NodeError;
use dsm_platform::socket;
use dsm_wire::config::NodeConfig;
use dsm_wire::{Credentials, Host, Network};
use futures::future::BoxFuture;
use quinn::AsyncUdpSocket;
use tokio::sync::oneshot;
use tracing::subscriber::{NoSubscriber, set_default};

use crate::Error;
use crate::disk::MemoryDisk;
use crate::error::Cause;

/// A node's futures are large in a build with no optimization.
const STACK_BYTES: usize = 16 << 20;

/// A socket that stays bound while its node is dead, so that nothing else can take the port.
#[derive(Debug)]
pub(crate) struct Port(UdpSocket);

impl Port {
    pub(crate) fn bind() -> Result<(Self, SocketAddr), Error> {
        let failed = Error::system("open a socket on 127.0.0.1");
        let socket = socket::bind((Ipv4Addr::LOCALHOST, 0).into()).map_err(&failed)?;
        let address = socket.local_addr().map_err(failed)?;
        Ok((Self(socket), address))
    }
}

impl Network for Port {
    fn bind(&self, _: SocketAddr) -> BoxFuture<'_, io::Result<Arc<dyn AsyncUdpSocket>>> {
        Box::pin(async { socket::register(self.0.try_clone()?) })
    }

    fn resolve<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        Box::pin(async { Ok(vec![address.parse().map_err(io::Error::other)?]) })
    }
}

/// Its node is killed when it is dropped.
pub(crate) struct Machine {
    config: NodeConfig,
    credentials: Credentials,
    host: Host,
    disk: Arc<MemoryDisk>,
    running: Option<Running>,
}

struct Running {
    /// Dropping this kills the node.
    power: oneshot::Sender<()>,
    thread: JoinHandle<Result<(), Failure>>,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("cannot start its runtime: {0}")]
    Runtime(#[from] io::Error),
    #[error(transparent)]
    Node(#[from] NodeError),
    #[error("it has panicked")]
    Panic,
}

impl Machine {
    pub(crate) fn new(config: NodeConfig, port: Port) -> Result<Self, Error> {
        let credentials = Credentials::load(&config.tls).map_err(Error::new)?;
        let host = Host { network: Arc::new(port), ..Host::real() };
        Ok(Self { config, credentials, host, disk: Arc::default(), running: None })
    }

    pub(crate) fn name(&self) -> &str {
        self.config.name.as_str()
    }

    pub(crate) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Starts the node, unless it is running.
    pub(crate) fn start(&mut self) -> Result<(), Error> {
        if self.is_running() {
            return Ok(());
        }
        let (power, power_cut) = oneshot::channel();
        let config = self.config.clone();
        let credentials = self.credentials.clone();
        let host = self.host.clone();
        let disk = self.disk.clone();
        let run = move || {
            // The test's log is for its own program, and the nodes would swamp it.
            let _silence = set_default(NoSubscriber::new());
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let never = std::future::pending();
            let node = dsm_node::run_on(config, credentials, host, disk, Box::new(drop), never);
            // After the cut no task is polled again, so the node says goodbye to nobody.
            runtime.block_on(async {
                tokio::select! {
                    biased;
                    _ = power_cut => Ok(()),
                    ended = node => Ok(ended?),
                }
            })
        };
        let thread = std::thread::Builder::new().name(format!("dsm-{}", self.name()));
        let thread = thread.stack_size(STACK_BYTES).spawn(run);
        let thread = thread.map_err(Error::system("start a node's thread"))?;
        self.running = Some(Running { power, thread });
        Ok(())
    }

    /// Fails if the node has stopped by itself.
    pub(crate) fn check(&mut self) -> Result<(), Error> {
        let has_stopped = self.running.as_ref().is_some_and(|it| it.thread.is_finished());
        if has_stopped { self.kill() } else { Ok(()) }
    }

    /// Waits until the node is gone. It fails if the node had failed before.
    pub(crate) fn kill(&mut self) -> Result<(), Error> {
        let Some(Running { power, thread }) = self.running.take() else { return Ok(()) };
        drop(power);
        let ended = thread.join().unwrap_or(Err(Failure::Panic));
        ended.map_err(|failure| Error::new(Cause::Stopped(self.name().into(), failure.to_string())))
    }

    #[cfg(test)]
    pub(crate) fn remains(&self) -> (std::sync::Weak<MemoryDisk>, std::sync::Weak<dyn Network>) {
        (Arc::downgrade(&self.disk), Arc::downgrade(&self.host.network))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.kill().ok();
    }
}
