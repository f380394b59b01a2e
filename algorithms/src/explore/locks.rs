//! Deciding whether a lock is safe, live and fair.

use std::rc::Rc;

use super::cycles::Components;
use super::graph::{Graph, History, StateId};
use super::simulated::Section;
use super::{Recorder, Run, Schedule, Semantics, Simulated, Step, System};
use crate::mutex::Lock;
use crate::{Layout, Result};

/// n processes that take a lock again and again.
///
/// A process may stay in its remainder for ever. Anywhere else it keeps taking steps, however
/// slowly. The lock must keep all its changing state in registers.
///
/// ```
/// use dsm_algorithms::explore::LockSystem;
/// use dsm_algorithms::mutex::TestAndSetLock;
///
/// let report = LockSystem::endless(2, TestAndSetLock::new).check()?;
/// assert!(report.collision.is_none() && report.deadlock.is_none());
/// for step in report.lockout.expect("test-and-set is unfair").cycle {
///     println!("{step}");
/// }
/// # Ok::<(), dsm_algorithms::Error>(())
/// ```
#[derive(Debug)]
pub struct LockSystem<'a>(System<'a, ()>);

/// What [`LockSystem::check`] found. A counterexample that is `None` does not exist.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LockReport {
    /// How many distinct states there are.
    pub states: usize,
    /// A shortest way to get two processes into the critical section together.
    pub collision: Option<Vec<Step>>,
    /// An execution in which some process wants the lock, and nobody ever gets it again.
    pub deadlock: Option<Lasso>,
    /// An execution in which some process wants the lock and never gets it.
    pub lockout: Option<Lasso>,
    /// An execution in which some process never finishes releasing the lock.
    pub stuck_exit: Option<Lasso>,
    /// The most times that others get the lock while one process is past its doorway and waiting,
    /// or `None` if there is no bound. The doorway ends where the first spin loop begins.
    pub most_overtaken: Option<usize>,
}

/// An endless execution: some moves, and then a cycle that can be repeated for ever.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lasso {
    /// The moves that lead to the cycle.
    pub prefix: Vec<Step>,
    /// Moves that end in the state where they began. Every process outside its remainder has one.
    pub cycle: Vec<Step>,
}

impl<'a> LockSystem<'a> {
    /// Each process builds its view with `build`, and takes the lock any number of times.
    ///
    /// A lock whose registers grow without bound, like the bakery's, has endlessly many states in
    /// this system. Check it with [`bounded`](Self::bounded).
    pub fn endless<L: Lock + 'a>(
        processes: usize,
        build: impl Fn(&mut Layout<Simulated>) -> Result<L> + 'a,
    ) -> Self {
        Self::new(processes, std::iter::repeat(0), build)
    }

    /// Each process takes the lock at most `passages` times.
    ///
    /// Rivals then run out, so the only lockout left is a deadlock. Unfairness shows instead as a
    /// [`most_overtaken`](LockReport::most_overtaken) that grows with `passages`.
    pub fn bounded<L: Lock + 'a>(
        processes: usize,
        passages: u32,
        build: impl Fn(&mut Layout<Simulated>) -> Result<L> + 'a,
    ) -> Self {
        Self::new(processes, 0..passages, build)
    }

    /// As [`System::registers`].
    #[must_use]
    pub fn registers(self, semantics: Semantics) -> Self {
        Self(self.0.registers(semantics))
    }

    /// As [`System::limit`].
    #[must_use]
    pub fn limit(self, limit: u32) -> Self {
        Self(self.0.limit(limit))
    }

    /// Runs one interleaving. Its operations are the critical sections, so none should overlap.
    ///
    /// Only a replay brings an endless system to an end.
    pub fn run(&self, schedule: &Schedule) -> Result<Run<()>> {
        self.0.run(schedule)
    }

    /// Visits every reachable state, and looks for each kind of failure.
    pub fn check(&self) -> Result<LockReport> {
        let graph = &Graph::of(&self.0, History::Ignored)?;
        let section = |state, id| graph.local(state, id).section;
        let entering =
            |state, id| matches!(section(state, id), Section::Doorway | Section::Waiting);
        let critical = |state, id| section(state, id) == Section::Critical;
        let holders = |state| graph.processes().filter(|&id| critical(state, id)).count();

        let collision = graph.states().find(|&state| holders(state) > 1);
        let collision = collision.map(|state| self.0.replay(graph.path_to(state))).transpose()?;
        let mut report = LockReport {
            states: graph.len(),
            collision: collision.map(|run| run.steps),
            deadlock: self.forever(graph, |state| {
                holders(state) == 0 && graph.processes().any(|id| entering(state, id))
            })?,
            lockout: None,
            stuck_exit: None,
            most_overtaken: Some(0),
        };
        for id in graph.processes() {
            if report.lockout.is_none() {
                report.lockout = self.forever(graph, |state| entering(state, id))?;
            }
            if report.stuck_exit.is_none() {
                report.stuck_exit =
                    self.forever(graph, |state| section(state, id) == Section::Exit)?;
            }
            let waiting = Components::of(graph, |state| section(state, id) == Section::Waiting);
            let overtaken = waiting.longest_path(|from, edge| {
                let mover = edge.decision.process;
                !critical(from, mover) && critical(edge.to, mover)
            });
            report.most_overtaken = report.most_overtaken.zip(overtaken).map(|(a, b)| a.max(b));
        }
        Ok(report)
    }

    /// `passages` numbers the passages; those with equal numbers are the same to the search.
    fn new<L: Lock + 'a>(
        processes: usize,
        passages: impl Iterator<Item = u32> + Clone + 'a,
        build: impl Fn(&mut Layout<Simulated>) -> Result<L> + 'a,
    ) -> Self {
        let build = Rc::new(build);
        Self(System::new(processes, move |mut layout, recorder| {
            let (build, passages) = (Rc::clone(&build), passages.clone());
            async move {
                let lock = build(&mut layout)?;
                let memory = layout.memory();
                for passage in passages {
                    pass_through(&lock, memory, &recorder, passage).await?;
                }
                memory.begin(Section::Remainder, u32::MAX);
                Ok(())
            }
        }))
    }

    /// A fair execution in which, from some point on, `holds` is always true.
    fn forever(&self, graph: &Graph, holds: impl Fn(StateId) -> bool) -> Result<Option<Lasso>> {
        let may_rest = |state, id| graph.local(state, id).section == Section::Remainder;
        let Some((start, cycle)) = Components::of(graph, holds).fair_cycle(may_rest) else {
            return Ok(None);
        };
        let lead_in = graph.path_to(start);
        let mut prefix = self.0.replay(lead_in.iter().copied().chain(cycle))?.steps;
        let cycle = prefix.split_off(lead_in.len());
        Ok(Some(Lasso { prefix, cycle }))
    }
}

async fn pass_through(
    lock: &impl Lock,
    memory: &Simulated,
    recorder: &Recorder<()>,
    passage: u32,
) -> Result<()> {
    memory.begin(Section::Remainder, passage);
    memory.idle("wants the lock").await?;
    memory.begin(Section::Doorway, passage);
    lock.acquire().await?;
    memory.begin(Section::Critical, passage);
    let critical_section = async {
        memory.idle("enters the critical section").await?;
        memory.idle("leaves the critical section").await
    };
    recorder.record(critical_section).await?;
    memory.begin(Section::Exit, passage);
    lock.release().await
}
