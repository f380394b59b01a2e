//! What `dsm bench` is asked to measure.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use dsm_client::Model;
use dsm_consistency::Feature;
use dsm_consistency::limits::{MAX_ACCESS, MAX_BINDINGS, MAX_CELL, MAX_REGION};
use dsm_harness::{Layout, Load};

use crate::parse;

/// The most tasks over all clients.
const MAX_TASKS: u64 = 1 << 16;
/// The most memory that their values may take.
const MAX_BUFFERS: u64 = 1 << 30;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It makes a scratch region, writes every location, warms up for up to a second, measures, and deletes
the region. On weak, release and lazy-release a write includes a sync. On entry, each location has a
lock, and a read or a write includes taking and releasing it.

Examples:
  dsm bench --writes 100 --tasks 1                  the latency of a lone write
  dsm bench --writes 100 --tasks 512                the most writes from one client
  dsm bench --writes 0 --no-cache                   reads that reach the cluster
  dsm bench --model sequential --writes 1           mostly cache hits
  dsm bench --rate 5000 --tasks 512 --json          the tail under a steady load
  dsm bench --model causal --writes 100 --pipelined

It exits with 1 if the rate was not kept up, and with 2, 3 or 4 if an operation failed.")]
pub struct Args {
    #[arg(long, value_name = "M", default_value_t, help = parse::models())]
    pub model: Model,
    /// The share of operations that are writes; the rest are reads
    #[arg(long, value_name = "PERCENT", default_value = "50", value_parser = percent)]
    pub writes: f64,
    /// The bytes in each read or write
    #[arg(long, value_name = "S", default_value = "64", value_parser = size)]
    pub size: u32,
    /// How many values of that size the operations are spread over
    #[arg(long, value_name = "N", default_value_t = 1024)]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_REGION))]
    pub locations: u64,
    /// The tasks of each client. Each has one operation in flight at most
    #[arg(long, value_name = "N", default_value_t = 16)]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_TASKS))]
    pub tasks: u64,
    /// Separate clients, each with its own connections and cache
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u64).range(1..=1024))]
    pub clients: u64,
    /// How long to measure
    #[arg(long, value_name = "N", default_value = "10", value_parser = length)]
    pub seconds: Duration,
    /// Start this many operations a second in all, and time each from when it was due
    /// [default: each task goes as fast as it can]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=100_000_000))]
    pub rate: Option<u32>,
    /// Let no client cache the region's pages
    #[arg(long)]
    pub no_cache: bool,
    /// Time a write only until it is queued. The rate includes a flush at the end
    #[arg(long)]
    pub pipelined: bool,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

fn percent(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim().trim_end_matches('%').parse().ok();
    percent.filter(|it| (0.0..=100.0).contains(it)).ok_or("give a percentage from 0 to 100")
}

fn size(text: &str) -> Result<u32> {
    let size = parse::size(text)?;
    ensure!((1..=MAX_ACCESS).contains(&size), "a read or a write is from 1 byte to 1 MiB");
    Ok(size as u32)
}

fn length(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(7 * 24 * 3600);
    let length = Some(parse::duration(text)?).filter(|length| allowed.contains(length));
    length.ok_or_else(|| "give a time from 10ms to 7 days".to_owned())
}

impl Args {
    /// Refuses options that do not go together.
    pub fn check(&self) -> Result<()> {
        let (model, tasks) = (self.model, self.tasks * self.clients);
        ensure!(
            !self.pipelined || Feature::Pipelining.offered_by(model),
            "{model} has no pipelined writes; drop --pipelined, or choose one of {}",
            Feature::Pipelining.models()
        );
        ensure!(
            self.size <= MAX_CELL || !Feature::Registers.offered_by(model),
            "on {model} a value is one register, so --size is at most 64 KiB"
        );
        ensure!(
            self.locations <= MAX_BINDINGS as u64 || !Feature::Bindings.offered_by(model),
            "on {model} each location has a lock, so --locations is at most {MAX_BINDINGS}"
        );
        ensure!(
            self.layout().bytes() <= MAX_REGION,
            "--size times --locations is over 1 TiB, the size of the largest region"
        );
        ensure!(tasks <= MAX_TASKS, "--tasks times --clients is {tasks}; the most is {MAX_TASKS}");
        ensure!(
            tasks * u64::from(self.size) <= MAX_BUFFERS,
            "{tasks} tasks would have over 1 GiB in flight; lower --tasks, --clients or --size"
        );
        Ok(())
    }

    pub fn layout(&self) -> Layout {
        Layout { size: self.size, locations: self.locations }
    }

    pub fn load(&self) -> Load {
        let warm_up = (self.seconds / 4).min(Duration::from_secs(1));
        Load { warm_up, length: self.seconds, rate: self.rate.and_then(NonZeroU32::new) }
    }
}
