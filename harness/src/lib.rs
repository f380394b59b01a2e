//! Internal to dsm: cluster folders, local clusters, a fault proxy and workloads. The API may change
//! in any release.
//!
//! | Type | Is |
//! |---|---|
//! | [`Folder`] | the certificates and configs of a cluster, and the data and logs of its local nodes |
//! | [`Processes`] | the node processes of a folder |
//! | [`Proxy`] | a UDP relay that cuts, drops, delays and holds the packets of each link |
//! | [`Cluster`] | all three for a test or a demo, gone when it is dropped |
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
mod folder;
mod janitor;
mod litmus;
mod load;
mod models;
mod party;
mod pid_file;
mod port;
mod processes;
mod proxy;
mod schedule;
mod wait;
mod workload;

pub use checked::{CheckedLoad, ENGINES, Tally};
pub use cluster::{Cluster, ClusterBuilder};
pub use dsm_consistency::MODELS;
pub use error::{Error, Result};
pub use folder::{Folder, Listing, Placement, Plan, Rotation, Site};
pub use janitor::Janitor;
pub use litmus::{Litmus, Trial};
pub use load::{Failures, Latencies, Layout, Load, Measurement, RegionWorker, Worker};
pub use models::{GOSSIP_MODELS, promise_of};
pub use party::{Node, Party};
pub use port::Port;
pub use processes::{Lifetime, Processes};
pub use proxy::{LinkCounts, Proxy};
pub use schedule::{Episode, Fault, FaultKind, Schedule};
pub use wait::{PATIENCE, eventually, wait_for, wait_for_within};
pub use workload::{Access, Ending, Mix, Recording, Sample, Workload};
