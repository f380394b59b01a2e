//! The seams through which nodes and clients reach the clock, the network and chance.
//!
//! A simulation replaces them to run the real code of a whole cluster in one thread. The disk's seam
//! is in the node.

mod clock;
mod resolver;
pub mod watch;

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

pub use clock::{Clock, ManualClock};
use dsm_consistency::Format;
use dsm_platform::socket;
use futures::future::BoxFuture;
use quinn::AsyncUdpSocket;
use rand::Rng;
use rand::rand_core::UnwrapErr;
use rand::rngs::SysRng;
use resolver::Resolver;

/// Carries datagrams.
pub trait Network: Debug + Send + Sync {
    /// Opens a socket.
    fn bind(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Arc<dyn AsyncUdpSocket>>>;

    /// Looks up a `host:port`.
    fn resolve<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>>;
}

/// Draws random numbers.
pub trait Entropy: Debug + Send + Sync {
    /// A number that nobody can predict.
    fn draw(&self) -> u64;
}

/// The machine that a node or a client runs on.
#[derive(Clone, Debug)]
pub struct Host {
    /// Its clock.
    pub clock: Clock,
    /// Its network.
    pub network: Arc<dyn Network>,
    /// Its source of chance.
    pub entropy: Arc<dyn Entropy>,
    /// The latest format that the program speaks and reads. A simulation lowers it to stand in for
    /// an earlier release.
    pub speaks: Format,
}

impl Host {
    /// This machine.
    pub fn real() -> Self {
        Self {
            clock: Clock::Real,
            network: Arc::new(RealNetwork(Resolver::system())),
            entropy: Arc::new(RealEntropy),
            speaks: Format::LATEST,
        }
    }

    /// Runs a job that may block, such as reading a file, off the caller's thread.
    ///
    /// Under a manual clock it runs in place, because another thread would not replay.
    pub(crate) async fn offload<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        match self.clock {
            Clock::Real => Ok(tokio::task::spawn_blocking(job).await?),
            Clock::Manual(_) => Ok(job()),
        }
    }

    /// Fills an array with random bytes.
    pub fn random_bytes<const N: usize>(&self) -> [u8; N] {
        std::array::from_fn(|_| self.entropy.draw() as u8)
    }
}

#[derive(Debug)]
struct RealNetwork(Resolver);

impl Network for RealNetwork {
    fn bind(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Arc<dyn AsyncUdpSocket>>> {
        Box::pin(async move { socket::register(socket::bind(address)?) })
    }

    fn resolve<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        Box::pin(self.0.resolve(address))
    }
}

#[derive(Debug)]
struct RealEntropy;

impl Entropy for RealEntropy {
    /// It asks the system each time. A generator in memory would repeat itself in forked children,
    /// and two of them would take the same id.
    fn draw(&self) -> u64 {
        UnwrapErr(SysRng).next_u64()
    }
}
