//! Works out which writes one process must have seen overwritten.
//!
//! A process's reads are in a line, so what it has seen needs one number for each operation: the
//! first of its reads by which it must have seen that operation. Each read in turn spreads its
//! number backwards through the graph.
//!
//! A write that is seen by some read gains one edge, to the source of the next read of its key
//! that returns something else. One is enough, because that source gains an edge to the one after.

use std::collections::HashMap;

use super::Rules;
use crate::budget::{Budget, Exhausted, afford};
use crate::graph;
use crate::trace::{KeyIndex, ProcessIndex, Step, StepIndex, Trace};

/// Later than every read.
const UNSEEN: StepIndex = StepIndex::MAX;

/// The order that a model imposes on a trace, as one process after another is taken into account.
pub(super) struct Views<'a> {
    steps: &'a [Step],
    rules: Rules,
    /// The process whose reads are being explained.
    observer: ProcessIndex,
    previous: Vec<Option<StepIndex>>,
    /// For a read, the write that it returns. Reads of an initial value have none.
    source: Vec<Option<StepIndex>>,
    /// For a write, the others that it is known to have overwritten.
    overwritten: Vec<Vec<StepIndex>>,
    /// The write at the head of each edge in `overwritten`.
    overwriters: Vec<StepIndex>,
}

/// Consecutive reads of one key, by one process, that return the same write.
struct Streak {
    source: Option<StepIndex>,
    last_read: StepIndex,
}

impl<'a> Views<'a> {
    pub fn new(trace: &'a Trace, rules: Rules) -> Self {
        let writers = trace.writers();
        let source = |step: &Step| writers[step.reads?].first().copied();
        let thread = |step: &Step| (step.process, (!rules.across_keys).then_some(step.key));
        Self {
            steps: &trace.steps,
            rules,
            observer: 0,
            previous: trace.program_order(thread),
            source: trace.steps.iter().map(source).collect(),
            overwritten: vec![Vec::new(); trace.steps.len()],
            overwriters: Vec::new(),
        }
    }

    /// Adds the overwrites that the `reads` of `observer` imply. Returns a read of an initial
    /// value that had been overwritten, if there is one.
    pub fn observe(
        &mut self,
        observer: ProcessIndex,
        reads: &[StepIndex],
        budget: &Budget,
    ) -> Result<Option<StepIndex>, Exhausted> {
        self.observer = observer;
        let streaks = self.streaks(reads);
        let mut seen_by = vec![UNSEEN; self.steps.len()];
        let mut stack: Vec<_> = reads.iter().rev().map(|&read| (read, read)).collect();
        while let Some((index, read)) = stack.pop() {
            budget.tick()?;
            if seen_by[index] <= read {
                continue;
            }
            seen_by[index] = read;
            stack.extend(self.causes(index).map(|cause| (cause, read)));
            if !self.rules.convergent {
                stack.extend(self.overwritten[index].iter().map(|&older| (older, read)));
            }

            let step = &self.steps[index];
            let Some(streaks) = step.writes.and_then(|_| streaks.get(&step.key)) else { continue };
            let later = &streaks[streaks.partition_point(|streak| streak.last_read < read)..];
            let Some(streak) = later.iter().find(|streak| streak.source != Some(index)) else {
                continue;
            };
            let Some(newer) = streak.source else { return Ok(Some(streak.last_read)) };
            self.overwritten[newer].push(index);
            self.overwriters.push(newer);
            afford::<StepIndex>(self.overwriters.len())?;
            if !self.rules.convergent {
                stack.push((index, seen_by[newer]));
            }
        }
        Ok(None)
    }

    /// Whether the order has a cycle among `goals` and what precedes them.
    pub fn has_cycle_before(&self, goals: impl Iterator<Item = StepIndex>) -> bool {
        let predecessors =
            |index| self.causes(index).chain(self.overwritten[index].iter().copied());
        graph::sort(self.steps.len(), goals, predecessors).is_err()
    }

    /// Frees the next observer to order the writes in its own way.
    pub fn forget_overwrites(&mut self) {
        for write in self.overwriters.drain(..) {
            self.overwritten[write] = Vec::new();
        }
    }

    /// What the observer must have seen before it sees the step, whatever was overwritten.
    fn causes(&self, index: StepIndex) -> impl Iterator<Item = StepIndex> + use<> {
        let counts = self.rules.transitive || self.steps[index].process == self.observer;
        self.previous[index].into_iter().chain(self.source[index].filter(|_| counts))
    }

    fn streaks(&self, reads: &[StepIndex]) -> HashMap<KeyIndex, Vec<Streak>> {
        let mut by_key = HashMap::<_, Vec<Streak>>::new();
        for &read in reads {
            let (streaks, source) =
                (by_key.entry(self.steps[read].key).or_default(), self.source[read]);
            streaks.pop_if(|streak| streak.source == source);
            streaks.push(Streak { source, last_read: read });
        }
        by_key
    }
}
