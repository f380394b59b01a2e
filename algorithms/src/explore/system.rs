//! A program for n processes, and what can be done with it.

use std::fmt;

use super::cycles::Components;
use super::graph::{Graph, History};
use super::run::{Execution, Move};
use super::task::{Program, Task};
use super::{Recorder, Run, Schedule, Semantics, Simulated};
use crate::{Layout, Process, Result};

/// n processes over one simulated memory, recording events of type `E`.
pub struct System<'a, E> {
    pub(super) processes: usize,
    pub(super) semantics: Semantics,
    pub(super) limit: u32,
    program: Box<Program<'a, E>>,
}

impl<'a, E> System<'a, E> {
    const DEFAULT_LIMIT: u32 = 2_000_000;

    /// A system in which each process runs `program`, over atomic registers.
    ///
    /// The program learns which process it is from its layout. It is started many times, and must
    /// follow the [rules](super#rules-for-a-program). If it fails, so does the run or exploration.
    pub fn new<F>(
        processes: usize,
        program: impl Fn(Layout<Simulated>, Recorder<E>) -> F + 'a,
    ) -> Self
    where
        F: Future<Output = Result<()>> + 'a,
    {
        Self {
            processes,
            semantics: Semantics::default(),
            limit: Self::DEFAULT_LIMIT,
            program: Box::new(move |layout, recorder| Box::pin(program(layout, recorder))),
        }
    }

    /// Chooses how strong the registers are.
    #[must_use]
    pub fn registers(self, semantics: Semantics) -> Self {
        Self { semantics, ..self }
    }

    /// Sets how many states an exploration, or moves a run, may take. The default is two million.
    #[must_use]
    pub fn limit(self, limit: u32) -> Self {
        Self { limit, ..self }
    }

    /// Runs one interleaving, until every process has finished or a replay is used up.
    pub fn run(&self, schedule: &Schedule) -> Result<Run<E>> {
        if let Schedule::Hostile { victim, .. } = schedule {
            Process::new(victim.index(), self.processes)?;
        }
        let mut execution = self.execution()?;
        schedule.drive(&mut execution)?;
        Ok(execution.finish())
    }

    /// Visits every state that any interleaving can reach.
    pub fn explore(&self) -> Result<Exploration<'_, 'a, E>> {
        Ok(Exploration { system: self, graph: Graph::of(self, History::Kept)? })
    }

    pub(super) fn replay(&self, moves: impl IntoIterator<Item = Move>) -> Result<Run<E>> {
        let mut execution = self.execution()?;
        execution.replay(moves)?;
        Ok(execution.finish())
    }

    pub(super) fn start(&self, process: usize) -> Result<Task<'a, E>> {
        Task::start(&*self.program, Process::new(process, self.processes)?, self.semantics)
    }

    /// The ids of the processes, once their number has been checked.
    pub(super) fn ids(&self) -> Result<std::ops::Range<usize>> {
        Ok(0..Process::new(0, self.processes)?.count())
    }

    fn execution(&self) -> Result<Execution<'a, E>> {
        let tasks = self.ids()?.map(|process| self.start(process)).collect::<Result<_>>()?;
        Ok(Execution::new(tasks, self.semantics, self.limit))
    }
}

impl<E> fmt::Debug for System<'_, E> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("System")
            .field("processes", &self.processes)
            .field("semantics", &self.semantics)
            .finish_non_exhaustive()
    }
}

/// Everything that a [`System`] can do.
pub struct Exploration<'s, 'a, E> {
    system: &'s System<'a, E>,
    graph: Graph,
}

impl<E> Exploration<'_, '_, E> {
    /// How many distinct states there are.
    pub fn states(&self) -> usize {
        self.graph.len()
    }

    /// Whether every process finishes in a bounded number of its own steps, whatever the others do.
    pub fn is_wait_free(&self) -> bool {
        let components = Components::of(&self.graph, |_| true);
        self.graph.states().all(|state| components.inner_edges(state).next().is_none())
    }

    /// One run for each way in which the system can finish, the shortest first.
    ///
    /// Every interleaving that finishes has the same events as one of these, and the same
    /// [precedence](super::Operation::precedes) among them. A run in which some process never
    /// finishes is not listed; there is none if the system [is wait-free](Self::is_wait_free).
    pub fn runs(&self) -> impl Iterator<Item = Result<Run<E>>> {
        let ends = self.graph.states().filter(|&state| self.graph.edges(state).is_empty());
        ends.map(|state| self.system.replay(self.graph.path_to(state)))
    }
}

impl<E> fmt::Debug for Exploration<'_, '_, E> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Exploration").field("states", &self.states()).finish_non_exhaustive()
    }
}
