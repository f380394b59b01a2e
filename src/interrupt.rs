//! Ctrl-C and SIGTERM, for the commands that have something to clean up.

use anyhow::{Context, Result, bail};
use rustix::process::Signal;
use tokio::signal::unix::{self, SignalKind};

use crate::exit::Exit;

/// From the moment that this is made, those signals no longer end the program by themselves.
#[derive(Debug)]
pub struct Interrupts {
    interrupt: unix::Signal,
    terminate: unix::Signal,
}

impl Interrupts {
    pub fn catch() -> Result<Self> {
        let catch = |kind| unix::signal(kind).context("cannot catch signals");
        // Caught and unheeded, so that a write past the limit on file sizes fails like any other.
        drop(catch(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
        let interrupt = catch(SignalKind::interrupt())?;
        Ok(Self { interrupt, terminate: catch(SignalKind::terminate())? })
    }

    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.interrupt.recv() => Signal::INT,
            _ = self.terminate.recv() => Signal::TERM,
        }
    }

    /// Does the work, or drops it and fails if a signal comes first.
    pub async fn unless<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            signal = self.next() => bail!(Exit::signalled(signal.as_raw()).because("interrupted")),
            result = work => result,
        }
    }
}
