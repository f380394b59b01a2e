//! Runs the real algorithms under a scheduler that decides every step.
//!
//! A [`System`] is n processes over a [`Simulated`] memory, whose registers can be atomic, regular
//! or merely safe. [`System::explore`] tries every interleaving, and every value that a weak
//! register may return. For cases too large for that, [`System::run`] follows one [`Schedule`].
//! [`LockSystem`] does the same for a lock, and decides its safety and liveness. [`Class`] says
//! whether the runs of a register are safe, regular or atomic.
//!
//! ```
//! use dsm_algorithms::explore::System;
//!
//! // Two processes increment a counter without a lock.
//! let system = System::new(2, |mut layout, recorder| async move {
//!     let counter = layout.variable::<u64>()?;
//!     let increment = async {
//!         let count = counter.read().await? + 1;
//!         counter.write(count).await?;
//!         Ok(count)
//!     };
//!     recorder.record(increment).await
//! });
//!
//! let mut lost_an_update = false;
//! for run in system.explore()?.runs() {
//!     lost_an_update |= run?.operations.iter().all(|operation| operation.event == 1);
//! }
//! assert!(lost_an_update);
//! # Ok::<(), dsm_algorithms::Error>(())
//! ```
//!
//! # How the search ends, and why it misses nothing
//!
//! A process is deterministic, so the answers that it has had from memory identify its local state.
//! A state of the system is the registers, the n local states, and which recorded operations ended
//! before which began. Interleavings that meet in the same state are followed once.
//!
//! A failed attempt of a [`Spinner`](crate::Spinner) loop leaves its process as it was
//! before that attempt, so its answers are forgotten. A spin loop is then a cycle in a finite graph,
//! and no bound on spinning is needed. A deadlock or a lockout is a cycle in which every process
//! that must move does move.
//!
//! # Rules for a program
//!
//! It must depend on nothing but its process id and what it reads, await nothing but its memory,
//! and make one access at a time. It must spin only through a `Spinner`, and not record inside
//! the loop. The explorer reports the breaches that it can see as
//! [`Error::Unexplorable`](crate::Error::Unexplorable).

mod automaton;
mod classes;
mod cycles;
mod graph;
mod interner;
mod locks;
mod registers;
mod run;
mod schedule;
mod simulated;
mod system;
mod task;

pub use classes::{Access, Class};
pub use locks::{Lasso, LockReport, LockSystem};
pub use registers::Semantics;
pub use run::{Operation, Run, Step};
pub use schedule::Schedule;
pub use simulated::Simulated;
pub use system::{Exploration, System};
pub use task::Recorder;
