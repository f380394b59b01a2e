//! Who a process is.

use std::fmt;

use crate::error::check_size;
use crate::{Error, Result};

/// The number of a process, counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProcessId(usize);

impl ProcessId {
    /// The id with this number. Its range is checked where it is used.
    pub const fn new(index: usize) -> Self {
        Self(index)
    }

    /// Its number.
    pub const fn index(self) -> usize {
        self.0
    }
}

impl fmt::Display for ProcessId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "p{}", self.0)
    }
}

/// One process among n: its id, and n.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Process {
    /// Always below `count`.
    id: ProcessId,
    count: usize,
}

impl Process {
    const MAX_COUNT: u64 = 1024;

    /// Process `id` of `count`. Fails unless `id < count` and `count` is from 1 to 1,024.
    pub fn new(id: usize, count: usize) -> Result<Self> {
        check_size("the number of processes", count as u64, 1, Self::MAX_COUNT)?;
        let process = Self { id: ProcessId(id), count };
        process.check(process.id)?;
        Ok(process)
    }

    /// This process's id.
    pub fn id(self) -> ProcessId {
        self.id
    }

    /// The number of processes, n.
    pub fn count(self) -> usize {
        self.count
    }

    /// All n ids, from 0 up.
    pub fn all(self) -> impl Iterator<Item = ProcessId> {
        (0..self.count).map(ProcessId)
    }

    /// The other n − 1 ids, round the circle from the one after this.
    pub fn others(self) -> impl Iterator<Item = ProcessId> {
        (1..self.count).map(move |distance| ProcessId((self.id.0 + distance) % self.count))
    }

    pub(crate) fn check(self, id: ProcessId) -> Result<ProcessId> {
        if id.0 < self.count {
            Ok(id)
        } else {
            Err(Error::NoSuchProcess { id: id.0, count: self.count })
        }
    }
}
