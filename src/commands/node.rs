//! `dsm node`: the daemon, and a way to ask a running one how it is.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use dsm_wire::config::NodeConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::exit::Exit;
use crate::global::Global;
use crate::interrupt::Interrupts;
use crate::{logging, output};

/// How long a panic has for the rest of the log, and then for its own message.
const PANIC_REPORT_TIMEOUT: Duration =
    logging::FLUSH_TIMEOUT.saturating_add(Duration::from_secs(1));
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// Far more than any answer to a probe.
const PROBE_BYTES: u64 = 4096;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm node --config .dsm/n1/node.toml
  dsm node --config node.toml --log-format json
  dsm node --config node.toml --probe ready
  DSM_LOG=dsm=warn,openraft=info dsm node --config node.toml")]
pub struct Args {
    /// The node's config file
    #[arg(long, value_name = "F")]
    config: PathBuf,
    /// How to write the log
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    pub log_format: logging::Format,
    /// Run no node, but ask the one that runs with this file; exit 1 if it says no
    #[arg(long, value_name = "ROUTE", ignore_case = true)]
    probe: Option<Route>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Route {
    /// Whether it runs
    Health,
    /// Whether it is a member that is up to date with a leader
    Ready,
}

pub async fn run(global: &Global, args: Args) -> Result<Exit> {
    let config = NodeConfig::load(&args.config);
    if let Some(route) = args.probe {
        let timeout = global.timeout.unwrap_or(PROBE_TIMEOUT);
        return probe(config?.monitoring_address(), route, timeout).await;
    }
    abort_on_panic();
    let mut interrupts = Interrupts::catch()?;
    let shutdown = async move {
        interrupts.next().await;
    };
    let (exit, error) = match config {
        Err(error) => (Exit::BadInput, error.to_string()),
        Ok(config) => match dsm_node::run(config, shutdown).await {
            Ok(()) => return Ok(Exit::Done),
            Err(error) if error.is_bad_input() => (Exit::BadInput, error.to_string()),
            Err(error) => (Exit::Unavailable, error.to_string()),
        },
    };
    logging::final_error(args.log_format, &error);
    Ok(exit)
}

/// A task that panics may leave the state half changed, and the others would serve and store that.
/// The hook runs while the task still holds its locks, and a crash loses nothing acknowledged.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // The report blocks if standard error is a full pipe, and the process must end all the same.
        let abort_later = || {
            std::thread::sleep(PANIC_REPORT_TIMEOUT);
            std::process::abort();
        };
        std::thread::Builder::new().spawn(abort_later).ok();
        logging::flush();
        report(panic);
        std::process::abort();
    }));
}

async fn probe(mut address: SocketAddr, route: Route, timeout: Duration) -> Result<Exit> {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    let path = match route {
        Route::Health => "health",
        Route::Ready => "ready",
    };
    let ask = async {
        let (mut stream, mut answer) = (TcpStream::connect(address).await?, String::new());
        stream.write_all(format!("GET /{path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        stream.take(PROBE_BYTES).read_to_string(&mut answer).await.map(|_| answer)
    };
    let answer = tokio::time::timeout(timeout, ask).await.unwrap_or_else(|late| Err(late.into()));
    let answer = answer.map_err(|error| {
        Exit::Unavailable.because(format_args!("no node answers at {address}: {error}"))
    })?;
    let (head, body) = answer.split_once("\r\n\r\n").unwrap_or_default();
    output::line(body.trim().escape_debug())?;
    Ok(if head.split(' ').nth(1) == Some("200") { Exit::Done } else { Exit::No })
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::{Command, Stdio};

    use rustix::process::Signal;

    #[tokio::test]
    async fn a_panic_in_any_task_is_reported_and_ends_the_process() {
        const IS_CHILD: &str = "DSM_TEST_PANIC";
        if std::env::var_os(IS_CHILD).is_some() {
            super::abort_on_panic();
            return drop(tokio::spawn(async { panic!("half changed") }).await);
        }
        let folder_for_a_core_dump = tempfile::tempdir().unwrap();
        let child = Command::new(std::env::current_exe().unwrap())
            .args(["a_panic_in_any_task", "--nocapture"])
            .env(IS_CHILD, "1")
            .current_dir(&folder_for_a_core_dump)
            .output()
            .unwrap();
        assert_eq!(child.status.signal(), Some(Signal::ABORT.as_raw()));
        assert!(String::from_utf8_lossy(&child.stderr).contains("half changed"));
    }

    #[tokio::test]
    async fn a_panic_ends_the_process_even_if_nobody_reads_its_report() {
        const IS_CHILD: &str = "DSM_TEST_PANIC";
        if std::env::var_os(IS_CHILD).is_some() {
            super::abort_on_panic();
            panic!("{}", "more than a pipe holds ".repeat(100_000));
        }
        let folder_for_a_core_dump = tempfile::tempdir().unwrap();
        let mut child = tokio::process::Command::new(std::env::current_exe().unwrap())
            .args(["a_panic_ends_the_process_even", "--nocapture"])
            .env(IS_CHILD, "1")
            .current_dir(&folder_for_a_core_dump)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let status = tokio::time::timeout(dsm_harness::PATIENCE, child.wait()).await;
        assert_eq!(status.unwrap().unwrap().signal(), Some(Signal::ABORT.as_raw()));
    }
}
