//! The node daemon, as a library.
//!
//! This crate is internal to dsm: its interface may change in any release.
//!
//! [`run`] is one node. Each of its groups is written for a single thread, and hands only disk work to others.
//!
//! Each module uses only those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `daemon` | starts and stops the node, and each of its groups |
//! | `server` | accepts connections, and sends each request to the part that serves it |
//! | `node` | builds the parts below for one group, and connects them |
//! | `cluster` | forms the cluster, dials its members, and changes who they are and where groups run |
//! | `engine` | replicates regions: by Raft's log, by quorums, or by gossip |
//! | `streams` | holds the node's ends of client streams |
//! | `hosted` | is the way to each data group's thread |
//! | `runs`, `revocations` | find out if this node has forgotten its promises, and whose certificates it shuts out |
//! | `catalog`, `memory_limit` | say which regions exist, and whether they may grow |
//! | `peers` | holds the links to other nodes |
//! | `backup` | turns state into the items of a backup, and reads a stopped node's directory |
//! | `storage` | keeps everything durable: one write-ahead log and one checkpoint for all engines |
//! | `group_disk` | is one data group's part of the disk |

mod activity;
mod backup;
mod catalog;
mod cluster;
mod daemon;
mod disk;
mod engine;
mod error;
mod group_disk;
mod hosted;
mod memory_limit;
mod metrics;
mod node;
mod peers;
mod revocations;
mod runs;
mod server;
mod storage;
mod streams;
mod tasks;
#[cfg(test)]
mod testing;
mod timeouts;

pub use backup::{DataDirectories, DirectoryError, StoppedReplica};
pub use daemon::{run, run_on};
pub use disk::{Disk, DiskFile};
pub use error::{NodeError, StorageError};
pub use storage::{Backlog, decode_checkpoint, decode_log};
