//! `dsm bench`: measures a cluster, on a scratch region.

mod args;
mod report;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use dsm_client::{Client, Error, Region, RegionBuilder};
use dsm_harness::{Measurement, RegionWorker};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::args::Args;
use crate::exit::Exit;
use crate::global::Global;
use crate::interrupt::Interrupts;
use crate::output;

pub async fn run(global: &Global, args: Args) -> Result<Exit> {
    args.check()?;
    let (config, mut interrupts) = (global.caching_config()?, Interrupts::catch()?);
    allow_more_files();
    let mut clients = Vec::new();
    let connect = async {
        for _ in 0..args.clients {
            clients.push(Client::connect(config.clone()).await?);
        }
        Ok(())
    };
    let result = match interrupts.unless(connect).await {
        Ok(()) => on_scratch_region(&clients, &args, &mut interrupts).await,
        Err(error) => Err(error),
    };
    futures::future::join_all(clients.into_iter().map(Client::close)).await;
    result.map(|()| Exit::Done)
}

/// Each client takes several descriptors. If the limit stays low, connecting says so.
fn allow_more_files() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
}

async fn on_scratch_region(
    clients: &[Client],
    args: &Args,
    interrupts: &mut Interrupts,
) -> Result<()> {
    let (owner, name) = (&clients[0], format!("bench-{:016x}", rand::random::<u64>()));
    // A signal does not cut this short, or the region could appear after it was deleted.
    let result = match describe(owner, &name, args).create().await {
        Ok(region) => interrupts.unless(measure(clients, &region, args)).await,
        Err(error @ Error::OutcomeUnknown { .. }) => Err(error.into()),
        Err(error) => return Err(error).context("cannot create the scratch region"),
    };
    let deleted = match owner.delete_region(&name).await {
        Ok(()) | Err(Error::NotFound { .. }) => Ok(()),
        Err(error) => Err(error).with_context(|| {
            format!("the scratch region may remain; remove it with `dsm region delete {name}`")
        }),
    };
    match (result.and_then(|measurement| conclude(args, measurement)), deleted) {
        (Err(error), Err(leftover)) => {
            output::note(format_args!("dsm: {leftover:#}"));
            Err(error)
        }
        (result, deleted) => result.and(deleted),
    }
}

fn describe(client: &Client, name: &str, args: &Args) -> RegionBuilder {
    let region = args.layout().region(client, name, args.model);
    if args.no_cache { region.no_cache() } else { region }
}

async fn measure(clients: &[Client], region: &Region, args: &Args) -> Result<Measurement<Error>> {
    let (layout, load) = (args.layout(), args.load());
    let filling = output::progress(layout.bytes());
    let filled = layout.fill(region, |bytes| filling.inc(bytes)).await;
    filled.context("cannot fill the scratch region")?;
    drop(filling);

    let mut workers = Vec::new();
    for client in clients {
        let builder = describe(client, region.name(), args);
        let handle = if args.pipelined { builder.pipelined() } else { builder }.open().await?;
        let worker = |_| RegionWorker::new(handle.clone(), layout, args.writes / 100.0);
        workers.extend((0..args.tasks).map(worker));
    }
    tokio::select! {
        measurement = load.run(workers) => measurement.context("cannot start a timer"),
        Err(error) = show_progress(load.warm_up, load.length) => Err(error),
    }
}

/// Draws a bar, if standard error is a terminal, until the future is dropped.
async fn show_progress(warm_up: Duration, length: Duration) -> Result<()> {
    let bar = ProgressBar::new((warm_up + length).as_millis() as u64)
        .with_style(ProgressStyle::with_template("{msg:10} {wide_bar} {elapsed}")?)
        .with_finish(ProgressFinish::AndClear);
    let start = Instant::now();
    loop {
        bar.set_message(if start.elapsed() < warm_up { "warming up" } else { "measuring" });
        bar.set_position(start.elapsed().as_millis() as u64);
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

/// Prints the figures, and fails if they are not those of the load that was asked for.
fn conclude(args: &Args, measurement: Measurement<Error>) -> Result<()> {
    report::print(args, &measurement)?;
    if let Some(failures) = measurement.failures {
        let count = output::count(failures.count);
        return Err(failures.first).context(format!("{count} operations failed; the first"));
    }
    if measurement.unsent > 0 {
        bail!(Exit::No.because(format!(
            "the rate was not kept up, and {} operations were never sent; \
             lower --rate, or raise --tasks",
            output::count(measurement.unsent)
        )));
    }
    Ok(())
}
