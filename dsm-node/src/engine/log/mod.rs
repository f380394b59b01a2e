//! The log engine: total-order broadcast by Raft, and the state machine that it feeds.
//!
//! Raft (Ongaro and Ousterhout, 2014) gives every node the same commands in the same order. The state
//! machine, in `dsm_consistency::log`, makes regions, objects, locks, sessions and the catalog of them.
//!
//! - A write passes through `proposer`, `leases` and `queue` into `raft`. Once it is committed,
//!   `apply` answers it through `pending`, and wakes the `waiters` that it affects.
//! - A read goes to `reads`, and if it is linearizable waits there for `read_index`, unless the
//!   leader's own lease covers it.
//! - `leadership` says who leads, `candidacy` when to stand for election, `sessions` which sessions
//!   have run out, and `trim` how much log to keep. `upkeep` drives those four.
//! - Maps and queues are read in `objects` and watched in `watches`. `expiry` removes keys, by the time
//!   that `timekeeper` measures.

mod apply;
mod candidacy;
mod comeback;
mod configuration;
mod expiry;
mod freshness;
mod group;
mod last_contact;
mod late_quorum;
mod leadership;
mod leases;
mod locks;
mod objects;
mod pending;
mod progress;
mod proposer;
mod queue;
mod quorum_loss;
mod raft;
mod read_index;
mod reads;
mod retention;
mod sessions;
mod succession;
#[cfg(test)]
mod tests;
mod timekeeper;
mod trim;
mod upkeep;
mod waiters;
mod watches;

pub(crate) use configuration::ConfigurationChange;
pub(crate) use group::{LogGroup, Setup};
pub(crate) use reads::{Query, Read, batch_bytes};
pub(crate) use waiters::Condition;
