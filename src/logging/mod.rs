//! The log on standard error, which `DSM_LOG` filters.

mod queue;

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

/// How long a daemon that is ending waits for standard error to take the rest of its log.
pub const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// How a daemon writes its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Lines for people
    Text,
    /// One JSON object on each line
    Json,
}

/// A daemon logs by default, and any other command only when asked. A daemon never waits for its log,
/// so it must [`flush`] before it exits.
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
    let writer = if daemon.is_some() {
        queue::start().context("cannot start the log's thread")?;
        BoxMakeWriter::new(|| queue::Writer)
    } else {
        BoxMakeWriter::new(io::stderr)
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).log_internal_errors(false);
    let format = match daemon {
        Some(Format::Json) => lines.json().flatten_event(true).with_span_list(false).boxed(),
        _ => lines
            .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .boxed(),
    };
    Ok(tracing_subscriber::registry().with(format).with(targets).try_init()?)
}

/// Ends a daemon's log with the error that stops it, whatever the filter and however full the queue.
pub fn final_error(format: Format, error: &str) {
    queue::keep_the_rest();
    if format == Format::Json && tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{error}");
    } else {
        queue::Writer.write_all(format!("dsm: {error}\n").as_bytes()).ok();
    }
}

/// Waits, for at most [`FLUSH_TIMEOUT`], until a daemon's log has been written.
pub fn flush() {
    queue::flush(FLUSH_TIMEOUT);
}
