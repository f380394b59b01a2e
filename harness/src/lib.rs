//! Internal to dsm: temporary clusters, a fault proxy and workloads, for tests, demos and
//! benchmarks. The API may change in any release.
//!
//! | Type | Is |
//! |---|---|
//! | [`Proxy`] | a UDP relay that cuts, drops, delays and holds the packets of each link |
//! | [`Cluster`] | a [`Folder`], its node [`Processes`] and perhaps a proxy, all gone when it is dropped |
//! | [`Schedule`] | the faults that a seed picks for a cluster |
//! | [`Workload`] | readers and writers whose history is recorded for the checker |
//! | [`Load`] | a closed or open loop of timed operations, for benchmarks |
//! | [`CheckedLoad`] | a workload on each engine, and the verdict on them |
//! | [`Litmus`] | a tiny program that tells models apart, and the held links that provoke it |
//!
//! ```no_run
//! use dsm_harness::Cluster;
//!
//! # async fn run() -> Result<(), dsm_harness::Error> {
//! let cluster = Cluster::builder("target/debug/dsm").proxied().start().await?;
//! let region = cluster.client().await?.region("words").size(4096).create().await?;
//! region.store(0, 7u64).await?;
//!
//! let deposed = cluster.leader().await?;
//! cluster.proxy().isolate(deposed);
//! cluster.leader_other_than(deposed).await?;
//! assert_eq!(region.load::<u64>(0).await?, 7);
//! # Ok(()) }
//! ```

mod checked;
mod cluster;
mod error;
mod litmus;
mod load;
mod models;
mod party;
mod proxy;
mod resident;
mod schedule;
mod wait;
mod workload;

pub use checked::{CheckedLoad, ENGINES, Tally};
pub use cluster::{Cluster, ClusterBuilder};
pub use dsm_admin::{Folder, Node, Plan, Port, Processes, Site};
pub use dsm_consistency::MODELS;
pub use error::{Error, Result};
pub use litmus::{Litmus, Trial};
pub use load::{Failures, Latencies, Layout, Load, Measurement, RegionWorker, Worker};
pub use models::{GOSSIP_MODELS, promise_of, read_back};
pub use party::Party;
pub use proxy::{LinkCounts, Proxy};
pub use resident::Resident;
pub use schedule::{Episode, Fault, FaultKind, Schedule};
pub use wait::{PATIENCE, eventually, wait_for, wait_for_within};
pub use workload::{Access, Ending, Mix, Recording, Sample, Workload};
