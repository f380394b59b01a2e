//! The log on standard error, which `DSM_LOG` filters.

use std::io::{self, IsTerminal};

use anyhow::{Result, anyhow};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// How a daemon writes its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Lines for people
    Text,
    /// One JSON object on each line
    Json,
}

/// A daemon logs by default, and any other command only when asked.
pub fn start(daemon: Option<Format>) -> Result<()> {
    let asked = std::env::var("DSM_LOG").ok().filter(|filter| !filter.trim().is_empty());
    let Some(filter) = asked.or(daemon.map(|_| "dsm=info".to_owned())) else { return Ok(()) };
    let mut targets: Targets = filter.trim().parse().map_err(|error| {
        anyhow!("DSM_LOG is {filter:?}: {error}; write it like \"dsm=warn,openraft=info\"")
    })?;
    // openraft logs every failed heartbeat as an error, so a bare level must not switch it on.
    if !targets.iter().any(|(target, _)| target == "openraft") {
        targets = targets.with_target("openraft", LevelFilter::OFF);
    }
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let format = match daemon {
        Some(Format::Json) => lines.json().flatten_event(true).with_span_list(false).boxed(),
        _ => lines
            .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .boxed(),
    };
    Ok(tracing_subscriber::registry().with(format).with(targets).try_init()?)
}
