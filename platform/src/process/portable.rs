//! The `sysinfo` crate, file locks and a shell.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::Pid;
use sysinfo::{ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, System};

use super::{Process, parse_pid};

/// Zombies are left out.
fn look_up(which: ProcessesToUpdate<'_>) -> Vec<Process> {
    let Ok(mut system) = System::new() else { return Vec::new() };
    let details = ProcessRefreshKind::nothing().without_tasks().with_memory();
    system.refresh_processes_specifics(which, true, details);
    let pid = |id: sysinfo::Pid| Pid::from_raw(id.as_u32().try_into().ok()?);
    let describe = |process: &sysinfo::Process| {
        Some(Process {
            id: pid(process.pid())?,
            parent: process.parent().and_then(pid),
            start_time: process.start_time(),
            is_paused: process.status() == ProcessStatus::Stop,
            resident_bytes: process.memory(),
            peak_bytes: process.memory(),
        })
    };
    let live = system.processes().values().filter(|it| it.status() != ProcessStatus::Zombie);
    live.filter_map(describe).collect()
}

/// Every process.
pub fn all() -> Vec<Process> {
    look_up(ProcessesToUpdate::All)
}

/// The process that has this id.
pub fn find(id: Pid) -> Option<Process> {
    let id = sysinfo::Pid::from_u32(id.as_raw_nonzero().get().cast_unsigned());
    look_up(ProcessesToUpdate::Some(&[id])).pop()
}

/// The live process that was given a locked pid file as its standard input.
///
/// Whoever takes the lock empties the file, so an id in a locked file is nearly always the holder's. In the
/// moment between those two steps it is an old one. A process that has been given that id since began after
/// the file was written, and is told apart by that.
pub fn owner_of(pid_file: &Path) -> Option<Pid> {
    let file = File::open(pid_file).ok()?;
    let Err(TryLockError::WouldBlock) = file.try_lock_shared() else { return None };
    let process = find(parse_pid(&fs::read_to_string(pid_file).ok()?)?)?;
    // Both times are whole seconds since 1970, and the file's may come from a coarser clock.
    let written = u64::try_from(file.metadata().ok()?.mtime()).ok()?;
    (process.start_time <= written + 1).then_some(process.id)
}

/// It reads the child's id, and then waits for the end of a pipe that only this program holds.
const WATCHER_SCRIPT: &str =
    "trap '' HUP INT TERM; read -r child || exit; read -r _; kill -s KILL \"$child\"";

/// Has a child killed if this program dies. It must be kept until the child has ended.
#[derive(Debug)]
pub struct Tether {
    pub(super) watcher: Child,
}

impl Tether {
    /// Comes before the command is started, on a thread that outlives the child.
    pub fn prepare(_command: &mut Command) -> io::Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", WATCHER_SCRIPT]).process_group(0);
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self { watcher: shell.spawn()? })
    }

    /// Comes right after the command has started.
    pub fn attach(&mut self, child: u32) -> io::Result<()> {
        writeln!(self.watcher.stdin.as_ref().ok_or(io::ErrorKind::BrokenPipe)?, "{child}")
    }
}

impl Drop for Tether {
    /// The child's id may be another process's by now, so the watcher must end before its pipe does.
    fn drop(&mut self) {
        self.watcher.kill().and_then(|()| self.watcher.wait()).ok();
    }
}
