//! A dsm cluster inside a test's own process. It needs nothing installed, and runs on Linux and macOS.
//!
//! ```
//! use dsm_client::blocking::Client;
//! use dsm_testing::Cluster;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = Cluster::start()?;
//! let client = Client::connect(cluster.config())?;
//! let counter = client.region("counter").size(8).create()?;
//! counter.fetch_add(0, 1)?;
//! cluster.kill_leader()?;
//! assert_eq!(counter.fetch_add(0, 1)?, 1);
//! # Ok(()) }
//! ```
//!
//! | To test | Call |
//! |---|---|
//! | A failover | [`Cluster::kill_leader`] |
//! | [`Unavailable`](dsm_client::Error::Unavailable) | [`Cluster::kill_leader`] twice, and later [`Cluster::restart`] |
//! | [`LockLost`](dsm_client::Error::LockLost) | [`Cluster::end_session`] |
//! | [`OutcomeUnknown`](dsm_client::Error::OutcomeUnknown) | [`Cluster::lose_reply`] |
//!
//! The calls block, and none needs the caller's executor to run. So they serve async tests as they are.

mod cluster;
mod disk;
mod error;
mod machine;

pub use cluster::{AnyClient, Cluster};
pub use error::Error;

/// Has the tests run the code in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/testing-your-program.md")]
struct Manual;
