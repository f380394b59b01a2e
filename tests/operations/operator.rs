//! Someone who runs a cluster from a shell.

use std::fs;
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use dsm_client::{Client, Region};
use dsm_harness::{Cluster, ClusterBuilder, Node, PATIENCE, eventually};
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};

use crate::shell::{DSM, Finished, Shell};
use crate::support::{Result, log_of, start_with};

/// It dereferences to its cluster.
pub struct Operator {
    pub shell: Shell,
    cluster: Cluster,
}

impl Deref for Operator {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl Operator {
    pub async fn of(nodes: usize) -> Result<Self> {
        Self::with(Cluster::builder(DSM).nodes(nodes)).await
    }

    pub async fn with(builder: ClusterBuilder) -> Result<Self> {
        let cluster = start_with(builder).await?;
        Ok(Self { shell: Shell::on(&cluster), cluster })
    }

    /// Runs a command, with a timeout that allows for a busy machine.
    pub async fn run(&self, line: &str) -> Finished {
        self.shell.run(&format!("{line} --timeout {}", PATIENCE.as_secs())).await
    }

    pub async fn ok(&self, line: &str) -> String {
        self.run(line).await.exits(0).text()
    }

    /// The names of the voters.
    pub async fn voters(&self) -> Result<Vec<String>> {
        let members = dsm_client::internal::members(&connect(self).await?).await?;
        Ok(members.iter().filter(|it| it.voter).map(|it| it.name.as_str().to_owned()).collect())
    }
}

/// The nodes that a command has started are detached, so the cluster would leave them running.
impl Drop for Operator {
    fn drop(&mut self) {
        for node in self.folder().nodes().unwrap_or_default() {
            if let Some(pid) = pid(self, node) {
                kill_process(pid, Signal::KILL).ok();
            }
            if std::thread::panicking() && !self.nodes().contains(&node) {
                eprintln!("The log of {node} ends with:\n{}", self.log_tail(node));
            }
        }
    }
}

fn pid(cluster: &Cluster, node: Node) -> Option<Pid> {
    Pid::from_raw(cluster.pid(node)?.cast_signed())
}

/// Lowers one of the kernel's limits on a running node.
pub fn cap(cluster: &Cluster, node: Node, resource: Resource, bytes: u64) -> Result {
    let pid = pid(cluster, node).expect("the node is running");
    prlimit(Some(pid), resource, Rlimit { current: Some(bytes), maximum: Some(bytes) })?;
    Ok(())
}

pub async fn connect(cluster: &Cluster) -> Result<Client> {
    Ok(Client::connect(cluster.config()?.timeout(PATIENCE)).await?)
}

pub async fn connect_admin(cluster: &Cluster) -> Result<Client> {
    Ok(Client::connect(cluster.folder().admin_config()?.timeout(PATIENCE)).await?)
}

/// Opens a region through one node only.
pub async fn open_at(cluster: &Cluster, node: Node, region: &str) -> Result<Region> {
    let config = cluster.config()?.timeout(PATIENCE).node(node.to_string());
    Ok(Client::connect(config).await?.region(region).open().await?)
}

/// How often a node's log has some words.
pub fn times_logged(cluster: &Cluster, node: Node, words: &str) -> usize {
    log_of(cluster, node).matches(words).count()
}

/// Waits until `dsm cluster status` prints all of some words.
pub async fn status_says(cluster: &Cluster, words: &[&str]) {
    let shell = Shell::on(cluster);
    let mut last = String::new();
    let says = async || {
        last = String::from_utf8(shell.run("cluster status").await.stdout).unwrap();
        words.iter().all(|word| last.contains(word))
    };
    let has_said = eventually("the status", says).await.is_ok();
    assert!(has_said, "{words:?} is not in:\n{last}");
}

/// The copies can be written, whatever the originals' modes.
pub fn copy_files(from: &Path, to: &Path) -> Result {
    fs::create_dir_all(to)?;
    for file in fs::read_dir(from)? {
        let file = file?;
        fs::write(to.join(file.file_name()), fs::read(file.path())?)?;
    }
    Ok(())
}

pub fn is_private(file: &Path) -> bool {
    file.metadata().is_ok_and(|file| file.permissions().mode() & 0o777 == 0o600)
}
