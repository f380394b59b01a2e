//! The `dsm` command, run as a user runs it, against real node processes.

mod bad_input;
mod bench;
mod check;
mod cluster;
mod completions;
mod data;
mod demos;
mod discard;
mod environment;
mod harness;
mod locks;
mod objects;
mod shell;
