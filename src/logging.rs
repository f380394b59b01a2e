//! The log on standard error, which `DSM_LOG` filters.

use std::io::{self, IsTerminal};

use anyhow::{Result, anyhow};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// A daemon logs by default, and any other command only when asked.
pub fn start(is_daemon: bool) -> Result<()> {
    let asked = std::env::var("DSM_LOG").ok().filter(|filter| !filter.trim().is_empty());
    let Some(filter) = asked.or(is_daemon.then(|| "dsm=info".to_owned())) else { return Ok(()) };
    let mut targets: Targets = filter.trim().parse().map_err(|error| {
        anyhow!("DSM_LOG is {filter:?}: {error}; write it like \"dsm=debug,openraft=info\"")
    })?;
    // openraft logs every failed heartbeat as an error, so a bare level must not switch it on.
    if !targets.iter().any(|(target, _)| target == "openraft") {
        targets = targets.with_target("openraft", LevelFilter::OFF);
    }
    let format = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .log_internal_errors(false);
    Ok(tracing_subscriber::registry().with(format).with(targets).try_init()?)
}
