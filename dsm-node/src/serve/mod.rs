//! Answering clients and peers.
//!
//! The [`Door`] accepts connections, and `calls` reads each stream's requests. A write goes to the
//! [`Proposer`], and is answered by the [`Hub`] when this node applies it. A linearizable read waits
//! in [`Reads`] for the leader's word. A quorum request goes straight to storage.

mod backup;
mod caller;
mod calls;
mod door;
mod hub;
mod mirrors;
mod parked;
mod proposer;
mod reads;
mod registers;

pub(crate) use caller::{Feed, Responder};
pub(crate) use door::Door;
pub(crate) use hub::Hub;
pub(crate) use proposer::Proposer;
pub(crate) use reads::Reads;
