//! The state machine of the log engine.
//!
//! Raft gives every node the same [`Batch`]es in the same order. [`StateMachine::apply`] depends on
//! nothing else, so every node holds the same catalog, pages, objects, sessions and locks, and gives the
//! same [`Answer`] to each command.
//!
//! It reads no clock. A session or a key ends when a command says so. [`SessionTimers`] and
//! [`StateMachine::expiries`] tell the leader when to propose one.

mod barrier;
mod binding;
mod catalog;
mod claims;
mod command;
mod cost;
mod directory;
mod lock;
mod machine;
mod maps;
mod queues;
mod region;
mod session;
mod snapshot;
#[cfg(test)]
mod tests;
mod timers;
mod transaction;
mod writes;

pub use claims::{ClaimState, Grant, LockEntry, LockReport};
pub use command::{
    Answer, Atomic, Batch, Call, Changes, Command, Event, LockMode, Operation, Outcome, Proposal,
    ProposalId,
};
pub use directory::Directory;
pub use machine::StateMachine;
pub use region::{Contents, RegionState};
pub use session::Ownership;
pub use snapshot::Piece;
pub use timers::SessionTimers;
pub use transaction::ByteTransaction;
