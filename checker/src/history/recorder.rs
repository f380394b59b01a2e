//! Records a history from concurrent tasks.
//!
//! One lock orders all events. Record an invocation before making the call, and its completion
//! after the call returns. The recorded interval then contains the real one, and a wider interval
//! can hide a violation but never invent one.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Action, Event, EventKind, History, HistoryError, Name, Value};

/// Collects events in the order in which they happen. Clones record into the same history.
#[derive(Clone, Debug, Default)]
pub struct Recorder {
    log: Arc<Mutex<Vec<Event>>>,
}

impl Recorder {
    /// A recorder with no events.
    pub fn new() -> Self {
        Self::default()
    }

    /// Records that `process` is about to call an operation.
    pub fn invoke(
        &self,
        process: impl Into<Name>,
        key: impl Into<Name>,
        action: Action,
    ) -> Pending {
        let event =
            Event { process: process.into(), kind: EventKind::Invoke, key: key.into(), action };
        let completion = Event { kind: EventKind::Info, ..event.clone() };
        self.log().push(event);
        Pending { recorder: self.clone(), completion }
    }

    /// The history so far. It fails if the recorder was misused, as when one process had two
    /// operations pending.
    pub fn history(&self) -> Result<History, HistoryError> {
        History::from_events(self.log().iter().cloned())
    }

    fn log(&self) -> MutexGuard<'_, Vec<Event>> {
        // A task that panics leaves the log whole, and its history is the one worth reading.
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// An operation under way. Dropping it records `info`, which is the truth about a cancelled call.
#[derive(Debug)]
#[must_use = "dropping this records the outcome as unknown"]
pub struct Pending {
    recorder: Recorder,
    /// What is recorded when this is dropped.
    completion: Event,
}

impl Pending {
    /// The write happened, or the compare-and-swap swapped.
    pub fn ok(self) {
        self.end(EventKind::Ok);
    }

    /// The read returned `value`.
    pub fn ok_read(mut self, value: impl Into<Value>) {
        self.completion.action = Action::Read(Some(value.into()));
        self.end(EventKind::Ok);
    }

    /// The operation did not happen, and never will.
    pub fn fail(self) {
        self.end(EventKind::Fail);
    }

    /// The operation may have happened, or may yet.
    pub fn info(self) {
        self.end(EventKind::Info);
    }

    fn end(mut self, kind: EventKind) {
        self.completion.kind = kind;
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.recorder.log().push(self.completion.clone());
    }
}
