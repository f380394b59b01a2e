//! The client library of dsm, a distributed shared memory runtime.
//!
//! Memory is a set of named [`Region`]s: byte-addressed, sparse and zero at first. Each has a
//! consistency [`Model`]. Pages that are read often are served from this program's own memory. With the
//! feature `json`, a region can also be a [`Map`] or a [`Queue`] of the program's own types. An [`Array`]
//! is read and written through a [`View`], which is a plain slice.
//!
//! ```no_run
//! use dsm_client::{Client, Config};
//!
//! # async fn run() -> Result<(), dsm_client::Error> {
//! let client = Client::connect(Config::discover()?).await?;
//! let stats = client.region("stats").size(1 << 20).open_or_create().await?;
//! let visits = stats.fetch_add(0, 1).await? + 1;
//! assert!(stats.load::<u64>(0).await? >= visits);
//! # Ok(()) }
//! ```
//!
//! The library does its I/O on threads of its own, which a program's clients share. So its futures
//! run on any executor, a long computation cannot starve it, and [`blocking`] offers the same calls
//! with no executor at all.
//!
//! A call that fails says what became of it. [`Error::OutcomeUnknown`] means that it may have taken
//! effect, and every other error means that it did not. Any future may be dropped: its operation
//! then takes effect whole or not at all, unless its documentation says that it goes in pieces.

mod aligned;
mod array;
mod barrier;
pub mod blocking;
mod builder;
mod bulk;
mod cache;
mod catalog;
mod client;
mod codec;
mod combine;
mod config;
mod core;
mod directory;
mod engine;
mod entry_copies;
mod error;
mod fork;
mod group;
mod guard;
mod handle;
#[doc(hidden)]
pub mod internal;
mod load;
mod mutex;
mod net;
mod object;
mod open_regions;
mod opening;
mod process;
mod region;
mod report;
mod rider;
mod runtime;
mod status;
mod transaction;
mod upgrade;
mod view;
mod window;

pub use array::{Array, ArrayBuilder, Element};
pub use barrier::Barrier;
pub use builder::{Quorums, RegionBuilder};
pub use bulk::{BulkReader, BulkWriter};
pub use bytemuck;
pub use client::Client;
pub use config::Config;
pub use dsm_consistency::{Model, ParseModelError};
pub use error::{Error, Found, Result};
pub use guard::Guard;
pub use mutex::{Mutex, MutexGuard, SharedMutexGuard};
pub use object::{
    Change, Delivery, Entry, Followed, Map, MapBuilder, MapTransaction, MapWrite, Queue,
    QueueBuilder, Scan, Watch, WatchEvent,
};
pub use region::{Link, Region};
pub use report::{Kind, LockInfo, LockUser, NodeStatus, RegionInfo, Stats};
pub use transaction::Transaction;
pub use view::{View, ViewGuard};

/// The most bytes in one read or write.
pub const MAX_ACCESS: usize = dsm_consistency::limits::MAX_ACCESS as usize;
