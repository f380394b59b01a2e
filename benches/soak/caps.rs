//! A cap on each node's memory. A cgroup would take privileges, so this does what the kernel would.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, bail};
use dsm_harness::{Cluster, Node, Resident};

/// The kernel keeps each process's peak, so none is missed between two looks, unless the process dies.
const POLL: Duration = Duration::from_millis(50);

pub struct Caps<'a> {
    cluster: &'a Cluster,
    /// In MiB, like the peaks.
    cap: f64,
    peaks: RefCell<BTreeMap<Node, f64>>,
}

impl<'a> Caps<'a> {
    pub fn new(cluster: &'a Cluster, cap: f64) -> Self {
        Self { cluster, cap, peaks: RefCell::default() }
    }

    pub fn cap(&self) -> f64 {
        self.cap
    }

    /// Kills the first node that outgrows the cap, and fails.
    pub async fn enforce(&self) -> Result<Infallible> {
        loop {
            for node in self.cluster.nodes() {
                let Some(Resident { peak, .. }) = Resident::of(self.cluster, node) else {
                    continue;
                };
                if peak > self.cap {
                    self.cluster.kill(node).await?;
                    bail!("{node} was killed for memory, at {peak:.0} MiB");
                }
                let mut peaks = self.peaks.borrow_mut();
                let highest = peaks.entry(node).or_default();
                *highest = peak.max(*highest);
            }
            tokio::time::sleep(POLL).await;
        }
    }

    pub fn report(&self) {
        for (node, peak) in &*self.peaks.borrow() {
            println!("{node} took at most {peak:.0} MiB");
        }
    }
}
