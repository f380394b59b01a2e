//! The quorum engine: this node's replicas of ABD registers (Attiya, Bar-Noy and Dolev, 1995).
//!
//! Clients run the protocol, which is in `dsm_quorum`. A node only answers their rounds, in
//! `replicas`, and needs neither a leader nor any peer for that. It runs rounds of its own, in
//! `rounds`, to back up a region, to move one to other nodes, or to write back for a client that may only read.

mod replicas;
mod rounds;
#[cfg(test)]
mod tests;

pub(crate) use replicas::QuorumEngine;
pub(crate) use rounds::Rounds;
