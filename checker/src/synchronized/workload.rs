//! What the processes of a synchronized workload did.

use std::fmt;

use crate::history::{Action, Name, OperationId, Value};

/// Each process's instructions, in its program order. How the processes are interleaved does not
/// matter, so their logs may be added one after another.
#[derive(Clone, Debug, Default)]
pub struct Workload {
    pub(super) entries: Vec<(Name, Instruction)>,
}

impl Workload {
    /// A workload with no instructions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the next instruction of `process`. Messages refer to it by the id that is returned,
    /// which counts from 0.
    pub fn push(&mut self, process: impl Into<Name>, instruction: Instruction) -> OperationId {
        self.entries.push((process.into(), instruction));
        OperationId(self.entries.len() - 1)
    }

    pub(super) fn describe(&self, index: usize) -> String {
        let (process, instruction) = &self.entries[index];
        format!("instruction {index}: process {process}: {instruction}")
    }
}

/// One thing that a process did. Leave out the calls that failed, except releases.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Instruction {
    /// A read. Every key starts at 0.
    Read {
        /// The location.
        key: Name,
        /// What it returned.
        value: Value,
    },
    /// A buffered write. Values may repeat.
    Write {
        /// The location.
        key: Name,
        /// What it stores.
        value: Value,
        /// The lock whose guard it went through, and whose release alone publishes it. With none,
        /// it goes with the process's next release, barrier or sync.
        guard: Option<Name>,
    },
    /// A lock was granted.
    Acquire {
        /// The lock.
        lock: Name,
        /// Whether others may hold it too.
        mode: LockMode,
        /// The fencing token, which orders the lock's grants. Only shared grants may tie.
        token: u64,
    },
    /// A lock was given up.
    Release {
        /// The lock.
        lock: Name,
        /// What became of the writes.
        outcome: ReleaseOutcome,
    },
    /// A barrier was passed, along with everyone else who passed this generation of it.
    Barrier {
        /// The barrier.
        name: Name,
        /// Which use of it this was.
        generation: u64,
    },
    /// A sync published this process's writes and brought in those of all earlier syncs.
    Sync {
        /// Its place among all syncs. Those that tie are not ordered.
        order: u64,
    },
}

/// How a lock is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockMode {
    /// Alongside other shared holders.
    Shared,
    /// Alone.
    Exclusive,
}

/// How a critical section ended. One that never ends counts as abandoned.
///
/// The reads in a section are judged only if it is `Published`. Otherwise its holder may have lost
/// the lock before it read, and is promised nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReleaseOutcome {
    /// The guard's writes and the process's own buffer took effect.
    Published,
    /// Both were discarded.
    Refused,
    /// One of those two, for all the writes together.
    Unknown,
    /// The guard was dropped. Its writes were discarded, and the process's own buffer was kept.
    Abandoned,
}

impl fmt::Display for Instruction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Read { key, value } => f.write_str(&Action::Read(Some(*value)).describe(key)),
            Self::Write { key, value, guard } => {
                f.write_str(&Action::Write(*value).describe(key))?;
                guard.iter().try_for_each(|lock| write!(f, " through {lock}"))
            }
            Self::Acquire { lock, mode, token } => {
                write!(f, "acquire {lock} ({mode:?}, token {token})")
            }
            Self::Release { lock, outcome } => write!(f, "release {lock} ({outcome:?})"),
            Self::Barrier { name, generation } => {
                write!(f, "barrier {name}, generation {generation}")
            }
            Self::Sync { order } => write!(f, "sync {order}"),
        }
    }
}

/// A workload that says nothing about the memory, because the fault is its own.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WorkloadError {
    /// An instruction uses a lock that its process does not hold.
    #[error("{0}: the process does not hold that lock; record its acquire first")]
    NotHeld(String),
    /// A process acquires a lock that it holds.
    #[error("{0}: the process already holds that lock; record its release first")]
    AlreadyHeld(String),
    /// Two processes use one key, at least one of them writing, with nothing to order them.
    #[error(
        "the workload is not properly synchronized; \
         order these two with a lock, a barrier or syncs:\n  {0}\n  {1}"
    )]
    Race(String, String),
}
