//! The state machine of the log engine.
//!
//! Raft gives every node the same [`Batch`]es in the same order. [`StateMachine::apply`] depends on
//! nothing else, so every node holds the same catalog, pages, sessions and locks, and gives the
//! same [`Answer`] to each command.
//!
//! It leaves out time. A session ends when a command says so, and [`SessionTimers`] tells the
//! leader when to propose one.

mod barrier;
mod binding;
mod claims;
mod command;
mod cost;
mod lock;
mod machine;
mod session;
mod snapshot;
#[cfg(test)]
mod tests;
mod timers;
mod writes;

pub use claims::{ClaimState, Grant, LockEntry, LockReport};
pub use command::{
    Answer, Atomic, Batch, Call, Changes, Command, Event, LockMode, Operation, Outcome, Proposal,
    ProposalId,
};
pub use machine::{RegionState, StateMachine};
pub use snapshot::Piece;
pub use timers::SessionTimers;
