//! The connection to a cluster.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use dsm_consistency::Name;
use dsm_wire::Host;

use crate::core::Core;
use crate::net::{Deadline, Links};
use crate::opening::Opening;
use crate::runtime::{Call, Runtime, Thread};
use crate::{Config, Error, NodeStatus, RegionBuilder, RegionInfo, Result, Stats, status};

/// Keeps the client open. Every `Client`, builder and handle shares it, and the client's own tasks
/// hold only the [`Core`]. So the client closes when the program has dropped the last of its objects.
pub(crate) struct Connection {
    pub(crate) core: Arc<Core>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let core = self.core.clone();
        if core.links.runtime.origin.is_inherited() {
            return std::mem::forget(core);
        }
        self.core.links.runtime.background(async move { core.close().await });
    }
}

/// A connection to a cluster. It reconnects and fails over by itself.
///
/// Clones share everything, and one client serves a whole program: its concurrent calls are batched.
///
/// A client does not survive `fork`. In the child its calls fail with [`Error::Closed`], and the
/// child must connect one of its own.
#[derive(Clone)]
pub struct Client(Arc<Connection>);

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("label", &self.0.core.label.as_str()).finish_non_exhaustive()
    }
}

impl Client {
    /// Connects, and returns once some node has answered. The cluster need not have a leader.
    pub async fn connect(config: Config) -> Result<Self> {
        Self::connect_on(config, Host::real(), Runtime::on(Thread::shared()?)).await
    }

    pub(crate) async fn connect_on(config: Config, host: Host, runtime: Runtime) -> Result<Self> {
        // It runs to its end, so that its tasks are stopped even if the caller has lost interest.
        let connect = runtime.clone().finish(async move {
            match Core::connect(config, host, runtime.clone()).await {
                Ok(core) => Ok(Self(Arc::new(Connection { core }))),
                Err(error) => {
                    runtime.stop();
                    Err(error)
                }
            }
        });
        connect.await
    }

    pub(crate) fn call<T: Send + 'static, F>(&self, call: impl FnOnce(Arc<Core>) -> F) -> Call<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.0.core.links.runtime.call(call(self.0.core.clone()))
    }

    /// Starts to open or create a region.
    pub fn region(&self, name: &str) -> RegionBuilder {
        RegionBuilder::new(self.opening(name))
    }

    pub(crate) fn links(&self) -> &Links {
        &self.0.core.links
    }

    pub(crate) fn opening(&self, name: &str) -> Opening {
        Opening::new(self.0.clone(), name)
    }

    /// Lists the regions of every kind, in order of name.
    pub async fn regions(&self) -> Result<Vec<RegionInfo>> {
        let list = self.call(|core| async move {
            core.directory.home.catalog.list(Deadline::after(core.timeout)).await
        });
        Ok(list
            .await?
            .iter()
            .map(|(listed, _)| RegionInfo::of(&listed.info, listed.kind))
            .collect())
    }

    /// Deletes a region of any kind, with its data and locks. Its open handles then fail with [`Error::NotFound`],
    /// and its guards with [`Error::LockLost`].
    pub async fn delete_region(&self, name: &str) -> Result<()> {
        let name: Name = name.parse().map_err(Error::invalid)?;
        self.call(|core| async move {
            core.directory.delete(&name, Deadline::after(core.timeout)).await
        })
        .await
    }

    /// Asks every node how it is, in order of name. It waits up to a second for any that is silent.
    pub async fn status(&self) -> Result<Vec<NodeStatus>> {
        self.call(|core| async move { Ok(status::of_members(&core.links, core.timeout).await) })
            .await
    }

    /// What the client's cache and connections have done so far.
    pub fn stats(&self) -> Stats {
        let core = &self.0.core;
        if core.links.runtime.origin.is_inherited() {
            return Stats::default();
        }
        let bytes_sent = core.links.traffic.sent.load(Ordering::Relaxed);
        let bytes_received = core.links.traffic.received.load(Ordering::Relaxed);
        Stats { bytes_sent, bytes_received, ..core.cache.stats() }
    }

    /// Frees the client's locks and disconnects, for its clones and regions too. It first gives
    /// pipelined writes one timeout to land, but only [`flush`](crate::Region::flush) says if they did.
    ///
    /// Dropping the client with all of its clones and regions does the same in the background. Call
    /// this before the program exits, or other clients must wait for the session to time out to get
    /// those locks.
    pub async fn close(self) {
        let core = self.0.core.clone();
        let close = self.0.core.links.runtime.finish(async move {
            core.close().await;
            Ok(())
        });
        close.await.ok();
    }
}
