//! Histories: what the clients of a memory asked for and were told, in real-time order.
//!
//! Events are paired into operations as they arrive, so a [`History`] is always well formed. It
//! has no clock. Line numbers serve as time: one operation precedes another exactly when its
//! completion is on an earlier line than the other's invocation.

mod error;
mod event;
mod fields;
mod parse;
mod recorder;

use std::collections::HashMap;
use std::fmt;
use std::io::{self, BufWriter, Write};

pub use error::{HistoryError, Problem};
pub(crate) use event::abridge;
pub use event::{Action, Event, EventKind, Name, Value};
pub use recorder::{Pending, Recorder};

/// Where an event is in its file, or would be if the history were written out. The first is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Line(pub usize);

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An operation's index in [`History::operations`]: the number of those invoked before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OperationId(pub usize);

/// How an operation ended, and where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It happened.
    Ok(Line),
    /// It did not happen.
    Fail(Line),
    /// It may take effect at any time after its invocation, or never.
    Info(Line),
    /// The history ends first. This means the same as `Info`.
    Open,
}

/// An invocation together with its completion.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operation {
    pub(crate) process: NameId,
    pub(crate) key: NameId,
    /// What it does, with the result if it is a read that succeeded.
    pub action: Action,
    /// Where it starts.
    pub invoked: Line,
    /// How it ends.
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NameId(usize);

/// A well-formed sequence of events.
#[derive(Clone, Debug, Default)]
pub struct History {
    operations: Vec<Operation>,
    /// Each event's line and operation. Lines only rise.
    events: Vec<(Line, OperationId)>,
    names: Vec<Name>,
    name_ids: HashMap<Name, NameId>,
    /// The operation that each process has invoked and not completed.
    open: HashMap<NameId, OperationId>,
}

impl History {
    /// Builds a history from events in real-time order, numbering them from line 1.
    pub fn from_events(events: impl IntoIterator<Item = Event>) -> Result<Self, HistoryError> {
        let mut history = Self::default();
        for (event, line) in events.into_iter().zip((1..).map(Line)) {
            history.append(line, event).map_err(|problem| HistoryError { line, problem })?;
        }
        Ok(history)
    }

    /// The operations, in the order of their invocations.
    pub fn operations(&self) -> &[Operation] {
        &self.operations
    }

    /// The events, in real-time order.
    pub fn events(&self) -> impl Iterator<Item = Event> {
        self.events.iter().map(|&(line, id)| {
            let operation = self.operation(id);
            let (kind, action) = match operation.outcome {
                Outcome::Ok(end) if end == line => (EventKind::Ok, operation.action),
                Outcome::Fail(end) if end == line => (EventKind::Fail, operation.action),
                Outcome::Info(end) if end == line => (EventKind::Info, operation.action),
                _ => (EventKind::Invoke, operation.action.request()),
            };
            let process = self.process(operation).clone();
            Event { process, kind, key: self.key(operation).clone(), action }
        })
    }

    /// Writes the history as JSON Lines, through a buffer of its own.
    pub fn write_to(&self, writer: impl Write) -> io::Result<()> {
        let mut writer = BufWriter::new(writer);
        for event in self.events() {
            serde_json::to_writer(&mut writer, &event)?;
            writer.write_all(b"\n")?;
        }
        writer.flush()
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = OperationId> + use<> {
        (0..self.operations.len()).map(OperationId)
    }

    pub(crate) fn operation(&self, id: OperationId) -> &Operation {
        &self.operations[id.0]
    }

    pub(crate) fn process(&self, operation: &Operation) -> &Name {
        &self.names[operation.process.0]
    }

    pub(crate) fn key(&self, operation: &Operation) -> &Name {
        &self.names[operation.key.0]
    }

    /// One line of an explanation.
    pub(crate) fn describe(&self, id: OperationId) -> String {
        let operation = self.operation(id);
        let start = operation.invoked;
        let (lines, remark) = match operation.outcome {
            Outcome::Ok(end) => (format!("lines {start}-{end}"), ""),
            Outcome::Fail(end) => (format!("lines {start}-{end}"), " (failed)"),
            Outcome::Info(end) => (format!("lines {start}-{end}"), " (outcome unknown)"),
            Outcome::Open => (format!("line {start}"), " (never completed)"),
        };
        let action = operation.action.describe(self.key(operation));
        format!("{lines}: process {}: {action}{remark}", self.process(operation))
    }

    fn open_operation(&self, process: &Name) -> Option<&Operation> {
        self.open.get(self.name_ids.get(process)?).map(|&id| self.operation(id))
    }

    fn append(&mut self, line: Line, event: Event) -> Result<(), Problem> {
        let id = match event.kind {
            EventKind::Invoke => self.invoke(line, event),
            EventKind::Ok => self.complete(Outcome::Ok(line), event),
            EventKind::Fail => self.complete(Outcome::Fail(line), event),
            EventKind::Info => self.complete(Outcome::Info(line), event),
        }?;
        self.events.push((line, id));
        Ok(())
    }

    fn invoke(&mut self, invoked: Line, event: Event) -> Result<OperationId, Problem> {
        let id = OperationId(self.operations.len());
        let process = self.intern(&event.process);
        if let Some(open) = self.open.insert(process, id) {
            let open = self.operation(open).invoked;
            return Err(Problem::AlreadyOpen { process: event.process, open });
        }
        let (key, action) = (self.intern(&event.key), event.action.request());
        self.operations.push(Operation { process, key, action, invoked, outcome: Outcome::Open });
        Ok(id)
    }

    fn complete(&mut self, outcome: Outcome, event: Event) -> Result<OperationId, Problem> {
        let process = self.intern(&event.process);
        let Some(id) = self.open.remove(&process) else {
            return Err(Problem::NotInvoked { process: event.process });
        };
        let operation = &mut self.operations[id.0];
        let key = &self.names[operation.key.0];
        if *key != event.key || operation.action != event.action.request() {
            return Err(Problem::Mismatch {
                completed: event.action.describe(&event.key),
                invoked: operation.action.describe(key),
                open: operation.invoked,
            });
        }
        if event.kind == EventKind::Ok {
            if event.action == Action::read() {
                return Err(Problem::ReadWithoutValue);
            }
            operation.action = event.action;
        }
        operation.outcome = outcome;
        Ok(id)
    }

    fn intern(&mut self, name: &Name) -> NameId {
        if let Some(&id) = self.name_ids.get(name) {
            return id;
        }
        let id = NameId(self.names.len());
        self.names.push(name.clone());
        self.name_ids.insert(name.clone(), id);
        id
    }
}
