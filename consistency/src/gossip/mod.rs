//! Causal and FIFO broadcast, for the models that stay available on one node.
//!
//! A node numbers each write that it takes from a client, and becomes that [`Update`]'s *origin*.
//! Every node applies each origin's updates in their order, which is FIFO broadcast. For the causal
//! models an update also carries the origin's [`Vector`], and is held back until the receiver has
//! applied all that the origin had, which is causal broadcast. Any node relays any origin's updates,
//! so a dead origin blocks nobody.
//!
//! | Type | Is |
//! |---|---|
//! | [`Replica`] | what is on disk: the bytes, and a log of the updates that others may still need |
//! | [`HoldBackQueue`] | what is on its way to the disk, or waiting for its turn |
//! | [`SendWindow`] | what has been sent to one peer |
//!
//! Nothing is shown, acknowledged or sent before it is durable. So a crash never reuses a number,
//! and never takes back what a process has seen.

mod hold_back;
mod log;
mod replica;
mod send_window;
mod stamps;
#[cfg(test)]
mod tests;
mod transfer;
mod update;
mod vector;

pub use hold_back::{HoldBackQueue, Numbered};
pub use log::Trimmed;
pub use replica::{Growth, Position, Replica};
pub use send_window::{Holdings, RELAY_DELAY, SendWindow, Witness, trim_point};
pub use transfer::{Piece, Remainder};
pub use update::{ProcessId, Stamp, Update, Write};
pub use vector::Vector;
