//! A command that can be stopped together with all that it has started.
//!
//! It stays in this program's process group, so that it can use the terminal. Its descendants are
//! found through `/proc` instead.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{self, Pid, PidfdFlags, Signal};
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
        send(&self.family(), signal);
    }

    pub async fn stop(&mut self) {
        // Remembered, because those who outlive their parent can no longer be traced to it.
        let family = self.family();
        send(&family, Signal::TERM);
        tokio::time::timeout(GRACE, self.0.wait()).await.ok();
        self.signal(Signal::KILL);
        send(&family, Signal::KILL);
        self.0.kill().await.ok();
    }

    /// Handles on the command and its descendants. Unlike an id, a handle is never reused.
    fn family(&self) -> Vec<OwnedFd> {
        let (mut family, mut traced) = (Vec::from_iter(self.0.id()), 0);
        let parents = parents();
        while let Some(&elder) = family.get(traced) {
            family.extend(parents.iter().filter(|(_, parent)| *parent == elder).map(|&(id, _)| id));
            traced += 1;
        }
        let handle = |id: u32| {
            process::pidfd_open(Pid::from_raw(id.cast_signed())?, PidfdFlags::empty()).ok()
        };
        family.into_iter().filter_map(handle).collect()
    }
}

fn send(processes: &[OwnedFd], signal: Signal) {
    for handle in processes {
        process::pidfd_send_signal(handle, signal).ok();
    }
}

/// The id of every process, with its parent's.
fn parents() -> Vec<(u32, u32)> {
    let pair = |entry: std::fs::DirEntry| {
        let id = entry.file_name().to_str()?.parse().ok()?;
        let status = std::fs::read(entry.path().join("status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        Some((id, status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().parse().ok()?))
    };
    std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(pair).collect()
}

/// If this program is killed, its lock lapses, and the command must not run on without it.
#[allow(unsafe_code, reason = "the request can only be made between fork and exec")]
fn die_with_this_thread(command: &mut Command) {
    let ask = || Ok(process::set_parent_process_death_signal(Some(Signal::KILL))?);
    // SAFETY: the closure makes one system call. It takes no lock and allocates nothing.
    unsafe { command.pre_exec(ask) };
}
