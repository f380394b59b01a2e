//! A data directory that is read and never changed.
//!
//! Recovery tidies up as it goes: it marks the end of the log, and removes old segments. On this disk
//! every such change succeeds and goes nowhere, so the code that starts a node can also read a
//! directory that must stay as it is.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use crate::disk::{Disk, DiskFile, names_in};
use crate::error::StorageError;

/// No node can start on the folder for as long as this lives.
#[derive(Debug)]
pub(super) struct ReadOnlyFolder {
    path: PathBuf,
    _lock: File,
}

impl ReadOnlyFolder {
    pub(super) fn lock(path: &Path) -> Result<Self, StorageError> {
        let failed = |error| StorageError::Io { path: path.to_owned(), error };
        // Opening `path/.` fails unless `path` is a folder. Opening a named pipe directly would hang.
        let lock = File::open(path.join(".")).map_err(failed)?;
        match lock.try_lock_shared() {
            Ok(()) => Ok(Self { path: path.to_owned(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StorageError::Locked { path: path.to_owned() }),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }
}

impl Disk for ReadOnlyFolder {
    fn folder(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        names_in(&self.path)
    }

    fn create(&self, _: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(ReadOnlyFile(None)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(ReadOnlyFile(Some(File::open(self.path.join(name))?))))
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync_folder(&self) -> io::Result<()> {
        Ok(())
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        job();
    }
}

/// `None` stands for a file that was to be created, and stays empty.
#[derive(Debug)]
struct ReadOnlyFile(Option<File>);

impl DiskFile for ReadOnlyFile {
    fn size(&self) -> io::Result<u64> {
        self.0.as_ref().map_or(Ok(0), DiskFile::size)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.as_ref().ok_or(io::ErrorKind::UnexpectedEof)?.read_at(offset, buffer)
    }

    fn write_at(&mut self, _: u64, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}
