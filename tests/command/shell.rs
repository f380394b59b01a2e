//! Running the command, and judging what it did.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use dsm_harness::{Cluster, PATIENCE};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

pub const DSM: &str = env!("CARGO_BIN_EXE_dsm");

/// A working folder, which is also the commands' folder for temporary files.
pub struct Shell {
    home: TempDir,
    cluster: PathBuf,
    program: PathBuf,
}

impl Shell {
    /// A shell with no cluster yet. Any that it starts in `.dsm` is stopped when it is dropped.
    pub fn new() -> Self {
        Self { home: TempDir::new().unwrap(), cluster: PathBuf::new(), program: DSM.into() }
    }

    pub fn on(cluster: &Cluster) -> Self {
        Self::with_program(cluster, DSM.into())
    }

    /// A shell in which `dsm` is another program, such as an earlier release.
    pub fn with_program(cluster: &Cluster, program: PathBuf) -> Self {
        Self { home: TempDir::new().unwrap(), cluster: cluster.folder().path().to_owned(), program }
    }

    pub async fn with_nodes(nodes: usize) -> (Cluster, Self) {
        let cluster = Cluster::builder(DSM).nodes(nodes).start().await.unwrap();
        let shell = Self::on(&cluster);
        (cluster, shell)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn is_empty(&self) -> bool {
        self.home.path().read_dir().unwrap().next().is_none()
    }

    /// The line is split at spaces, but what stands in single quotes is one word.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(&self.program);
        for (index, part) in line.split('\'').enumerate() {
            if index % 2 == 0 {
                command.args(part.split_whitespace())
            } else {
                command.arg(part)
            };
        }
        command
            .current_dir(&self.home)
            .env("DSM_DIR", &self.cluster)
            .env("TMPDIR", self.home.path());
        command.env_remove("DSM_LOG").kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn spawn(&self, line: &str) -> Running {
        self.spawn_with(line, |command| command)
    }

    pub fn spawn_with(
        &self,
        line: &str,
        adjust: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Running {
        Running { line: line.to_owned(), child: adjust(&mut self.command(line)).spawn().unwrap() }
    }

    pub async fn run(&self, line: &str) -> Finished {
        self.spawn(line).finish().await
    }

    /// Runs a command that must succeed, and returns its output.
    pub async fn ok(&self, line: &str) -> String {
        self.run(line).await.exits(0).text()
    }

    pub async fn feed(&self, line: &str, input: &[u8]) -> Finished {
        let mut running = self.spawn(line);
        let mut stdin = running.child.stdin.take().unwrap();
        // A command that refuses its input need not read all of it.
        let feed = async move { stdin.write_all(input).await.ok() };
        tokio::join!(feed, running.finish()).1
    }

    /// The live processes that were started from this shell, however indirectly.
    pub fn processes(&self) -> Vec<PathBuf> {
        let home = self.home.path().canonicalize().unwrap();
        let all = Path::new("/proc").read_dir().unwrap().flatten().map(|entry| entry.path());
        all.filter(|process| process.join("cwd").read_link().is_ok_and(|cwd| cwd == home)).collect()
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        if self.path(".dsm").exists() {
            let mut down = std::process::Command::new(DSM);
            down.args(["cluster", "down", "--dir"]).arg(self.path(".dsm")).output().ok();
        }
    }
}

pub struct Running {
    line: String,
    pub child: Child,
}

impl Running {
    pub fn signal(&self, signal: Signal) {
        send(self.child.id().unwrap().into(), signal);
    }

    /// Waits until its standard error has `text`, and drops all up to there.
    pub async fn says(&mut self, text: &str) {
        let heard = hear(self.child.stderr.as_mut().unwrap(), text);
        let heard = tokio::time::timeout(PATIENCE, heard).await;
        assert_eq!(heard, Ok(true), "`dsm {}` never said {text:?}", self.line);
    }

    /// Closes its input, and waits for it and for all that share its output.
    pub async fn finish(self) -> Finished {
        let output = tokio::time::timeout(2 * PATIENCE, self.child.wait_with_output()).await;
        let output = output.unwrap_or_else(|_| panic!("`dsm {}` hangs", self.line)).unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(!stderr.contains("panicked"), "`dsm {}`: {stderr}", self.line);
        Finished { line: self.line, code: output.status.code(), stdout: output.stdout, stderr }
    }
}

async fn hear(stream: impl AsyncRead + Unpin, text: &str) -> bool {
    // With no room to read ahead, the lines that follow stay in the pipe.
    let mut lines = BufReader::with_capacity(1, stream).lines();
    while let Some(line) = lines.next_line().await.unwrap() {
        if line.contains(text) {
            return true;
        }
    }
    false
}

pub fn send(pid: u64, signal: Signal) {
    kill_process(Pid::from_raw(pid.try_into().unwrap()).unwrap(), signal).unwrap();
}

pub struct Finished {
    line: String,
    code: Option<i32>,
    pub stdout: Vec<u8>,
    stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "`dsm {}`: {}", self.line, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, parts: &[&str]) -> Self {
        for part in parts {
            assert!(
                self.stderr.contains(part),
                "`dsm {}`: no {part:?} in {}",
                self.line,
                self.stderr
            );
        }
        self
    }

    /// It failed with this code, these words and no result.
    #[track_caller]
    pub fn fails(self, code: i32, parts: &[&str]) {
        assert_eq!(self.exits(code).says(parts).text(), "");
    }

    pub fn text(self) -> String {
        String::from_utf8(self.stdout).unwrap()
    }

    pub fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.stdout).unwrap()
    }
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rand::fill(&mut bytes[..]);
    bytes
}
