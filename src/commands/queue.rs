//! `dsm queue`.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Context, Result};
use dsm_client::{Client, Delivery, Error, Queue};

use super::job::Job;
use super::json::{self, Json};
use crate::exit::Exit;
use crate::global::{Global, with_client};
use crate::interrupt::Interrupts;
use crate::{output, parse};

/// A job whose command has failed is kept this long for each of its attempts, up to [`MAX_BACKOFF`].
/// Otherwise a job that always fails would be run in a tight loop.
const BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Subcommand)]
#[command(after_help = "\
Examples:
  dsm queue push mail '{\"to\": \"ada\"}'
  dsm queue work mail -- ./send.sh")]
pub enum Command {
    /// Append a job. It creates the queue if need be
    #[command(after_help = "Example:\n  dsm queue push mail '{\"to\": \"ada\"}'")]
    Push {
        /// The queue
        name: String,
        /// The job, or - for standard input
        #[arg(value_name = "JSON", allow_negative_numbers = true)]
        job: String,
    },
    /// Run a command for each job, one after another
    Work(WorkArgs),
}

#[derive(Debug, clap::Args)]
#[command(after_help = "\
COMMAND gets the job on its standard input, and the number of the attempt in DSM_ATTEMPT. If it exits
with 0 the job is done, and otherwise the job goes back to the queue. This runs until it is interrupted.
With --timeout, it exits with 1 once no job has come for that long.

Examples:
  dsm queue work mail -- ./send.sh
  dsm queue work mail --timeout 0 -- cat")]
pub struct WorkArgs {
    /// The queue
    name: String,
    /// How long a job stays with this process if it dies or is cut off [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    session_timeout: Option<Duration>,
    /// The program and its arguments. No shell reads them
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub async fn run(global: &Global, command: Command) -> Result<Exit> {
    match command {
        Command::Push { name, job } => {
            let job = json::argument(job)?;
            let push = async |client: &Client| {
                client.queue(&name).open_or_create().await?.push(&job).await?;
                Ok(Exit::Done)
            };
            with_client(global.config()?, push).await
        }
        Command::Work(args) => {
            let mut config = global.config_for_waiting()?;
            if let Some(session_timeout) = args.session_timeout {
                config = config.session_timeout(session_timeout);
            }
            with_client(config, async |client| work(client, &args, global.timeout).await).await
        }
    }
}

async fn work(client: &Client, args: &WorkArgs, idle: Option<Duration>) -> Result<Exit> {
    let queue = client.queue::<Json>(&args.name).open().await?;
    let mut interrupts = Interrupts::catch()?;
    loop {
        let delivery = interrupts.unless(next(&queue, idle)).await?;
        let attempt = delivery.attempt();
        let input = json::one_line(&delivery.job()?) + "\n";
        let mut job = Job::start(&args.command, ("DSM_ATTEMPT", attempt.to_string()), Some(input))?;
        let exit = job.supervise(delivery.lost(), || delivery.is_lost(), &mut interrupts).await?;
        match exit {
            Some(Exit::Forwarded(0)) => {
                if let Err(error) = delivery.ack().await {
                    output::note(format_args!("dsm: a job is done, and may be run again: {error}"));
                }
            }
            Some(_) if job.interrupted().is_some() => {}
            Some(_) => {
                output::note(format_args!("dsm: attempt {attempt} at a job failed; it goes back"));
                interrupts.unless(give_back_later(delivery)).await?;
            }
            None => output::note("dsm: a job was lost while its command ran; it will be run again"),
        }
        if let Some(exit) = job.interrupted() {
            return Ok(exit);
        }
    }
}

async fn give_back_later(delivery: Delivery<Json>) -> Result<()> {
    tokio::time::sleep((BACKOFF * delivery.attempt()).min(MAX_BACKOFF)).await;
    // After an error the job goes back all the same.
    delivery.give_back().await.ok();
    Ok(())
}

/// A worker with no limit on its wait outlasts an outage too.
async fn next(queue: &Queue<Json>, idle: Option<Duration>) -> Result<Delivery<Json>> {
    if let Some(idle) = idle {
        let empty = || Exit::No.because(format!("queue {:?} had no job in time", queue.name()));
        return queue.try_pop(idle).await?.with_context(empty);
    }
    loop {
        match queue.pop().await {
            Err(error @ Error::Unavailable { .. }) => {
                output::note(format_args!("dsm: still waiting for a job: {error}"));
            }
            delivery => return Ok(delivery?),
        }
    }
}
