//! Internal to dsm: whole clusters in a deterministic simulation.
//!
//! The real nodes and clients run in one thread, on simulated clocks, networks and disks. A seed
//! decides everything: the cluster, the workload, the faults and each draw of the code under test.
//! So a failure that is found once can be replayed at will.
//!
//! [`run()`] takes a cluster through a storm of faults, heals it, demands progress and equal
//! replicas, and checks what the clients saw against each region's model.
//!
//! - `plan` is what a seed chooses, `faults` what can go wrong, and `membership` and `groups` what an admin does.
//! - `world` is the machines, and `cluster` keeps programs running on them.
//! - `workload` is what the clients do, and `audit` the final comparison.
//! - `trace` is the record of it all.
//! - `lifetimes` is a scripted run, which times one key.

mod audit;
mod backups;
mod bounds;
mod chance;
mod cluster;
mod configs;
mod coverage;
mod faults;
mod groups;
mod impostors;
mod lifetimes;
mod listener;
mod membership;
mod plan;
mod releases;
mod run;
mod search;
mod trace;
mod workload;
mod world;

pub use coverage::Coverage;
pub use lifetimes::{Ordeal, Timing, time_a_key};
pub use run::run;
pub use search::search;
pub use trace::{Detail, Report};
