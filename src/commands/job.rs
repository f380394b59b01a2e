//! A command that can be stopped together with all that it has started.
//!
//! It stays in this program's process group, so that it can use the terminal. Its descendants are
//! found in the table of processes instead. Signals go by process id and not by pidfd, which old kernels lack and
//! some sandboxes forbid.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use dsm_platform::process::{self, Process, Tether};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use crate::exit::Exit;
use crate::interrupt::Interrupts;

/// The time between SIGTERM and SIGKILL. It is short, because the lock may soon be someone else's.
const GRACE: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub struct Job {
    child: Child,
    /// If this program is killed, its lock lapses, and the command must not run on without it.
    _tether: Tether,
    /// The last signal that this program got while the command ran.
    interruption: Option<Signal>,
}

impl Job {
    /// With no `input`, the command shares this program's standard input.
    pub fn start(
        words: &[OsString],
        (variable, value): (&str, String),
        input: Option<String>,
    ) -> Result<Self> {
        let (program, arguments) = words.split_first().context("name a command after --")?;
        let mut command = Command::new(program);
        command.args(arguments).env(variable, value);
        if input.is_some() {
            command.stdin(Stdio::piped());
        }
        let mut tether = Tether::prepare(command.as_std_mut()).context("cannot start /bin/sh")?;
        let child = command.spawn();
        let mut child =
            child.with_context(|| format!("cannot run {program:?}; check its name and mode"))?;
        if let Some(Err(error)) = child.id().map(|id| tether.attach(id)) {
            child.start_kill().ok();
            return Err(error).context("cannot have the command end with this program");
        }
        if let Some((mut stdin, input)) = child.stdin.take().zip(input) {
            // The command need not read its input.
            tokio::spawn(async move { stdin.write_all(input.as_bytes()).await.ok() });
        }
        Ok(Self { child, _tether: tether, interruption: None })
    }

    /// Passes signals on until the command ends, and returns its exit code. It is `None` if the lock or
    /// the job that the command runs under was lost first, and then the command is stopped.
    pub async fn supervise(
        &mut self,
        lost: impl Future<Output = ()>,
        is_lost: impl Fn() -> bool,
        interrupts: &mut Interrupts,
    ) -> Result<Option<Exit>> {
        let mut lost = std::pin::pin!(lost);
        loop {
            tokio::select! {
                () = &mut lost => break self.stop().await,
                exit = self.wait() => if is_lost() { break } else { return exit.map(Some) },
                signal = interrupts.next() => {
                    self.interruption = Some(signal);
                    // A terminal sends Ctrl-C to the command as well.
                    if signal != Signal::INT || !std::io::stdin().is_terminal() {
                        self.signal(signal);
                    }
                }
            }
        }
        Ok(None)
    }

    /// The exit code for a signal that came while the command ran, if one did.
    pub fn interrupted(&self) -> Option<Exit> {
        self.interruption.map(|signal| Exit::signalled(signal.as_raw()))
    }

    async fn wait(&mut self) -> Result<Exit> {
        let status = self.child.wait().await;
        let status = status.with_context(|| Exit::Unknown.because("lost track of the command"))?;
        let exited = Exit::Forwarded(status.code().unwrap_or_default() as u8);
        Ok(status.signal().map_or(exited, Exit::signalled))
    }

    fn signal(&self, signal: Signal) {
        self.send(&self.descendants(), signal);
    }

    async fn stop(&mut self) {
        // Remembered, because those who outlive their parent can no longer be traced to it.
        let descendants = self.descendants();
        self.send(&descendants, Signal::TERM);
        tokio::time::timeout(GRACE, self.child.wait()).await.ok();
        self.signal(Signal::KILL);
        self.send(&descendants, Signal::KILL);
        self.child.kill().await.ok();
    }

    /// The command's id, until it has been waited for. Only then can another process be given it.
    fn id(&self) -> Option<Pid> {
        Pid::from_raw(self.child.id()?.cast_signed())
    }

    /// Signals the command, and those of the descendants that still exist.
    fn send(&self, descendants: &[Process], signal: Signal) {
        let existing = descendants.iter().filter(|it| exists(it)).map(|it| it.id);
        for id in self.id().into_iter().chain(existing) {
            kill_process(id, signal).ok();
        }
    }

    fn descendants(&self) -> Vec<Process> {
        let mut others = process::all();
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

/// Whether a process still has its id.
fn exists(process: &Process) -> bool {
    process::find(process.id).is_some_and(|found| found.start_time == process.start_time)
}
