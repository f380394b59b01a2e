//! Walks through one key's events, keeping the [states](super::frontier) that it may be in.
//!
//! Nothing takes effect until it has to. When an operation is about to return, each state tries
//! the sequences of open updates that end by serving that operation. If no state survives, the
//! history has reached a dead end.
//!
//! Updates of unknown outcome stay open for ever, and would swamp a plain search. Three things
//! tame them. They are never owed. They are tried only when they lead to a value that an open
//! operation wants. And equal ones are interchangeable, so they wait in one pool and are drawn in
//! order.

use std::collections::{BTreeSet, HashMap};

use super::frontier::{Frontier, Overflow, State, StepSet};
use crate::budget::{Budget, Exhausted};
use crate::history::Line;
use crate::trace::{NEVER, Step, StepIndex, Trace, ValueIndex, number};

type PoolIndex = usize;

/// One key's trace, arranged for sweeping.
pub(super) struct Timeline<'a> {
    steps: &'a [Step],
    /// The invocation and the return of each step that returns, in order.
    pub events: Vec<(Line, StepIndex)>,
    /// The steps that never return, grouped by what they read and write.
    pools: Vec<Vec<StepIndex>>,
    pool_of: HashMap<StepIndex, PoolIndex>,
    pools_writing: HashMap<ValueIndex, Vec<PoolIndex>>,
}

impl<'a> Timeline<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        let mut timeline = Self {
            steps: &trace.steps,
            events: Vec::new(),
            pools: Vec::new(),
            pool_of: HashMap::new(),
            pools_writing: HashMap::new(),
        };
        let mut effects = HashMap::new();
        for (index, step) in trace.steps.iter().enumerate() {
            if step.returned != NEVER {
                timeline.events.extend([(step.invoked, index), (step.returned, index)]);
            } else if let Some(value) = step.writes {
                let pool = number(&mut effects, (step.reads, value));
                if pool == timeline.pools.len() {
                    timeline.pools.push(Vec::new());
                    timeline.pools_writing.entry(value).or_default().push(pool);
                }
                timeline.pools[pool].push(index);
                timeline.pool_of.insert(index, pool);
            }
        }
        timeline.events.sort_unstable();
        timeline
    }
}

/// A position in a timeline, and what is possible there.
#[derive(Clone)]
pub(super) struct Sweep<'a> {
    timeline: &'a Timeline<'a>,
    overflow: Overflow,
    /// How many events are behind.
    pub position: usize,
    /// Whether no corner has been cut so far.
    pub exact: bool,
    frontier: Frontier,
    /// The steps that were invoked and will return, the soonest first.
    open: Vec<StepIndex>,
    /// How many of each pool every state has spent. The states no longer list those.
    drained: Vec<usize>,
}

/// The updates worth trying just before one return.
struct Options {
    returning: StepIndex,
    now: Line,
    pools: Vec<PoolIndex>,
    /// The values from which an open or pooled compare-and-swap leads on.
    swappable: BTreeSet<ValueIndex>,
}

impl<'a> Sweep<'a> {
    pub fn new(timeline: &'a Timeline<'a>, value: ValueIndex, overflow: Overflow) -> Self {
        let start = State { value, owed: StepSet::default(), spent: StepSet::default() };
        Self {
            timeline,
            overflow,
            position: 0,
            exact: true,
            frontier: Frontier { states: vec![start] },
            open: Vec::new(),
            drained: vec![0; timeline.pools.len()],
        }
    }

    pub fn is_dead(&self) -> bool {
        self.frontier.states.is_empty()
    }

    /// Passes the next event, keeping about `width` states.
    pub fn advance(&mut self, width: usize, budget: &Budget) -> Result<(), Exhausted> {
        budget.tick()?;
        let (line, index) = self.timeline.events[self.position];
        self.position += 1;
        if line == self.timeline.steps[index].invoked {
            self.invoke(index);
        } else {
            self.serve(index, width, budget)?;
            self.open.retain(|&open| open != index);
            self.drain_pools();
        }
        Ok(())
    }

    fn invoke(&mut self, index: StepIndex) {
        let steps = self.timeline.steps;
        let step = &steps[index];
        let place = self.open.partition_point(|&open| steps[open].returned < step.returned);
        self.open.insert(place, index);
        for state in &mut self.frontier.states {
            let is_served = step.writes.is_none() && step.reads == Some(state.value);
            if step.required && !is_served {
                state.owed.insert(index);
            }
        }
    }

    /// Replaces the frontier by the states in which `returning` is owed no more.
    fn serve(
        &mut self,
        returning: StepIndex,
        width: usize,
        budget: &Budget,
    ) -> Result<(), Exhausted> {
        let mut unserved = Frontier::default();
        for mut state in std::mem::take(&mut self.frontier.states) {
            budget.tick()?;
            if self.has_served(&state, returning) {
                state.spent.remove(returning);
                self.frontier.insert(state);
                continue;
            }
            // An excused write may be left at that, or take this last chance to be seen.
            if !state.owed.contains(returning) {
                self.frontier.insert(state.clone());
            }
            unserved.states.push(state);
        }
        if unserved.states.is_empty() {
            return Ok(());
        }
        self.explore(unserved, &self.options(returning), width, budget)
    }

    /// Applies updates to `layer`, breadth first, and adds the served states to the frontier.
    fn explore(
        &mut self,
        mut layer: Frontier,
        options: &Options,
        width: usize,
        budget: &Budget,
    ) -> Result<(), Exhausted> {
        let steps = self.timeline.steps;
        let mut tried = Frontier::default();
        while !layer.states.is_empty() {
            let first = tried.states.len();
            tried.states.append(&mut layer.states);
            for state in &tried.states[first..] {
                // Most of the work is in the pools, and most of what it yields would be discarded.
                let skips_pools = self.overflow == Overflow::Discard
                    && !options.pools.is_empty()
                    && self.frontier.is_well_ahead_of(state, width, steps);
                self.exact &= !skips_pools;
                let pools = if skips_pools { &[][..] } else { &options.pools };
                for (update, value) in self.choices(state, options, pools) {
                    budget.tick()?;
                    let mut next = state.after(update, value, steps);
                    if self.has_served(&next, options.returning) {
                        next.spent.remove(options.returning);
                        self.frontier.insert(next);
                    } else if !tried.subsumes(&next) {
                        layer.insert(next);
                    }
                }
            }
            self.exact &= !layer.narrow(width, self.overflow, steps);
            self.exact &= !self.frontier.narrow(width, self.overflow, steps);
        }
        Ok(())
    }

    fn has_served(&self, state: &State, index: StepIndex) -> bool {
        match self.timeline.steps[index].writes {
            Some(_) => state.spent.contains(index),
            None => !state.owed.contains(index),
        }
    }

    /// Works backwards from the values that open steps read to the pools that can lead there.
    fn options(&self, returning: StepIndex) -> Options {
        let Timeline { steps, pools, pools_writing, .. } = self.timeline;
        let now = steps[returning].returned;
        let open = || self.open.iter().map(|&index| &steps[index]);
        let swappable = open().filter_map(|step| step.writes.and(step.reads)).collect();
        let mut options = Options { returning, now, pools: Vec::new(), swappable };

        let mut wanted: Vec<_> = open().filter_map(|step| step.reads).collect();
        let mut met = BTreeSet::new();
        while let Some(value) = wanted.pop() {
            let Some(writing) = pools_writing.get(&value).filter(|_| met.insert(value)) else {
                continue;
            };
            for &pool in writing {
                let next = pools[pool].get(self.drained[pool]).map(|&index| &steps[index]);
                if let Some(step) = next.filter(|step| step.invoked < now) {
                    options.pools.push(pool);
                    options.swappable.extend(step.reads);
                    wanted.extend(step.reads);
                }
            }
        }
        options
    }

    /// The updates that `state` should try next, each with the value that it stores.
    fn choices(
        &self,
        state: &State,
        options: &Options,
        draw_on: &[PoolIndex],
    ) -> Vec<(StepIndex, ValueIndex)> {
        let Timeline { steps, pools, .. } = self.timeline;
        let is_unspent = |&index: &StepIndex| !state.spent.contains(index);
        let pooled = (draw_on.iter())
            .filter_map(|&pool| pools[pool][self.drained[pool]..].iter().copied().find(is_unspent))
            .filter(|&index| steps[index].invoked < options.now);
        let is_owed_swap = |index| state.owed.contains(index) && steps[index].reads.is_some();

        let mut choices: Vec<(StepIndex, ValueIndex)> = Vec::new();
        for index in self.open.iter().copied().filter(is_unspent).chain(pooled) {
            let Step { reads, writes: Some(value), .. } = steps[index] else { continue };
            if reads.is_some_and(|from| from != state.value) {
                continue;
            }
            let is_useful = index == options.returning
                || is_owed_swap(index)
                || options.swappable.contains(&value)
                || state.owed.iter().any(|owed| steps[owed].reads == Some(value));
            // Of two equal updates, use the one that returns first and save the other.
            let has_better_twin = choices.iter().any(|&(twin, stored)| {
                (steps[twin].reads, stored) == (reads, value)
                    && (is_owed_swap(twin) || !is_owed_swap(index))
            });
            if is_useful && !has_better_twin {
                choices.push((index, value));
            }
        }
        choices
    }

    /// Stops listing the pooled steps that every state has spent, so that states stay small.
    fn drain_pools(&mut self) {
        let Timeline { steps, pool_of, .. } = self.timeline;
        let states = &mut self.frontier.states;
        let common: Vec<_> = (states.iter().take(1).flat_map(|state| state.spent.iter()))
            .filter(|&index| steps[index].returned == NEVER)
            .filter(|&index| states.iter().all(|state| state.spent.contains(index)))
            .collect();
        for index in common {
            self.drained[pool_of[&index]] += 1;
            states.iter_mut().for_each(|state| state.spent.remove(index));
        }
    }
}
