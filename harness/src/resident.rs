//! How much memory a node's process takes, and how much it should at most.

use dsm_admin::{Node, Processes};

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
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", processes.pid(node)?)).ok()?;
        let mebibytes = |field: &str| {
            let value = status.lines().find_map(|line| line.strip_prefix(field))?;
            Some(value.trim().strip_suffix(" kB")?.parse::<f64>().ok()? / 1024.0)
        };
        Some(Self { now: mebibytes("VmRSS:")?, peak: mebibytes("VmHWM:")? })
    }

    /// The most that a node should take, in MiB, when this many bytes count against its memory limit.
    pub fn bound(counted_bytes: u64) -> f64 {
        1.25 * counted_bytes as f64 / MIB + 150.0
    }
}
