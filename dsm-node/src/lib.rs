//! The node daemon, as a library.
//!
//! This crate is internal to dsm: its interface may change in any release.
//!
//! [`run`] is one node. It is written for a single thread, and hands only disk work to others.
//!
//! - `storage` keeps everything durable: one write-ahead log and one checkpoint for all engines.
//! - `formation` settles who is in the cluster, and `peers` keeps a connection to each of them.
//! - `raft` adapts storage and peers to openraft.
//! - `gossip` runs the engine that does without Raft.
//! - `members` changes who is in the cluster.
//! - `serve` answers clients, and `monitoring` those who watch the node.

mod daemon;
mod disk;
mod error;
mod formation;
mod freshness;
mod gossip;
mod horizon;
mod maintenance;
mod members;
mod monitoring;
mod node;
mod peers;
mod raft;
mod rotation;
mod serve;
mod storage;
mod tasks;

pub use daemon::{run, run_on};
pub use disk::{Disk, DiskFile};
pub use error::{NodeError, StorageError};
pub use storage::{decode_checkpoint, decode_log};
