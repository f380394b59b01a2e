//! Internal to dsm: histories, and a checker for each consistency model. The API may change in
//! any release.
//!
//! A [`History`] is what the clients of a memory saw. Record one with a [`Recorder`] or read one
//! with [`History::parse`], then ask [`check()`] whether a [`Model`] allows it.
//!
//! ```
//! use std::time::Duration;
//! use dsm_checker::{Action, Model, Recorder, Verdict, check};
//!
//! let recorder = Recorder::new();
//! let write = recorder.invoke(0, "x", Action::write(1));
//! recorder.invoke(1, "x", Action::read()).ok_read(1);
//! recorder.invoke(2, "x", Action::read()).ok_read(0);
//! write.ok();
//!
//! // While the write was under way, one reader saw it and a later one did not.
//! let history = recorder.history()?;
//! let limit = Duration::from_secs(10);
//! assert_eq!(check(&history, Model::Regular, limit)?, Verdict::Valid);
//! assert!(matches!(check(&history, Model::Linearizable, limit)?, Verdict::Invalid(_)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! One check uses what a recorder knows beyond the history: [`check_synchronized`] judges a
//! [`Workload`] of locks, barriers and syncs, for the models that promise nothing without them.

mod budget;
mod check;
mod graph;
mod history;
mod linearizable;
mod model;
mod regular;
mod runs;
mod sequential;
mod shrink;
mod synchronized;
mod trace;
mod verdict;
mod weak;

pub use check::{CheckError, check};
pub use history::{
    Action, Event, EventKind, History, HistoryError, Line, Name, Operation, OperationId, Outcome,
    Pending, Problem, Recorder, Value,
};
pub use model::{Model, UnknownModel};

pub use synchronized::{
    Instruction, LockMode, ReleaseOutcome, Workload, WorkloadError, check_synchronized,
};
pub use verdict::{Verdict, Violation};
