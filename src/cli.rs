//! The table of subcommands.

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::{
    backup, bench, certs, check, cluster, completions, discard, group, lock, map, member, node,
    queue, read, region, restore, word, write,
};
use crate::exit::Exit;
use crate::global::Global;
use crate::{demo, logging};

const AFTER_HELP: &str = "\
Examples:
  dsm demo abd                          watch registers stay linearizable under faults
  dsm cluster up --detach               start three nodes on this machine
  dsm region create stats --size 1MiB
  dsm write stats 0 --u64 41
  dsm add stats 0 1
  dsm read stats 0 --u64
  dsm map put flags new-checkout true
  dsm cluster down

Sizes and offsets read as 4096, 0x1000, 4KiB or 4kB (4,000).

Exit codes:
  0 done   1 the answer is no   2 bad input   3 unavailable and not applied   4 outcome unknown";

/// Distributed shared memory: regions of bytes, maps and queues, replicated across nodes
#[derive(Debug, Parser)]
#[command(name = "dsm", version, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Watch a guarantee hold, or fail, on a temporary cluster
    #[command(subcommand)]
    Demo(demo::Command),
    /// Make, start, stop or inspect a cluster
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Run one node until it is told to stop
    Node(node::Args),
    /// Create, list, inspect or delete regions
    #[command(subcommand)]
    Region(region::Command),
    /// Put, get, list or watch the keys of a map
    #[command(subcommand)]
    Map(map::Command),
    /// Push jobs to a queue, or work on them
    #[command(subcommand)]
    Queue(queue::Command),
    /// Write a number, text, bytes or a file
    Write(write::Args),
    /// Read a number or bytes
    Read(read::Args),
    /// Zero a range, and free its memory
    Discard(discard::Args),
    /// Add to a word atomically, and print what it was
    Add(word::AddArgs),
    /// Replace a word if it has a given value
    Cas(word::CasArgs),
    /// Sleep until a word changes, and print it
    Wait(word::WaitArgs),
    /// Run a command while holding a lock
    Lock(lock::Args),
    /// Check recorded histories against a consistency model
    Check(check::Args),
    /// Measure a cluster's throughput and latency
    Bench(bench::Args),
    /// Add, remove or replace a node while the cluster serves
    #[command(subcommand)]
    Member(member::Command),
    /// Spread regions over several groups of nodes
    #[command(subcommand)]
    Group(group::Command),
    /// Save every region to a file
    Backup(backup::Args),
    /// Load a backup into a cluster that has no regions
    Restore(restore::Args),
    /// Issue, list, revoke or rotate certificates
    #[command(subcommand)]
    Certs(certs::Command),
    /// Print a script that completes these commands in a shell
    Completions(completions::Args),
}

impl Cli {
    pub async fn run(self) -> Result<Exit> {
        let Self { command, global } = self;
        logging::start(if let Command::Node(args) = &command {
            Some(args.log_format)
        } else {
            None
        })?;
        match command {
            Command::Demo(command) => demo::run(command).await,
            Command::Cluster(command) => cluster::run(&global, command).await,
            Command::Node(args) => node::run(&global, args).await,
            Command::Region(command) => region::run(&global, command).await,
            Command::Map(command) => map::run(&global, command).await,
            Command::Queue(command) => queue::run(&global, command).await,
            Command::Write(args) => write::run(&global, args).await,
            Command::Read(args) => read::run(&global, args).await,
            Command::Discard(args) => discard::run(&global, args).await,
            Command::Add(args) => word::add(&global, args).await,
            Command::Cas(args) => word::cas(&global, args).await,
            Command::Wait(args) => word::wait(&global, args).await,
            Command::Lock(args) => lock::run(&global, args).await,
            Command::Check(args) => check::run(&global, args),
            Command::Bench(args) => bench::run(&global, args).await,
            Command::Member(command) => member::run(&global, command).await,
            Command::Group(command) => group::run(&global, command).await,
            Command::Backup(args) => backup::run(&global, args).await,
            Command::Restore(args) => restore::run(&global, args).await,
            Command::Certs(command) => certs::run(&global, command).await,
            Command::Completions(args) => completions::run(Self::command(), args),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::{Command, CommandFactory};

    use super::Cli;

    #[test]
    fn the_arguments_are_consistent() {
        Cli::command().debug_assert();
    }

    /// The calls of `dsm` in a command's examples, without their remarks and the shell around them.
    fn examples(command: &Command) -> Vec<Vec<String>> {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let lines = help.lines().skip_while(|line| !line.starts_with("Example")).skip(1);
        let mut calls = Vec::new();
        for line in lines.take_while(|line| !line.is_empty()) {
            let words = line.trim().split("  ").next().and_then(shlex::split).expect(line);
            for part in words.split(|word| ["&&", "||", "|", ">", "<"].contains(&word.as_str())) {
                let start = part.iter().position(|word| word == "dsm");
                calls.extend(start.map(|start| part[start..].to_vec()));
            }
        }
        calls
    }

    #[test]
    fn every_command_has_examples_and_they_parse() {
        let mut pending = vec![(vec!["dsm".to_owned()], Cli::command())];
        while let Some((path, command)) = pending.pop() {
            let examples = examples(&command);
            assert!(examples.iter().any(|call| call.starts_with(&path)), "none for {path:?}");
            for call in examples {
                if let Err(error) = Cli::command().try_get_matches_from(&call) {
                    panic!("{call:?}, in the help of {path:?}: {error}");
                }
            }
            pending.extend(command.get_subcommands().map(|subcommand| {
                ([&path[..], &[subcommand.get_name().to_owned()]].concat(), subcommand.clone())
            }));
        }
    }
}
