//! `dsm lock`: running a command under a lock.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use dsm_client::{Client, Config, Guard, Region, internal};

use super::job::Job;
use crate::exit::Exit;
use crate::global::{Global, with_client};
use crate::interrupt::Interrupts;
use crate::{output, parse};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
COMMAND gets the fencing token in DSM_FENCING_TOKEN, and its exit code becomes this one's. If the
lock is lost, COMMAND is stopped and the exit code is 4. The wait for the lock lasts as long as the
cluster is reachable. With --timeout, the exit code is 1 when that is up.

Examples:
  dsm lock jobs nightly -- ./backup.sh
  dsm lock jobs nightly --timeout 0 -- sh -c 'echo $DSM_FENCING_TOKEN'")]
pub struct Args {
    /// The region, of any kind
    name: String,
    /// One of its locks
    lock: String,
    /// Hold it together with other shared holders
    #[arg(long)]
    shared: bool,
    /// How long the lock outlives this process if it dies or is cut off [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    session_timeout: Option<Duration>,
    /// The program and its arguments. No shell reads them
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub async fn run(global: &Global, args: Args) -> Result<Exit> {
    let config = global.config_for_waiting()?;
    let config = args.session_timeout.into_iter().fold(config, Config::session_timeout);
    let run = async |client: &Client| {
        let region = internal::open_any(client, &args.name).await?;
        let mut interrupts = Interrupts::catch()?;
        let acquire = acquire(&region, &args.lock, args.shared, global.timeout);
        let guard = interrupts.unless(acquire).await?;
        let token = ("DSM_FENCING_TOKEN", guard.token().to_string());
        let mut job = Job::start(&args.command, token, None)?;
        let Some(exit) = job.supervise(guard.lost(), || guard.is_lost(), &mut interrupts).await?
        else {
            // A guard that has lost its lock refuses the release at once, and says why.
            let cause =
                guard.release().await.err().map(|error| error.to_string()).unwrap_or_default();
            bail!(
                Exit::Unknown.because(format!(
                    "the command has been stopped, so check what it did: {cause}"
                ))
            );
        };
        // The command has had its effect, so its code stands whatever becomes of this.
        if let Err(error) = guard.release().await {
            output::note(format_args!(
                "dsm: the lock may stay held until its session ends: {error}"
            ));
        }
        Ok(exit)
    };
    with_client(config, run).await
}

pub(super) async fn acquire(
    region: &Region,
    lock: &str,
    shared: bool,
    within: Option<Duration>,
) -> Result<Guard> {
    let guard = match (within, shared) {
        (None, false) => Some(region.acquire(lock).await?),
        (None, true) => Some(region.acquire_shared(lock).await?),
        (Some(within), false) => region.try_acquire(lock, within).await?,
        (Some(within), true) => region.try_acquire_shared(lock, within).await?,
    };
    guard.with_context(|| {
        Exit::No.because(format!(
            "lock {lock:?} was not free in time; `dsm region show` says who holds it"
        ))
    })
}
