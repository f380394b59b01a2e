//! One execution, and the record of it.

use std::fmt;

use super::registers::{Choices, Registers, Reply, Request, Semantics};
use super::task::Task;
use crate::{Error, ProcessId, Result};

/// What happened in one execution.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Run<E> {
    /// The recorded operations that finished, in the order in which they began.
    pub operations: Vec<Operation<E>>,
    /// Every move, in order. [`Schedule::Replay`](super::Schedule::Replay) takes them again.
    pub steps: Vec<Step>,
}

/// An operation that a [`Recorder`](super::Recorder) noted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Operation<E> {
    /// Who ran it.
    pub process: ProcessId,
    /// What it returned to the recorder.
    pub event: E,
    /// The position of its first move in [`Run::steps`].
    pub start: u64,
    /// The position of its last move.
    pub end: u64,
    /// How many register accesses it made.
    pub steps: u64,
}

impl<E> Operation<E> {
    /// Whether it ended before `other` began.
    pub fn precedes(&self, other: &Self) -> bool {
        self.end < other.start
    }
}

/// One move of the scheduler. It displays as a line such as `p1 reads [0] from r2`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub(super) decision: Move,
    request: Request,
    reply: Reply,
}

impl Step {
    /// The process that moved.
    pub fn process(&self) -> ProcessId {
        ProcessId::new(self.decision.process)
    }
}

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first = self.reply.first().copied().unwrap_or(0);
        write!(out, "{} ", self.process())?;
        match &self.request {
            Request::Idle(description) => out.write_str(description),
            Request::Read { at, .. } => write!(out, "reads {:?} from r{}", self.reply, at.index),
            Request::StartWrite { at } => write!(out, "starts writing r{}", at.index),
            Request::Write { at, words } => write!(out, "writes {words:?} to r{}", at.index),
            Request::FetchAndAdd { at, amount } => {
                write!(out, "adds {amount} to r{} and finds {first}", at.index)
            }
            Request::Swap { at, value } => {
                write!(out, "sets r{} to {value} and finds {first}", at.index)
            }
            Request::CompareAndSwap { at, expected, new } => {
                write!(out, "sets r{} to {new} if it is {expected}, and finds {first}", at.index)
            }
            Request::LoadLink { at } => write!(out, "links r{} and finds {first}", at.index),
            Request::StoreConditional { at, value, .. } => {
                let verb = if first == 1 { "stores" } else { "fails to store" };
                write!(out, "{verb} {value} in the linked r{}", at.index)
            }
        }
    }
}

/// A scheduler's decision: who moves, and which of the step's [`Choices`] it gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Move {
    pub(super) process: usize,
    pub(super) choice: u64,
}

/// A run in progress.
pub(super) struct Execution<'a, E> {
    tasks: Vec<Task<'a, E>>,
    semantics: Semantics,
    registers: Registers,
    steps: Vec<Step>,
    limit: u32,
}

const MISFIT: Error = Error::Unexplorable { reason: "the schedule does not fit this system" };

impl<'a, E> Execution<'a, E> {
    pub(super) fn new(tasks: Vec<Task<'a, E>>, semantics: Semantics, limit: u32) -> Self {
        Self { tasks, semantics, registers: Registers::default(), steps: Vec::new(), limit }
    }

    /// The processes that have not finished.
    pub(super) fn running(&self) -> Vec<usize> {
        (0..self.tasks.len()).filter(|&process| self.is_running(process)).collect()
    }

    pub(super) fn is_running(&self, process: usize) -> bool {
        self.tasks[process].request.is_some()
    }

    /// Rises each time the process finishes an operation or fails an attempt of a spin loop.
    pub(super) fn milestones(&self, process: usize) -> usize {
        let task = &self.tasks[process];
        task.completed() + task.memory.port().failed_attempts
    }

    /// Moves one process. `choose` is given the last of the step's choices, and picks one.
    pub(super) fn step(&mut self, process: usize, choose: impl FnOnce(u64) -> u64) -> Result<()> {
        let now = self.steps.len() as u64;
        if now >= self.limit.into() {
            return Err(Error::LimitReached { what: "steps", limit: self.limit });
        }
        let request =
            self.tasks.get(process).and_then(|task| task.request.as_ref()).ok_or(MISFIT)?;
        let waiting = self.tasks.iter().filter_map(|task| task.request.as_ref());
        let choices = Choices::of(request, self.semantics, waiting)?;
        let choice = choose(choices.last());
        if choice > choices.last() {
            return Err(MISFIT);
        }
        let reply = choices.reply(choice).unwrap_or_else(|| self.registers.answer(request));
        self.registers.apply(request);
        let request = self.tasks[process].resume(reply.clone(), now)?;
        self.steps.push(Step { decision: Move { process, choice }, request, reply });
        Ok(())
    }

    pub(super) fn replay(&mut self, moves: impl IntoIterator<Item = Move>) -> Result<()> {
        moves.into_iter().try_for_each(|next| self.step(next.process, |_| next.choice))
    }

    pub(super) fn finish(self) -> Run<E> {
        let mut operations: Vec<_> =
            self.tasks.into_iter().flat_map(Task::into_operations).collect();
        operations.sort_by_key(|operation| operation.start);
        Run { operations, steps: self.steps }
    }
}
