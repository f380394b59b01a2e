//! This release beside release 1, whose real command the variable `DSM_RELEASE_1` names.
//!
//! The tests are ignored by default. `.ci/release-1` builds that command.

mod access;
mod discards;
mod groups;
mod mixed;
mod objects;
mod release;
#[allow(dead_code, reason = "the command's own tests use the rest")]
#[path = "../command/shell.rs"]
mod shell;
#[allow(dead_code, unused_imports, unused_macros, reason = "the cluster's own tests use the rest")]
#[path = "../cluster/support/mod.rs"]
mod support;
mod upgrade;
