//! The cluster, and its faults.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use dsm_admin::{Folder, Node, Plan, Site};
use dsm_client::internal::faults::{self, AsClient};
use dsm_client::{Config, NodeStatus, blocking};
use parking_lot::{Mutex, MutexGuard};
use tempfile::TempDir;

use crate::Error;
use crate::error::Cause;
use crate::machine::{Machine, Port};

const NODES: usize = 3;
/// How long the nodes have to start, or to elect a leader.
const TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

mod sealed {
    pub trait Sealed: super::AsClient {}

    impl Sealed for dsm_client::Client {}
    impl Sealed for dsm_client::blocking::Client {}
}

/// A [`dsm_client::Client`] or a [`dsm_client::blocking::Client`].
pub trait AnyClient: sealed::Sealed {}

impl AnyClient for dsm_client::Client {}
impl AnyClient for blocking::Client {}

/// Three nodes, `n1` to `n3`, each on a thread of this process. They stop when this is dropped.
///
/// They run the code of real nodes with its default settings, and talk over loopback. Their disks are in memory.
/// Each cluster has its own ports and certificates, so any number of tests can run at once.
pub struct Cluster {
    config: Config,
    dir: PathBuf,
    /// A forked child has none of the threads, and must leave the folder alone.
    process: u32,
    /// `None` only while it is being dropped.
    owned: Option<Owned>,
}

struct Owned {
    machines: Mutex<Vec<Machine>>,
    _dir: TempDir,
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster").field("dir", &self.dir).finish_non_exhaustive()
    }
}

impl Cluster {
    /// Starts an empty cluster, and waits until every node serves.
    pub fn start() -> Result<Self, Error> {
        let dir = TempDir::with_prefix("dsm-testing-");
        let dir = dir.map_err(Error::system("make a temporary folder"))?;
        let mut plan = Plan::default();
        let mut ports = Vec::new();
        for node in Node::first(NODES) {
            let (port, address) = Port::bind()?;
            plan.sites.insert(node, Site { address, listen: None });
            ports.push((node, port));
        }
        let folder = Folder::open_or_create(dir.path(), &plan).map_err(Error::new)?;
        let mut machines = Vec::new();
        for (node, port) in ports {
            machines.push(Machine::new(folder.node_config(node).map_err(Error::new)?, port)?);
        }
        let cluster = Self {
            config: folder.client_config().map_err(Error::new)?,
            dir: folder.path().to_owned(),
            process: std::process::id(),
            owned: Some(Owned { machines: Mutex::new(machines), _dir: dir }),
        };
        cluster.restart().map(|()| cluster)
    }

    /// The config of a client of this cluster.
    pub fn config(&self) -> Config {
        self.config.clone()
    }

    /// The folder with its addresses and certificates. Give it to another process as `DSM_DIR`.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Waits until there is a leader, kills it as a power cut would, and returns its name.
    ///
    /// It does not wait for the next leader, so the test's next call meets the election. After a second
    /// kill there is no majority, and so no leader until [`restart`](Self::restart).
    pub fn kill_leader(&self) -> Result<String, Error> {
        let mut machines = self.machines()?;
        if machines.iter().filter(|machine| machine.is_running()).count() <= NODES / 2 {
            return Err(Error::new(Cause::NoMajority));
        }
        let leader = self.wait_for("a leader", &mut machines, |nodes| {
            let leaders = nodes.iter().enumerate().filter(|(_, node)| node.leader && node.ready);
            leaders.max_by_key(|(_, node)| node.term).map(|(index, _)| index)
        })?;
        machines[leader].kill()?;
        Ok(machines[leader].name().to_owned())
    }

    /// Starts the nodes that were killed, with their data, and waits until every node serves.
    pub fn restart(&self) -> Result<(), Error> {
        let mut machines = self.machines()?;
        for machine in machines.iter_mut() {
            machine.start()?;
        }
        self.wait_for("every node to serve", &mut machines, |nodes| {
            let serves =
                |node: &NodeStatus| node.ready && node.cluster_format == node.latest_format;
            (nodes.iter().all(serves) && nodes.iter().any(|node| node.leader)).then_some(())
        })
    }

    /// Ends a client's session, as a long pause of its process would.
    ///
    /// When this returns, the client's locks and jobs are lost and others can have them, its barriers are
    /// broken, and its ephemeral entries are gone. Its next call begins a new session.
    pub fn end_session(&self, client: &impl AnyClient) -> Result<(), Error> {
        let end = tokio::task::unconstrained(faults::end_session(client.as_client()));
        pollster::block_on(end).map_err(Error::new)
    }

    /// Loses the reply to the next change that a client makes. The change takes effect, and its call fails at
    /// once with [`OutcomeUnknown`](dsm_client::Error::OutcomeUnknown).
    ///
    /// Reads, calls that are refused, and calls that take a lock or a job do not count. Overlapping calls
    /// may share a reply, and then all of them fail.
    pub fn lose_reply(&self, client: &impl AnyClient) {
        faults::lose_reply(client.as_client());
    }

    fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }

    fn machines(&self) -> Result<MutexGuard<'_, Vec<Machine>>, Error> {
        let owned = self.owned.as_ref().filter(|_| !self.is_inherited());
        Ok(owned.ok_or(Error::new(Cause::Forked))?.machines.lock())
    }

    /// Waits until `find` finds something in the status of the nodes, which is in the order of `machines`.
    fn wait_for<T>(
        &self,
        what: &'static str,
        machines: &mut [Machine],
        find: impl Fn(&[NodeStatus]) -> Option<T>,
    ) -> Result<T, Error> {
        let deadline = Instant::now() + TIMEOUT;
        // If no node has started, the cause that a node gives comes before the client's.
        let client = blocking::Client::connect(self.config().timeout(TIMEOUT));
        while Instant::now() < deadline {
            for machine in machines.iter_mut() {
                machine.check()?;
            }
            let nodes = client.clone().and_then(|client| client.status()).map_err(Error::new)?;
            if nodes.len() == NODES
                && let Some(found) = find(&nodes)
            {
                return Ok(found);
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        Err(Error::new(Cause::Timeout(what)))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if self.is_inherited() {
            std::mem::forget(self.owned.take());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_that_is_dropped_leaves_nothing() {
        let cluster = Cluster::start().unwrap();
        let client = blocking::Client::connect(cluster.config()).unwrap();
        let region = client.region("r").size(8).create().unwrap();
        let _held = region.acquire("lock").unwrap();
        cluster.kill_leader().unwrap();
        cluster.restart().unwrap();
        let remains: Vec<_> = cluster.machines().unwrap().iter().map(Machine::remains).collect();
        let dir = cluster.dir().to_owned();
        drop(cluster);
        assert!(!dir.exists());
        for (disk, port) in remains {
            assert_eq!((disk.strong_count(), port.strong_count()), (0, 0));
        }
    }
}
