//! The `dsm` command: the node daemon, a client for shells, and the demos.
//!
//! Each subcommand is a module of [`commands`] or [`demo`], with its `Args` and its `run`. Results
//! go to standard output and all else to standard error, and [`exit`] chooses the exit code.

mod cli;
mod commands;
mod demo;
mod exit;
mod global;
mod interrupt;
mod local;
mod logging;
mod output;
mod parse;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use crate::cli::Cli;
use crate::exit::Exit;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    run(Cli::parse()).unwrap_or_else(|error| exit::report(&error)).into()
}

fn run(cli: Cli) -> Result<Exit> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.context("cannot start the runtime")?;
    let exit = runtime.block_on(cli.run());
    // An interrupted command may have left a thread blocked on a full pipe.
    runtime.shutdown_background();
    logging::flush();
    exit
}
