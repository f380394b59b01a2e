//! Adapts this node's storage and connections to openraft, which supplies the Raft protocol.

mod convert;
mod inbound;
mod log_store;
mod network;
mod pacer;
mod pipeline;
mod runtime;
mod snapshot;
mod start;
mod state_machine;
#[cfg(test)]
mod tests;
mod types;
mod watchdog;

pub(super) use convert::Convert;
pub(super) use inbound::Inbound;
pub(super) use network::Network;
pub(super) use start::{Raft, initialize, start};
pub(super) use state_machine::Observer;
pub(super) use types::{Commands, Metrics};
pub(super) use watchdog::Watchdog;
