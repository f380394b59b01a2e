//! Contestants that take turns, and the figures that are drawn from their turns.
//!
//! A machine's speed drifts, so the turns are short and interleaved, and a figure is the median
//! over the rounds. All contestants are driven by the same [`Load`], on the same thread.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dsm_harness::{Access, Latencies, Layout, Load, Worker};
use futures::FutureExt;
use futures::future::LocalBoxFuture;

use crate::lab::SMALL;

/// Lets the last contestant finish what it does in the background, before the next is timed.
const REST: Duration = Duration::from_millis(150);

/// Reads or writes at random locations.
#[derive(Clone, Copy, Debug)]
pub struct Work {
    pub access: Access,
    pub layout: Layout,
    pub clients: usize,
    /// For each client. A task has one operation in flight.
    pub tasks: usize,
}

impl Work {
    pub const fn writes(tasks: usize) -> Self {
        Self { access: Access::Write, layout: SMALL, clients: 1, tasks }
    }

    pub const fn reads(tasks: usize) -> Self {
        Self { access: Access::Read, ..Self::writes(tasks) }
    }

    pub const fn clients(self, clients: usize) -> Self {
        Self { clients, ..self }
    }
}

/// One turn, in which every operation succeeded.
pub struct Turn {
    pub reads: Latencies,
    pub writes: Latencies,
    pub rate: f64,
    pub longest_pause: Duration,
}

impl Turn {
    pub async fn take<W>(load: Load, workers: impl IntoIterator<Item = W>) -> Result<Self>
    where
        W: Worker<Error: Into<anyhow::Error>>,
    {
        let found = load.run(workers).await?;
        let rate = found.rate();
        if let Some(failures) = found.failures {
            let context = format!("{} operations failed; the first", failures.count);
            return Err(failures.first.into().context(context));
        }
        ensure!(rate > 0.0, "no operation was completed");
        if found.unsent > 0 {
            eprintln!("  {} operations were never sent, so the tail is understated", found.unsent);
        }
        let (reads, writes, longest_pause) = (found.reads, found.writes, found.longest_pause);
        Ok(Self { reads, writes, rate, longest_pause })
    }
}

/// A system that is connected and ready for one kind of work.
pub struct Contestant {
    pub name: String,
    turn: Box<dyn Fn(Load) -> LocalBoxFuture<'static, Result<Turn>>>,
    /// How many reads or writes each operation stands for.
    batch: usize,
}

impl Contestant {
    /// `workers` is called for each turn.
    pub fn new<W>(name: impl ToString, workers: impl Fn() -> Vec<W> + 'static) -> Self
    where
        W: Worker<Error: Into<anyhow::Error>>,
    {
        let turn = move |load| Turn::take(load, workers()).boxed_local();
        Self { name: name.to_string(), turn: Box::new(turn), batch: 1 }
    }

    pub fn batched(self, batch: usize) -> Self {
        Self { batch, ..self }
    }

    pub async fn turn(&self, load: Load) -> Result<Turn> {
        tokio::time::sleep(REST).await;
        let turn = (self.turn)(load).await.with_context(|| self.name.clone())?;
        Ok(Turn { rate: turn.rate * self.batch as f64, ..turn })
    }
}

/// The turns of one contestant.
pub struct Record {
    pub name: String,
    pub turns: Vec<Turn>,
}

/// Runs one round to warm up, and then `rounds` that count. A different contestant starts each.
pub async fn race(contestants: &[Contestant], load: Load, rounds: usize) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    for contestant in contestants {
        contestant.turn(load).await?;
        records.push(Record { name: contestant.name.clone(), turns: Vec::new() });
    }
    for round in 0..rounds {
        for index in (0..contestants.len()).map(|place| (round + place) % contestants.len()) {
            records[index].turns.push(contestants[index].turn(load).await?);
        }
    }
    Ok(records)
}

/// What to make of a turn.
#[derive(Clone, Copy, Debug)]
pub enum Figure {
    /// A percentile of the latency of reads or of writes.
    Latency(Access, f64),
    /// Operations a second, under this unit.
    Rate(&'static str),
    /// The rate at which values of this size are moved.
    Bandwidth(u32),
    LongestPause,
}

impl Figure {
    pub const READ: Self = Self::Latency(Access::Read, 50.0);
    pub const WRITE: Self = Self::Latency(Access::Write, 50.0);
    pub const WRITE_TAIL: Self = Self::Latency(Access::Write, 99.0);
    pub const READS: Self = Self::Rate("reads/s");
    pub const WRITES: Self = Self::Rate("writes/s");

    pub fn unit(self) -> Unit {
        match self {
            Self::Latency(..) | Self::LongestPause => Unit::Time("ms"),
            Self::Rate(unit) => Unit::Rate(unit),
            Self::Bandwidth(_) => Unit::Rate("MiB/s"),
        }
    }

    pub fn of(self, turn: &Turn) -> f64 {
        match self {
            Self::Latency(Access::Read, percent) => millis(turn.reads.percentile(percent)),
            Self::Latency(Access::Write, percent) => millis(turn.writes.percentile(percent)),
            Self::Rate(_) => turn.rate,
            Self::Bandwidth(size) => turn.rate * f64::from(size) / f64::from(1 << 20),
            Self::LongestPause => millis(turn.longest_pause),
        }
    }

    pub fn median(self, record: &Record) -> f64 {
        median(record.turns.iter().map(|turn| self.of(turn)))
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Unit {
    Time(&'static str),
    Rate(&'static str),
}

impl Unit {
    pub fn name(self) -> &'static str {
        let (Self::Time(name) | Self::Rate(name)) = self;
        name
    }

    /// How many times better `ours` is than `theirs`.
    pub fn ratio(self, ours: f64, theirs: f64) -> f64 {
        match self {
            Self::Time(_) => theirs / ours,
            Self::Rate(_) => ours / theirs,
        }
    }
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// The middle of one or more figures.
pub fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures: Vec<f64> = figures.into_iter().collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2].midpoint(figures[(figures.len() - 1) / 2])
}
