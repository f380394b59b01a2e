//! How much memory a node's process takes, and how much it should at most.

use dsm_admin::{Node, Processes};
use rustix::process::Pid;

const MIB: f64 = (1 << 20) as f64;

/// A process's resident set, in MiB.
#[derive(Clone, Copy, Debug)]
pub struct Resident {
    /// At this moment.
    pub now: f64,
    /// The most that it has been since the process started.
    pub peak: f64,
}

impl Resident {
    /// `None` if the node is not running.
    pub fn of(processes: &Processes, node: Node) -> Option<Self> {
        let id = Pid::from_raw(processes.pid(node)?.cast_signed())?;
        let process = dsm_platform::process::find(id)?;
        Some(Self {
            now: process.resident_bytes as f64 / MIB,
            peak: process.peak_bytes as f64 / MIB,
        })
    }

    /// The most that a node should take, in MiB, when this many bytes count against its memory limit.
    pub fn bound(counted_bytes: u64) -> f64 {
        1.25 * counted_bytes as f64 / MIB + 150.0
    }
}
