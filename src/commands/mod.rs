//! The subcommands that run, manage and use a cluster.

mod access;
pub mod backup;
pub mod bench;
pub mod certs;
pub mod check;
pub mod cluster;
pub mod completions;
pub mod discard;
pub mod group;
mod init;
mod job;
mod json;
pub mod lock;
pub mod map;
pub mod member;
pub mod node;
pub mod queue;
mod quorums;
pub mod read;
pub mod region;
pub mod restore;
mod status;
mod tokens;
pub mod upgrade;
pub mod word;
pub mod write;
