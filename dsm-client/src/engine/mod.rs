//! The client's side of the three replication protocols.
//!
//! | Engine | Protocol | State for the client | State for an open region |
//! |---|---|---|---|
//! | [`log`] | Raft | the route to a node, the session and its claims | batches of small accesses |
//! | [`quorum`] | ABD registers | each region's replicas, and its last quorums | none that changes |
//! | [`gossip`] | causal or FIFO broadcast | each region's stream to a replica | each process's write count |
//!
//! A region's model fixes its engine. [`Engines::open`] makes that choice once, and from then on a
//! handle reads and writes through a [`RegionEngine`] without knowing which protocol is behind it.
//! Locks, barriers and atomics need a total order, so only the log engine has them.

pub(crate) mod gossip;
pub(crate) mod log;
pub(crate) mod quorum;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dsm_consistency::{Diff, Engine, Model, RegionInfo, Run};
use gossip::{GossipEngine, GossipProcess};
use log::{LogEngine, LogRegion};
use quorum::{QuorumEngine, QuorumRegion};

use crate::net::Deadline;
use crate::runtime::Runtime;
use crate::{Error, Result};

/// One client's engines.
#[derive(Debug)]
pub(crate) struct Engines {
    pub(crate) log: Arc<LogEngine>,
    pub(crate) quorum: Arc<QuorumEngine>,
    pub(crate) gossip: GossipEngine,
}

impl Engines {
    /// Checks, before a region of this model is created, that the client will be able to open it.
    pub(crate) fn check_capacity(&self, model: Model) -> Result<()> {
        match Engine::of(model) {
            Engine::Log | Engine::Quorum => Ok(()),
            Engine::Gossip => self.gossip.check_capacity(None),
        }
    }

    /// Picks a region's engine, and starts a process on it. `is_new` says that this same call of the
    /// program's has just created the region.
    pub(crate) async fn open(
        &self,
        region: &RegionInfo,
        is_new: bool,
        timeout: Duration,
    ) -> Result<RegionEngine> {
        Ok(match Engine::of(region.spec.model) {
            Engine::Log => RegionEngine::Log(LogRegion::new(self.log.clone(), region)),
            Engine::Quorum => RegionEngine::Quorum(QuorumRegion::new(self.quorum.clone(), region)?),
            // An error would tell the program that nothing was created. Attaching to a replica can
            // fail, so for a new region it is left to the first access.
            Engine::Gossip if is_new => RegionEngine::Gossip(self.gossip.open_unattached(region)),
            Engine::Gossip => RegionEngine::Gossip(self.gossip.open(region, timeout).await?),
        })
    }
}

/// One process's access to one region, through the engine that replicates it.
///
/// The methods that take a [`Runtime`] may be awaited on any thread, and hand their work to the
/// client's. The other async methods do I/O themselves, and must run on the client's thread.
#[derive(Clone, Debug)]
pub(crate) enum RegionEngine {
    Log(Arc<LogRegion>),
    Quorum(Arc<QuorumRegion>),
    Gossip(Arc<GossipProcess>),
}

impl RegionEngine {
    /// Another process on the same region. A plain clone is the same process.
    pub(crate) fn new_process(&self) -> Self {
        match self {
            Self::Log(_) | Self::Quorum(_) => self.clone(),
            Self::Gossip(process) => Self::Gossip(process.new_process()),
        }
    }

    /// Whether this process may use the bytes that it has just copied from the cache.
    ///
    /// When the log engine stops keeping a page current, it drops the page. A gossip region's pages
    /// can outlive a process's right to them in two ways. After the process has lost its replica, a
    /// new attachment fills the cache from another. And a replica goes on filling the cache until it
    /// hears of the region's deletion itself, which may be after the client has.
    #[inline(always)]
    pub(crate) fn may_use_cache(&self, is_deleted: impl FnOnce() -> bool) -> bool {
        match self {
            Self::Log(_) | Self::Quorum(_) => true,
            Self::Gossip(process) => !process.is_lost() && !is_deleted(),
        }
    }

    /// Reads from the cluster, past the cache: in a batch if the engine has one for this read, and
    /// otherwise in a task of its own.
    pub(crate) async fn submit_read(
        &self,
        runtime: &Runtime,
        range: Range<u64>,
        deadline: Deadline,
    ) -> Result<Bytes> {
        match self {
            Self::Log(region) if region.batches_read(&range) => {
                region.read_in_batch(runtime, range, deadline).await
            }
            Self::Log(_) | Self::Quorum(_) | Self::Gossip(_) => {
                let this = self.clone();
                runtime.call(async move { this.read(range, false, deadline).await }).await
            }
        }
    }

    /// Writes to the cluster: in a batch if the engine has one for this write, and otherwise in a
    /// task of its own.
    pub(crate) async fn submit_write(
        &self,
        runtime: &Runtime,
        run: Run,
        deadline: Deadline,
    ) -> Result<()> {
        match self {
            Self::Gossip(process) => process.write_in_batch(runtime, run, deadline).await,
            Self::Log(region) if region.batches_write(&run) => {
                region.write_in_batch(runtime, run, deadline).await
            }
            Self::Log(_) | Self::Quorum(_) => {
                let this = self.clone();
                let writes = Diff(vec![run]);
                runtime.call(async move { this.write_in_order(writes, deadline).await }).await
            }
        }
    }

    /// Makes one of many large writes, past any buffer. The cache may hear of it only after it has returned.
    /// It must run on the client's thread.
    pub(crate) async fn write_in_bulk(
        &self,
        runtime: &Runtime,
        run: Run,
        deadline: Deadline,
    ) -> Result<()> {
        match self {
            Self::Log(region) => region.write_in_bulk(run, deadline).await,
            Self::Quorum(_) | Self::Gossip(_) => self.submit_write(runtime, run, deadline).await,
        }
    }

    /// Waits until the acknowledged writes would survive the loss of a node.
    pub(crate) async fn flush(&self, runtime: &Runtime, deadline: Deadline) -> Result<()> {
        match self {
            // These engines acknowledge a write only once a quorum has it.
            Self::Log(_) | Self::Quorum(_) => Ok(()),
            Self::Gossip(process) => {
                let process = process.clone();
                runtime.call(async move { process.flush(deadline).await }).await
            }
        }
    }

    /// Reads from the cluster. With `keep`, it also asks the node to put the pages in the cache and
    /// keep them current. Quorum replicas do that for nobody.
    pub(crate) async fn read(
        &self,
        range: Range<u64>,
        keep: bool,
        deadline: Deadline,
    ) -> Result<Bytes> {
        match self {
            Self::Log(region) => region.read(range, keep, deadline).await,
            Self::Quorum(region) => region.read(range, deadline).await,
            Self::Gossip(process) => process.read(range, keep, deadline).await,
        }
    }

    /// Asks for the pages that the `probes` touch. Any of them may fail to reach the cache.
    pub(crate) async fn fill(&self, probes: Vec<Range<u64>>, deadline: Deadline) -> Result<()> {
        match self {
            Self::Log(region) => region.fill(probes, deadline).await,
            Self::Quorum(_) => Ok(()),
            Self::Gossip(process) => process.fill(probes, deadline).await,
        }
    }

    /// Makes writes in order: each takes effect only if the one before it did.
    pub(crate) async fn write_in_order(&self, writes: Diff, deadline: Deadline) -> Result<()> {
        match self {
            Self::Log(region) => region.write_in_order(writes, deadline).await,
            Self::Quorum(region) => region.write_in_order(writes, deadline).await,
            Self::Gossip(process) => process.write(writes, deadline).await,
        }
    }

    /// The error of a call whose deadline has passed, with the remedy that fits the engine.
    pub(crate) fn timed_out(&self, may_have_happened: bool, deadline: Deadline) -> Error {
        match self {
            Self::Log(region) => region.timed_out(may_have_happened, deadline),
            Self::Quorum(region) => region.timed_out(may_have_happened, deadline),
            Self::Gossip(process) => process.timed_out(may_have_happened, deadline),
        }
    }
}
