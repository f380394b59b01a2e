//! The node processes of a local cluster.
//!
//! A node is found through its pid file, so one program can stop what another has started.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use dsm_client::{Client, NodeStatus};
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Signal, kill_process};

use super::Reaper;
use super::pid_file::PidFile;
use crate::error::IoContext;
use crate::poll::wait_for;
use crate::{Error, Folder, Node, Result};

/// How long the nodes have to start, elect a leader and serve, unless the caller sets a timeout.
pub const STARTUP_TIMEOUT: Duration = Duration::from_secs(30);
/// The least timeout of the client that asks the nodes whether they serve.
const MIN_STATUS_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a pid file may stay locked with no live owner, as it is while a node starts or dies.
const PID_LOCK_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a process has to exit or to pause, once it has been sent the signal.
const SIGNAL_TIMEOUT: Duration = Duration::from_secs(30);

/// How much of the end of a log is searched for its last lines.
const TAIL_BYTES: u64 = 4096;
const TAIL_LINES: usize = 10;
const ALL_SERVE: &str = "every node to serve";

/// How long the nodes that a [`Processes`] starts may live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// They outlive this program.
    Detached,
    /// They are killed when the `Processes` is dropped, or when this program dies in any way.
    Attached,
    /// As `Attached`, and the cluster's folder is then removed.
    Temporary,
}

/// Starts, signals and watches the nodes of a [`Folder`].
#[derive(Debug)]
pub struct Processes {
    binary: PathBuf,
    /// The command of each node that does not run `binary`.
    installed: Mutex<BTreeMap<Node, PathBuf>>,
    /// Variables that the nodes get, besides this program's.
    environment: BTreeMap<String, String>,
    folder: Folder,
    /// The latest process that was started here for each node.
    children: Mutex<BTreeMap<Node, Child>>,
    reaper: Option<Reaper>,
}

impl Processes {
    /// `binary` is the `dsm` command. No node is started yet.
    pub fn new(binary: &Path, folder: Folder, lifetime: Lifetime) -> Result<Self> {
        let reaper = match lifetime {
            Lifetime::Detached => None,
            Lifetime::Attached => Some(Reaper::spawn(None)),
            Lifetime::Temporary => Some(Reaper::spawn(Some(folder.path()))),
        };
        let reaper = reaper.transpose().context("start /bin/sh")?;
        Ok(Self {
            binary: binary.to_owned(),
            installed: Mutex::default(),
            environment: BTreeMap::new(),
            folder,
            children: Mutex::default(),
            reaper,
        })
    }

    /// Sets variables that every node gets, besides this program's.
    pub fn with_environment(mut self, environment: BTreeMap<String, String>) -> Self {
        self.environment = environment;
        self
    }

    /// Has a node run another `dsm` command from its next start on, as an upgrade does.
    pub fn install(&self, node: Node, binary: &Path) {
        self.installed.lock().insert(node, binary.to_owned());
    }

    /// The cluster's files.
    pub fn folder(&self) -> &Folder {
        &self.folder
    }

    fn pid_file(&self, node: Node) -> PidFile {
        PidFile(self.folder.pid_file(node))
    }

    /// The process id of a node that is running or paused.
    pub fn pid(&self, node: Node) -> Option<u32> {
        Some(self.pid_file(node).owner()?.as_raw_nonzero().get().cast_unsigned())
    }

    /// How the node's process ended, if it was started here and has ended.
    pub fn exit_status(&self, node: Node) -> Option<ExitStatus> {
        self.children.lock().get_mut(&node)?.try_wait().ok()?
    }

    /// Starts a node unless it is running, and says whether it did. It does not wait for it to serve.
    pub async fn start(&self, node: Node) -> Result<bool> {
        let file = self.pid_file(node);
        // A node that is starting or dying holds the lock, but does not show as the file's owner.
        let lock_unless_running = async || {
            if file.owner().is_some() {
                return Some(Ok(None));
            }
            match file.acquire() {
                Ok(None) => None,
                outcome => Some(outcome),
            }
        };
        let what = format!("the lock on {:?} to be free", file.0);
        let Some(lock) = wait_for(PID_LOCK_TIMEOUT, &what, lock_unless_running).await?? else {
            return Ok(false);
        };
        let binary = self.installed.lock().get(&node).unwrap_or(&self.binary).clone();
        let child = lock.spawn(&mut self.command(node, &binary)?).file_context("run", &binary)?;
        if let Some(mut former) = self.children.lock().insert(node, child) {
            former.wait().ok();
        }
        Ok(true)
    }

    fn command(&self, node: Node, binary: &Path) -> Result<Command> {
        let path = self.folder.log_file(node);
        let log =
            || File::options().create(true).append(true).open(&path).file_context("open", &path);
        let mut command = Command::new(binary);
        command.args(["node", "--config"]).arg(self.folder.node_file(node));
        command.envs(&self.environment).stdout(log()?).stderr(log()?).process_group(0);
        if let Some(reaper) = &self.reaper {
            reaper.adopt(&mut command).context("share a pipe with a node")?;
        }
        Ok(command)
    }

    /// Kills a node as `kill -9` does, and waits until it is gone. Says whether it was running.
    pub async fn kill(&self, node: Node) -> Result<bool> {
        self.end(node, Signal::KILL).await
    }

    /// Asks a node to shut down, and waits until it is gone. Says whether it was running.
    pub async fn stop(&self, node: Node) -> Result<bool> {
        self.end(node, Signal::TERM).await
    }

    async fn end(&self, node: Node, signal: Signal) -> Result<bool> {
        let was_running = self.signal(node, signal)?;
        // A paused process acts on SIGTERM only once it is resumed.
        self.signal(node, Signal::CONT)?;
        let file = self.pid_file(node);
        let has_exited = async || match file.is_free() {
            Ok(false) => None,
            outcome => Some(outcome),
        };
        wait_for(SIGNAL_TIMEOUT, &format!("node {node} to exit"), has_exited).await??;
        if let Some(child) = self.children.lock().get_mut(&node) {
            child.wait().ok();
        }
        Ok(was_running)
    }

    /// Freezes a node, and waits until it is frozen. Its sockets stay open, and its clock runs on.
    pub async fn pause(&self, node: Node) -> Result<()> {
        let pid = self.pid_file(node).owner().ok_or(Error::NotRunning { node })?;
        self.signal(node, Signal::STOP)?;
        let has_paused = async || dsm_platform::process::find(pid)?.is_paused.then_some(());
        wait_for(SIGNAL_TIMEOUT, &format!("node {node} to pause"), has_paused).await
    }

    /// Lets a paused node go on.
    pub fn resume(&self, node: Node) -> Result<()> {
        let is_running = self.signal(node, Signal::CONT)?;
        if is_running { Ok(()) } else { Err(Error::NotRunning { node }) }
    }

    /// Says whether the node had a process to signal.
    fn signal(&self, node: Node, signal: Signal) -> Result<bool> {
        let Some(pid) = self.pid_file(node).owner() else { return Ok(false) };
        match kill_process(pid, signal) {
            Ok(()) => Ok(true),
            Err(Errno::SRCH) => Ok(false),
            Err(error) => Err(error).context("signal a node"),
        }
    }

    /// Waits until there is a leader and every node follows it. Fails at once if a node stops.
    pub async fn serving(&self) -> Result<()> {
        self.serving_within(STARTUP_TIMEOUT).await
    }

    /// As [`Processes::serving`], with a deadline of the caller's.
    pub async fn serving_within(&self, timeout: Duration) -> Result<()> {
        let nodes = self.folder.nodes()?;
        let config = self.folder.client_config()?.timeout(timeout.max(MIN_STATUS_TIMEOUT));
        let all_serve = async {
            let client = Client::connect(config).await?;
            let probe = async || are_serving(&nodes, &client.status().await.ok()?).then_some(());
            let served = wait_for(timeout, ALL_SERVE, probe).await;
            client.close().await;
            served
        };
        let first_stopped = async || nodes.iter().copied().find(|&node| self.pid(node).is_none());
        tokio::select! {
            biased;
            stopped = wait_for(timeout, ALL_SERVE, first_stopped) => {
                Err(self.stopped_error(stopped?).await)
            }
            served = all_serve => served,
        }
    }

    /// Describes a node that has stopped, once its process is wholly gone.
    async fn stopped_error(&self, node: Node) -> Error {
        self.kill(node).await.ok();
        let code = self.exit_status(node).and_then(|status| status.code());
        Error::Stopped { node, log: self.folder.log_file(node), tail: self.log_tail(node), code }
    }

    /// The last lines of a node's log.
    pub fn log_tail(&self, node: Node) -> String {
        let text = match read_tail(&self.folder.log_file(node)) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) => error.to_string(),
        };
        let lines: Vec<&str> = text.lines().collect();
        lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
    }
}

/// Whether there is a leader, and each of `nodes` is ready.
fn are_serving(nodes: &[Node], status: &[NodeStatus]) -> bool {
    let is_ready = |node: &Node| status.iter().any(|it| it.ready && it.name == node.to_string());
    nodes.iter().all(is_ready) && status.iter().any(|it| it.leader)
}

fn read_tail(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl Drop for Processes {
    fn drop(&mut self) {
        if self.reaper.is_some() {
            for child in self.children.get_mut().values_mut() {
                child.kill().and_then(|()| child.wait()).ok();
            }
        }
    }
}
