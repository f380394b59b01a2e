//! Pid files that cannot name the wrong process.
//!
//! A number alone proves nothing: its process may be a zombie, or long gone with its id given to
//! another. So a node gets its own pid file, locked, as its standard input. The id counts only
//! while that process holds the file, and the kernel frees the lock when the node dies.

use std::fs::{File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::{Child, Command};

use rustix::process::Pid;

use crate::Result;
use crate::error::IoContext;

#[derive(Debug)]
pub(crate) struct PidFile(pub(crate) PathBuf);

/// The right to start the node. Only one exists at a time, and none while the node runs.
#[derive(Debug)]
pub(crate) struct PidLock(File);

impl PidFile {
    /// The node's process, if it is alive.
    pub(crate) fn owner(&self) -> Option<Pid> {
        dsm_platform::process::owner_of(&self.0)
    }

    /// Whether no process holds the lock, so that the node is wholly gone. This writes nothing, so it
    /// works in a read-only folder.
    pub(crate) fn is_free(&self) -> Result<bool> {
        let file = match File::open(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(true),
            opened => opened.file_context("open", &self.0)?,
        };
        self.try_lock(&file)
    }

    fn try_lock(&self, file: &File) -> Result<bool> {
        match file.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error).file_context("lock", &self.0),
        }
    }

    /// Locks and empties the file. Returns `None` while the node is running, starting or still dying.
    pub(crate) fn acquire(&self) -> Result<Option<PidLock>> {
        let file = File::options().read(true).append(true).create(true).open(&self.0);
        let file = file.file_context("open", &self.0)?;
        if !self.try_lock(&file)? {
            return Ok(None);
        }
        file.set_len(0).file_context("clear", &self.0)?;
        Ok(Some(PidLock(file)))
    }
}

impl PidLock {
    /// Starts the node, hands it the lock, and writes its pid.
    pub(crate) fn spawn(mut self, command: &mut Command) -> std::io::Result<Child> {
        let mut child = command.stdin(self.0.try_clone()?).spawn()?;
        if let Err(error) = self.0.write_all(format!("{}\n", child.id()).as_bytes()) {
            child.kill().and_then(|()| child.wait()).ok();
            return Err(error);
        }
        Ok(child)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_started_process_owns_the_file_and_its_lock() {
        let folder = tempfile::tempdir().unwrap();
        let file = PidFile(folder.path().join("node.pid"));
        let lock = file.acquire().unwrap().unwrap();
        assert_eq!(file.owner(), None);
        let mut child = lock.spawn(Command::new("sleep").arg("60")).unwrap();
        assert_eq!(file.owner(), Some(Pid::from_child(&child)));
        assert!(file.acquire().unwrap().is_none());
        child.kill().and_then(|()| child.wait()).unwrap();
        assert_eq!(file.owner(), None);
    }
}
