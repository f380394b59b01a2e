//! Each consistency model keeps its promise, and no more than that, on real node processes.

mod algorithms;
mod availability;
mod faults;
mod histories;
mod litmus;
mod logs;
mod pipelined;
mod promises;
#[allow(dead_code, reason = "the command's own tests use the rest")]
#[path = "../command/shell.rs"]
mod shell;
mod support;
mod synchronized;
