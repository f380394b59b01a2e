//! Everything that a node keeps: one checkpoint, and the write-ahead log since.
//!
//! All state is in memory. Each engine appends a [`Record`] for each change, and all engines share
//! the syncs. A checkpoint writes the whole state as of one point in the log, after which the
//! segments before that point are removed. Recovery loads the checkpoint and replays the rest.
//!
//! So trimming Raft's log touches no file, and nor does sending a snapshot.
//!
//! | Module | Job |
//! |---|---|
//! | `blocks`, `draft`, `segment`, `spool` | the layout of files, and the three ways to write one |
//! | `record`, `identity`, `history` | what the files hold |
//! | `raft_log`, `registers`, `replicas` | each engine's state in memory |
//! | `state`, `recovery` | all of it together, and when writers must wait |
//! | `writer`, `wal`, `checkpoint` | getting it to the disk |
//! | `stall`, `space`, `reserve` | noticing a disk that has stalled, keeping one from filling, and starting on a full one |
//! | `reader`, `pace`, `orphans` | bounding the memory that a slow reader of the state costs |
//! | `hollow`, `incoming_replica` | large changes to the state machine, and to a gossip replica |
//! | `stored`, `decoders` | finding the replicas in a directory, and the decoders for fuzzing |

mod blocks;
mod checkpoint;
mod decoders;
mod draft;
mod history;
mod hollow;
mod identity;
mod incoming_replica;
mod orphans;
mod pace;
mod raft_log;
mod reader;
mod record;
mod recovery;
mod registers;
mod replicas;
mod reserve;
mod segment;
mod space;
mod spool;
mod stall;
mod state;
mod stored;
#[cfg(test)]
pub(crate) mod tests;
mod wal;
mod writer;

pub use decoders::{decode_checkpoint, decode_log};
pub(crate) use history::{History, ShutOutCause};
pub(crate) use hollow::{IncomingSnapshot, apply_aside};
pub(crate) use identity::Identity;
pub(crate) use incoming_replica::{IncomingReplica, Turn};
pub(crate) use pace::Usage;
pub(crate) use raft_log::{Machine, entry_bytes};
pub(crate) use reader::{Reader, Shed};
pub(crate) use record::Record;
pub(crate) use replicas::Change;
pub use state::Backlog;
pub(crate) use state::{Storage, Writer};
pub(crate) use stored::Stored;
