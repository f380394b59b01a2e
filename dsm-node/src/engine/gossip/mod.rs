//! The gossip engine: updates go to the disk, then to the replica, clients' caches and peers.
//!
//! A write is acknowledged by one node and spreads afterwards, so it needs no leader and no quorum.
//! The protocol itself is in `dsm_consistency::gossip`. Here, `regions` holds the state, and each of
//! the others is one way in or out:
//!
//! | Module | Job |
//! |---|---|
//! | `clients` | serves reads and writes |
//! | `outbound`, `inbound` | send updates to a peer, and receive a peer's |
//! | `install` | takes over a peer's whole state |
//! | `spread` | waits until a majority has some updates |
//! | `trim` | drops the updates that peers no longer need |

mod clients;
mod engine;
mod inbound;
mod install;
mod outbound;
mod regions;
mod spread;
#[cfg(test)]
mod tests;
mod trim;

pub(crate) use engine::{GossipEngine, Setup};
