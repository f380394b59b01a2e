//! `/proc`, and the signal for the death of a parent.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::process::{Pid, Signal, set_parent_process_death_signal};

use super::{Process, parse_pid};

fn ids() -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| parse_pid(entry.file_name().to_str()?))
}

/// The name of a process may hold any bytes.
fn read(id: Pid, file: &str) -> Option<String> {
    let bytes = fs::read(format!("/proc/{}/{file}", id.as_raw_nonzero())).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// Every process.
pub fn all() -> Vec<Process> {
    ids().filter_map(find).collect()
}

/// The process that has this id.
pub fn find(id: Pid) -> Option<Process> {
    let stat = read(id, "stat")?;
    // proc(5) numbers the fields from 1. The second is the name, in brackets.
    let (_, from_third) = stat.rsplit_once(')')?;
    let field = |number: usize| from_third.split_whitespace().nth(number - 3);
    let status = read(id, "status")?;
    let bytes = |label: &str| {
        let value = status.lines().find_map(|line| line.strip_prefix(label))?;
        Some(value.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
    };
    Some(Process {
        id,
        parent: parse_pid(field(4)?),
        start_time: field(22)?.parse().ok()?,
        is_paused: field(3)? == "T",
        resident_bytes: bytes("VmRSS:").unwrap_or(0),
        peak_bytes: bytes("VmHWM:").unwrap_or(0),
    })
}

/// The live process that was given a locked pid file as its standard input.
pub fn owner_of(pid_file: &Path) -> Option<Pid> {
    let file = fs::metadata(pid_file).ok()?;
    let is_reading = |id: &Pid| {
        let input = fs::metadata(format!("/proc/{}/fd/0", id.as_raw_nonzero()));
        input.is_ok_and(|input| (input.dev(), input.ino()) == (file.dev(), file.ino()))
    };
    let text = fs::read_to_string(pid_file).ok()?;
    if text.is_empty() {
        // The program that started the process may have been killed before it wrote the id.
        return ids().find(is_reading);
    }
    parse_pid(&text).filter(is_reading)
}

/// Has a child killed if this program dies. It must be kept until the child has ended.
#[derive(Debug)]
pub struct Tether(());

impl Tether {
    /// Comes before the command is started, on a thread that outlives the child.
    #[expect(unsafe_code, reason = "the request can only be made between fork and exec")]
    pub fn prepare(command: &mut Command) -> io::Result<Self> {
        let ask = || Ok(set_parent_process_death_signal(Some(Signal::KILL))?);
        // SAFETY: the closure makes one system call. It takes no lock and allocates nothing.
        unsafe { command.pre_exec(ask) };
        Ok(Self(()))
    }

    /// Comes right after the command has started.
    pub fn attach(&mut self, _child: u32) -> io::Result<()> {
        Ok(())
    }
}
