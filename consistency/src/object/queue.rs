//! A queue's jobs, and the consumers that wait for them.
//!
//! A job stays in the queue while it is delivered. If its consumer gives it up, it is ready again at its
//! old place, ahead of every job that was pushed later.

use std::sync::Arc;

use bytes::Bytes;
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use super::Encoding;
use crate::RequestId;
use crate::census::{Census, Counted, allocated};
use crate::persistent::pop_first;

/// What a job takes besides its value: its slot in a tree that may be half full, its record, and the
/// value's count of references.
const JOB_BYTES: u64 = 48 + 64 + 48;

/// A job's place in its queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobId(u64);

/// A waiting consumer's place in line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Turn(u64);

/// How far one `pop` has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consumer {
    Waiting(Turn),
    Holding(JobId),
}

/// A job as it travels.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    /// The encoded value.
    pub value: Bytes,
    /// How often it has been delivered.
    pub attempts: u32,
}

impl Job {
    /// An upper bound on its size when encoded.
    pub fn approx_bytes(&self) -> usize {
        const OVERHEAD: usize = 48;
        OVERHEAD + self.value.len()
    }

    /// The memory that it takes in a queue.
    pub fn resident_bytes(&self) -> u64 {
        JOB_BYTES + allocated(self.value.len())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum JobState {
    Ready,
    Delivered,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Record {
    stored: Arc<(Bytes, Counted)>,
    attempts: u32,
}

impl Record {
    fn job(&self) -> Job {
        Job { value: self.stored.0.clone(), attempts: self.attempts }
    }
}

/// The state of one queue. A clone takes constant time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Queue {
    pub(super) encoding: Encoding,
    /// The last number that was given to a job or a turn.
    pub(super) last_serial: u64,
    /// Between commands, this or `waiting` is empty.
    ready: OrdMap<JobId, Record>,
    delivered: OrdMap<JobId, Record>,
    waiting: OrdMap<Turn, RequestId>,
    /// The sum of [`Job::resident_bytes`] over `ready` and `delivered`.
    pub(super) bytes: u64,
    pub(super) census: Census,
}

impl Queue {
    pub(super) fn new(encoding: Encoding, last_serial: u64) -> Self {
        Self {
            encoding,
            last_serial,
            ready: OrdMap::new(),
            delivered: OrdMap::new(),
            waiting: OrdMap::new(),
            bytes: 0,
            census: Census::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.ready.len() + self.delivered.len()
    }

    pub(crate) fn has_ready_job(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(crate) fn waiting_consumers(&self) -> usize {
        self.waiting.len()
    }

    pub(crate) fn push(&mut self, job: Job) {
        self.last_serial += 1;
        self.insert(JobId(self.last_serial), JobState::Ready, job);
    }

    pub(crate) fn insert(&mut self, id: JobId, state: JobState, job: Job) {
        let counted = self.census.enter(job.resident_bytes());
        self.bytes += counted.bytes();
        let record = Record { stored: Arc::new((job.value, counted)), attempts: job.attempts };
        let replaced = match state {
            JobState::Ready => self.ready.insert(id, record),
            JobState::Delivered => self.delivered.insert(id, record),
        };
        self.bytes -= replaced.map_or(0, |record| record.stored.1.bytes());
    }

    /// The place in line of a consumer that comes now. [`Queue::add_waiting`] puts it there.
    pub(crate) fn next_turn(&mut self) -> Turn {
        self.last_serial += 1;
        Turn(self.last_serial)
    }

    pub(crate) fn add_waiting(&mut self, turn: Turn, consumer: RequestId) {
        self.waiting.insert(turn, consumer);
    }

    /// Gives the first job to the first consumer, if there are both.
    pub(crate) fn deliver(&mut self) -> Option<(RequestId, JobId)> {
        if self.ready.is_empty() {
            return None;
        }
        let (_, consumer) = pop_first(&mut self.waiting)?;
        let (id, mut record) = pop_first(&mut self.ready)?;
        record.attempts = record.attempts.saturating_add(1);
        self.delivered.insert(id, record);
        Some((consumer, id))
    }

    pub(crate) fn delivered(&self, id: JobId) -> Option<Job> {
        self.delivered.get(&id).map(Record::job)
    }

    /// Removes a delivered job for good, and returns the memory that it took.
    pub(crate) fn acknowledge(&mut self, id: JobId) -> u64 {
        let freed = self.delivered.remove(&id).map_or(0, |record| record.stored.1.bytes());
        self.bytes -= freed;
        freed
    }

    /// A consumer has gone. The job that it had not acknowledged is ready again.
    pub(crate) fn leave(&mut self, consumer: Consumer) {
        match consumer {
            Consumer::Waiting(turn) => drop(self.waiting.remove(&turn)),
            Consumer::Holding(id) => {
                if let Some(record) = self.delivered.remove(&id) {
                    self.ready.insert(id, record);
                }
            }
        }
    }

    /// Removes the job that was pushed first, whether or not it is delivered.
    pub(crate) fn pop_first(&mut self) -> Option<(JobId, JobState, Job)> {
        let first_of = |jobs: &OrdMap<JobId, Record>| jobs.get_min().map(|&(id, _)| id);
        let (state, jobs) = match (first_of(&self.ready), first_of(&self.delivered)) {
            (Some(ready), Some(delivered)) if ready < delivered => {
                (JobState::Ready, &mut self.ready)
            }
            (_, Some(_)) => (JobState::Delivered, &mut self.delivered),
            (_, None) => (JobState::Ready, &mut self.ready),
        };
        let (id, record) = pop_first(jobs)?;
        self.bytes -= record.stored.1.bytes();
        Some((id, state, record.job()))
    }

    /// Takes the queue apart for a backup. Jobs that are delivered come at their places.
    pub fn into_jobs(mut self) -> impl Iterator<Item = Job> {
        std::iter::from_fn(move || self.pop_first()).map(|(_, _, job)| job)
    }
}
