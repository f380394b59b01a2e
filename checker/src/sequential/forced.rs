//! The order that every sequentially consistent execution of a trace must have.
//!
//! The graph has a node for each step, and one more for the end of each [run](crate::runs). It
//! starts with program order and the order within runs. Two runs of one key cannot overlap, which
//! gives a single rule:
//!
//! > If run `a` begins before run `b` ends, then `a` ends before `b` begins.
//!
//! Each edge that the rule adds can make it apply elsewhere, so it is applied until nothing
//! changes. A cycle then proves the trace invalid. The lack of one does not quite prove it valid.

use std::collections::{BTreeMap, HashMap};

use super::reach::{Halt, Place, Reach};
use crate::budget::Budget;
use crate::graph::Node;
use crate::runs::Run;
use crate::trace::{StepIndex, Trace, number};

type RunIndex = usize;

/// A run that starts with a write, and so can be ordered either way against another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Interval {
    pub head: Node,
    pub end: Node,
}

pub(super) struct Forced<'a> {
    pub graph: Reach,
    runs: &'a [Run],
    /// The node of the first run's end. The steps come before it.
    first_end: Node,
    /// For each key, the intervals whose heads lie on each chain, in order.
    intervals: Vec<Vec<Vec<Interval>>>,
}

impl<'a> Forced<'a> {
    pub fn new(trace: &Trace, runs: &'a [Run], budget: &Budget) -> Result<Self, Halt> {
        let first_end = trace.steps.len();
        let previous = trace.program_order(|step| step.process);
        let places = places(trace, &previous);
        let mut before: Vec<_> = previous.into_iter().map(Vec::from_iter).collect();
        let mut intervals = vec![BTreeMap::<_, Vec<_>>::new(); trace.initial.len()];
        for run in runs {
            // An update follows the one before it and that one's readers, and so does the end.
            let (mut update, mut stage) = (None, Vec::new());
            for &member in &run.members {
                if trace.steps[member].writes.is_some() {
                    before[member].append(&mut stage);
                    update = Some(member);
                } else {
                    before[member].extend(update);
                }
                stage.push(member);
            }
            let end = before.len();
            before.push(stage);
            if let Some(head) = run.head {
                // The run of the key's initial value, whose index is the key's, is the earliest.
                before[head].push(first_end + run.key);
                let chain = intervals[run.key].entry(places[head].chain).or_default();
                chain.push(Interval { head, end });
            }
        }

        let intervals = intervals.into_iter().map(|by_chain| by_chain.into_values().collect());
        let graph = Reach::new(before, places)?;
        let mut forced = Self { graph, runs, first_end, intervals: intervals.collect() };
        forced.saturate(budget)?;
        Ok(forced)
    }

    /// Supposes that `first` comes before `second`, and adds all that follows.
    pub fn suppose(
        &mut self,
        first: Interval,
        second: Interval,
        budget: &Budget,
    ) -> Result<(), Halt> {
        self.graph.add(first.end, second.head)?;
        self.saturate(budget)
    }

    pub fn are_ordered(&self, a: Interval, b: Interval) -> bool {
        self.graph.reaches(a.head, b.head) || self.graph.reaches(b.head, a.head)
    }

    pub fn interval(&self, run: RunIndex) -> Option<Interval> {
        Some(Interval { head: self.runs[run].head?, end: self.first_end + run })
    }

    fn saturate(&mut self, budget: &Budget) -> Result<(), Halt> {
        while let Some(node) = self.graph.propagate()? {
            budget.tick()?;
            let Some(run) = node.checked_sub(self.first_end) else { continue };
            let Some(later) = self.interval(run) else { continue };
            // On each chain only the last rival needs an edge. The others precede that one.
            for chain in &self.intervals[self.runs[run].key] {
                let begun =
                    chain.partition_point(|rival| self.graph.reaches(rival.head, later.end));
                if let Some(rival) = chain[..begun].iter().rfind(|&&rival| rival != later) {
                    self.graph.add(rival.end, later.head)?;
                }
            }
        }
        Ok(())
    }
}

/// Lays the steps out on chains, one for each process. A step of unknown outcome precedes nothing
/// in program order, so it needs a chain of its own unless it is its process's last.
fn places(trace: &Trace, previous: &[Option<StepIndex>]) -> Vec<Place> {
    let indexed = || trace.steps.iter().enumerate();
    let last: HashMap<_, _> = indexed().map(|(index, step)| (step.process, index)).collect();
    let (mut chains, mut places) = (HashMap::new(), Vec::<Place>::new());
    for (index, step) in indexed() {
        let is_alone = !step.required && last[&step.process] != index;
        let chain = number(&mut chains, (step.process, is_alone.then_some(index)));
        let behind = previous[index].filter(|_| !is_alone).map_or(0, |p| places[p].position);
        places.push(Place { chain, position: behind + 1 });
    }
    places
}
