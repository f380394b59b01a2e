//! A command that can be stopped together with all that it has started.
//!
//! It stays in this program's process group, so that it can use the terminal. Its descendants are
//! found through `/proc` instead. Signals go by process id and not by pidfd, which old kernels lack and
//! some sandboxes forbid.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{self, Pid, Signal};
use tokio::process::{Child, Command};

use crate::exit::Exit;

/// The time between SIGTERM and SIGKILL. It is short, because the lock may soon be someone else's.
const GRACE: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub struct Job(Child);

impl Job {
    pub fn start(words: &[OsString], (variable, value): (&str, String)) -> Result<Self> {
        let (program, arguments) = words.split_first().context("name a command after --")?;
        let mut command = Command::new(program);
        command.args(arguments).env(variable, value);
        die_with_this_thread(&mut command);
        let child = command.spawn();
        child.map(Self).with_context(|| format!("cannot run {program:?}; check its name and mode"))
    }

    pub async fn wait(&mut self) -> Result<Exit> {
        let status = self.0.wait().await;
        let status = status.with_context(|| Exit::Unknown.because("lost track of the command"))?;
        let exited = Exit::Forwarded(status.code().unwrap_or_default() as u8);
        Ok(status.signal().map_or(exited, Exit::signalled))
    }

    pub fn signal(&self, signal: Signal) {
        self.send(&self.descendants(), signal);
    }

    pub async fn stop(&mut self) {
        // Remembered, because those who outlive their parent can no longer be traced to it.
        let descendants = self.descendants();
        self.send(&descendants, Signal::TERM);
        tokio::time::timeout(GRACE, self.0.wait()).await.ok();
        self.signal(Signal::KILL);
        self.send(&descendants, Signal::KILL);
        self.0.kill().await.ok();
    }

    /// The command's id, until it has been waited for. Only then can another process be given it.
    fn id(&self) -> Option<Pid> {
        Pid::from_raw(self.0.id()?.cast_signed())
    }

    /// Signals the command, and those of the descendants that still exist.
    fn send(&self, descendants: &[Process], signal: Signal) {
        let existing = descendants.iter().filter(|it| it.exists()).map(|it| it.id);
        for id in self.id().into_iter().chain(existing) {
            process::kill_process(id, signal).ok();
        }
    }

    fn descendants(&self) -> Vec<Process> {
        let mut others = Process::all();
        let mut descendants = Vec::new();
        let mut elders = Vec::from_iter(self.id());
        while let Some(elder) = elders.pop() {
            for child in others.extract_if(.., |process| process.parent == Some(elder)) {
                elders.push(child.id);
                descendants.push(child);
            }
        }
        descendants
    }
}

/// A process, as `/proc` described it.
#[derive(Debug)]
struct Process {
    id: Pid,
    parent: Option<Pid>,
    /// In clock ticks since the boot. It tells the process from a later one with the same id.
    start_time: u64,
}

impl Process {
    fn all() -> Vec<Self> {
        let read = |entry: std::fs::DirEntry| {
            Self::read(Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?)
        };
        std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read).collect()
    }

    fn read(id: Pid) -> Option<Self> {
        let stat = std::fs::read(format!("/proc/{}/stat", id.as_raw_nonzero())).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        // proc(5) numbers the fields from 1. The second is a name in brackets, which may hold anything.
        let (_, from_third) = stat.rsplit_once(')')?;
        let field = |number: usize| from_third.split_whitespace().nth(number - 3);
        let parent = Pid::from_raw(field(4)?.parse().ok()?);
        Some(Self { id, parent, start_time: field(22)?.parse().ok()? })
    }

    fn exists(&self) -> bool {
        Self::read(self.id).is_some_and(|found| found.start_time == self.start_time)
    }
}

/// If this program is killed, its lock lapses, and the command must not run on without it.
#[allow(unsafe_code, reason = "the request can only be made between fork and exec")]
fn die_with_this_thread(command: &mut Command) {
    let ask = || Ok(process::set_parent_process_death_signal(Some(Signal::KILL))?);
    // SAFETY: the closure makes one system call. It takes no lock and allocates nothing.
    unsafe { command.pre_exec(ask) };
}
