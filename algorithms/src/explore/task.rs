//! One running process, advanced a step at a time.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use super::registers::{Reply, Request, Semantics};
use super::simulated::Span;
use super::{Operation, Simulated};
use crate::{Error, Layout, Process, ProcessId, Result};

pub(super) type Body<'a> = Pin<Box<dyn Future<Output = Result<()>> + 'a>>;

/// Starts a process from its beginning.
pub(super) type Program<'a, E> = dyn Fn(Layout<Simulated>, Recorder<E>) -> Body<'a> + 'a;

/// Notes a process's operations, to make up the history of a [`Run`](super::Run).
#[derive(Debug)]
pub struct Recorder<E> {
    process: ProcessId,
    memory: Simulated,
    operations: Rc<RefCell<Vec<Operation<E>>>>,
}

impl<E> Recorder<E> {
    /// Runs `operation`, and records the event that it returns.
    ///
    /// It is taken to last from its first step to its last. That is as short as it could have been,
    /// and so asks the most of a consistency check. One that takes no step is given an idle move.
    pub async fn record(&self, operation: impl Future<Output = Result<E>>) -> Result<()> {
        {
            let mut port = self.memory.port();
            if !port.loops.is_empty() || port.span != Span::Closed {
                let reason = "an operation was recorded inside a spin loop or another operation";
                return Err(Error::Unexplorable { reason });
            }
            port.span = Span::Opening;
        }
        let event = operation.await;
        if self.memory.port().span == Span::Opening {
            self.memory.idle("finishes an operation that takes no step").await?;
        }
        let span = std::mem::take(&mut self.memory.port().span);
        let event = event?;
        if let Span::Open { start, end, steps } = span {
            let operation = Operation { process: self.process, event, start, end, steps };
            self.operations.borrow_mut().push(operation);
        }
        Ok(())
    }
}

pub(super) struct Task<'a, E> {
    body: Body<'a>,
    pub(super) memory: Simulated,
    operations: Rc<RefCell<Vec<Operation<E>>>>,
    /// `None` once the process has finished.
    pub(super) request: Option<Request>,
}

impl<'a, E> Task<'a, E> {
    /// Runs a process up to its first step.
    pub(super) fn start(
        program: &Program<'a, E>,
        process: Process,
        semantics: Semantics,
    ) -> Result<Self> {
        let memory = Simulated::new(semantics);
        let operations = Rc::default();
        let recorder = Recorder {
            process: process.id(),
            memory: memory.share(),
            operations: Rc::clone(&operations),
        };
        let body = program(Layout::new(memory.share(), process), recorder);
        let mut task = Self { body, memory, operations, request: None };
        task.advance()?;
        Ok(task)
    }

    /// Answers the waiting step, and runs the process up to its next. Returns the step taken.
    pub(super) fn resume(&mut self, reply: Reply, now: u64) -> Result<Request> {
        let request = self.request.take().ok_or(NOT_DETERMINISTIC)?;
        {
            let mut port = self.memory.port();
            let cost = u64::from(request.is_access());
            port.span = match port.span {
                Span::Closed => Span::Closed,
                Span::Opening => Span::Open { start: now, end: now, steps: cost },
                Span::Open { start, steps, .. } => {
                    Span::Open { start, end: now, steps: steps + cost }
                }
            };
            port.reply = Some(reply);
        }
        self.advance()?;
        Ok(request)
    }

    /// How many operations it has recorded.
    pub(super) fn completed(&self) -> usize {
        self.operations.borrow().len()
    }

    pub(super) fn into_operations(self) -> Vec<Operation<E>> {
        self.operations.take()
    }

    fn advance(&mut self) -> Result<()> {
        if let Poll::Ready(outcome) =
            self.body.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            return outcome;
        }
        let reason = "a process awaited something other than its memory";
        self.request =
            Some(self.memory.port().request.take().ok_or(Error::Unexplorable { reason })?);
        Ok(())
    }
}

pub(super) const NOT_DETERMINISTIC: Error = Error::Unexplorable {
    reason: "a process behaved in two ways from what should be the same local state",
};
