//! Writes, as a client sends them and as they are broadcast.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Vector;
use crate::limits::MAX_REGION;
use crate::{Diff, NodeId, Sequence};

/// One handle of one client, drawn at random.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ProcessId(pub u64);

/// Decides between racing writes on a `causal` region: for each byte, the highest stamp wins.
///
/// The time is a hybrid logical clock: the wall clock, unless the process has seen something later.
/// So an effect always outranks its causes, however wrong the clocks are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// Microseconds since 1970, or a little more.
    pub time: u64,
    /// Breaks ties.
    pub process: ProcessId,
}

/// One or more writes by a process, which take effect together.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    /// The process.
    pub process: ProcessId,
    /// Rises with each of its writes, and stays the same in a retry.
    pub sequence: Sequence,
    /// Present exactly on `causal` regions. The client sets it, so a retry at another node has the
    /// same stamp, and applying both copies comes to the same as applying one.
    pub time: Option<u64>,
    /// The bytes.
    pub diff: Arc<Diff>,
}

/// A write that an origin has numbered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    /// The node that took it from the client.
    pub origin: NodeId,
    /// Its place among that node's updates to the region, counted from 1.
    pub number: u64,
    /// What must be applied first, besides the origin's earlier updates. Empty on the FIFO models.
    pub after: Vector,
    /// The write.
    pub write: Write,
}

impl Update {
    /// Whether its writes could lie in a region. A disk or a peer may give one whose writes cannot.
    pub fn is_valid(&self) -> bool {
        self.write.diff.0.iter().all(|run| run.range().end <= MAX_REGION)
    }
}

impl Write {
    /// About how much memory it takes as an update, and more than its encoding does.
    pub fn approx_bytes(&self) -> usize {
        /// What an update takes besides its diff, with its vector and its place in a log.
        const OVERHEAD: usize = 384;
        OVERHEAD + self.diff.approx_bytes()
    }
}
