//! Readers and writers of a few registers, recorded for the checker.
//!
//! It uses only the public client's plain reads and writes, so it runs on any model that has them.
//! No value is written twice, which tells the checker which write each read saw.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dsm_checker::{Action, History, Recorder};
use dsm_client::{Client, Error as ClientError, Region};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use crate::Result;

/// What a [`Workload`] does. The registers must be zero when it starts.
#[derive(Clone, Copy, Debug)]
pub struct Mix {
    /// How many 8-byte registers there are.
    pub registers: u64,
    /// The distance between them. With 4096, each has its own page.
    pub stride: u64,
    /// How many processes of each client read.
    pub readers: usize,
    /// How many processes of each client write.
    pub writers: usize,
    /// The share of a writer's operations, from 0 to 1, that are reads.
    pub writer_reads: f64,
    /// A reader's rest between operations. With none, cache hits fill memory with history quickly.
    pub reader_rest: Duration,
    /// A writer's rest between operations.
    pub writer_rest: Duration,
    /// How long an operation may take.
    pub timeout: Duration,
    /// Decides each process's choice of registers.
    pub seed: u64,
}

impl Default for Mix {
    fn default() -> Self {
        Self {
            registers: 4,
            stride: 8,
            readers: 2,
            writers: 1,
            writer_reads: 0.0,
            reader_rest: Duration::from_millis(1),
            writer_rest: Duration::from_millis(1),
            timeout: Duration::from_millis(400),
            seed: 0,
        }
    }
}

/// The kind of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A read.
    Read,
    /// A write.
    Write,
}

/// How an operation ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It happened.
    Completed,
    /// It did not happen.
    Refused,
    /// It may have happened.
    Unknown,
}

/// The timing of one operation, counted from the start of its workload.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// The index of the client that made it.
    pub client: usize,
    /// What it was.
    pub access: Access,
    /// How it ended.
    pub ending: Ending,
    /// When it was called.
    pub start: Duration,
    /// When it returned.
    pub end: Duration,
}

/// What a finished [`Workload`] saw.
#[derive(Debug)]
pub struct Recording {
    /// The operations and their results. A key is a register's number.
    pub history: History,
    /// Their timing, in the order in which they returned.
    pub samples: Vec<Sample>,
}

#[derive(Debug)]
struct Shared {
    mix: Mix,
    region: String,
    began: Instant,
    recorder: Recorder,
    stopping: AtomicBool,
    values: AtomicU64,
    processes: AtomicU64,
    /// Indexed by [`Ending`].
    counts: [AtomicU64; 3],
    completed_writes: AtomicU64,
}

/// Running readers and writers. They are tasks of the caller's runtime, and stop if this is dropped.
#[derive(Debug)]
pub struct Workload {
    shared: Arc<Shared>,
    tasks: JoinSet<Result<Vec<Sample>>>,
}

impl Workload {
    /// Opens an existing region on each client, and starts that client's readers and writers.
    pub async fn start(clients: &[Client], region: &str, mix: Mix) -> Result<Self> {
        let open = |client| open(client, region, mix.timeout);
        let handles = futures::future::try_join_all(clients.iter().map(open)).await?;
        let shared = Arc::new(Shared {
            mix,
            region: region.to_owned(),
            began: Instant::now(),
            recorder: Recorder::new(),
            stopping: AtomicBool::new(false),
            values: AtomicU64::new(1),
            processes: AtomicU64::new(0),
            counts: Default::default(),
            completed_writes: AtomicU64::new(0),
        });
        let (mut tasks, mut seeds) = (JoinSet::new(), StdRng::seed_from_u64(mix.seed));
        for (index, (client, handle)) in clients.iter().zip(&handles).enumerate() {
            for place in 0..mix.writers + mix.readers {
                let worker = Worker {
                    shared: shared.clone(),
                    client: client.clone(),
                    index,
                    region: handle.clone(),
                    process: shared.processes.fetch_add(1, Relaxed),
                    writes: place < mix.writers,
                    dice: StdRng::seed_from_u64(seeds.random()),
                };
                tasks.spawn(worker.run());
            }
        }
        Ok(Self { shared, tasks })
    }

    /// The time since the start, on the clock of the samples.
    pub fn elapsed(&self) -> Duration {
        self.shared.began.elapsed()
    }

    /// How many operations have ended in this way so far.
    pub fn count(&self, ending: Ending) -> u64 {
        self.shared.counts[ending as usize].load(Relaxed)
    }

    /// How many writes have completed so far.
    pub fn writes(&self) -> u64 {
        self.shared.completed_writes.load(Relaxed)
    }

    /// Lets the operations in flight end. Fails if any met an error that no fault explains.
    pub async fn finish(self) -> Result<Recording> {
        self.shared.stopping.store(true, Relaxed);
        let samples: Result<Vec<Vec<Sample>>> = self.tasks.join_all().await.into_iter().collect();
        let mut samples = samples?.concat();
        samples.sort_by_key(|sample| sample.end);
        Ok(Recording { history: self.shared.recorder.history()?, samples })
    }
}

/// A handle's timeout also bounds its opening, and a short one may not outlast an election.
async fn open(client: &Client, region: &str, timeout: Duration) -> Result<Region> {
    let deadline = Instant::now() + crate::PATIENCE;
    loop {
        match client.region(region).timeout(timeout).open().await {
            Err(ClientError::Unavailable { .. }) if Instant::now() < deadline => {}
            opened => return Ok(opened?),
        }
    }
}

struct Worker {
    shared: Arc<Shared>,
    client: Client,
    index: usize,
    region: Region,
    process: u64,
    writes: bool,
    dice: StdRng,
}

impl Worker {
    async fn run(mut self) -> Result<Vec<Sample>> {
        let (mix, mut samples) = (self.shared.mix, Vec::new());
        while !self.shared.stopping.load(Relaxed) {
            let writes = self.writes && self.dice.random::<f64>() >= mix.writer_reads;
            let access = if writes { Access::Write } else { Access::Read };
            let start = self.shared.began.elapsed();
            let error = self.perform(access).await.err();
            let (ending, end) = (ending_of(error.as_ref()), self.shared.began.elapsed());
            self.shared.counts[ending as usize].fetch_add(1, Relaxed);
            self.shared.completed_writes.fetch_add(u64::from(writes && error.is_none()), Relaxed);
            samples.push(Sample { client: self.index, access, ending, start, end });
            if let Some(error) = error {
                self.recover(error).await?;
            }
            match if self.writes { mix.writer_rest } else { mix.reader_rest } {
                Duration::ZERO => tokio::task::yield_now().await,
                rest => tokio::time::sleep(rest).await,
            }
        }
        Ok(samples)
    }

    async fn perform(&mut self, access: Access) -> Result<(), ClientError> {
        let Shared { mix, recorder, values, .. } = &*self.shared;
        let register = self.dice.random_range(0..mix.registers);
        let offset = register * mix.stride;
        let (pending, result) = match access {
            Access::Read => {
                let pending = recorder.invoke(self.process, register, Action::read());
                (pending, self.region.load::<u64>(offset).await.map(Some))
            }
            Access::Write => {
                let value = values.fetch_add(1, Relaxed);
                let pending = recorder.invoke(self.process, register, Action::write(value));
                (pending, self.region.store(offset, value).await.map(|()| None))
            }
        };
        match &result {
            Ok(Some(value)) => pending.ok_read(*value),
            Ok(None) => pending.ok(),
            Err(error) if ending_of(Some(error)) == Ending::Unknown => pending.info(),
            Err(_) => pending.fail(),
        }
        result.map(drop)
    }

    /// An operation of unknown outcome may land at any later time, which is in no process's order.
    /// So its worker goes on as a new process, as it must when its replica is lost.
    async fn recover(&mut self, error: ClientError) -> Result<()> {
        self.region = match error {
            ClientError::Unavailable { .. } => return Ok(()),
            ClientError::OutcomeUnknown { .. } => self.region.clone(),
            ClientError::ContinuityLost { .. } => {
                open(&self.client, &self.shared.region, self.shared.mix.timeout).await?
            }
            error => return Err(error.into()),
        };
        self.process = self.shared.processes.fetch_add(1, Relaxed);
        Ok(())
    }
}

fn ending_of(error: Option<&ClientError>) -> Ending {
    match error {
        None => Ending::Completed,
        Some(ClientError::OutcomeUnknown { .. }) => Ending::Unknown,
        Some(_) => Ending::Refused,
    }
}
