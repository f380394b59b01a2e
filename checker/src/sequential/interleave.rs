//! Decides sequential consistency when values repeat, by a depth-first search of interleavings.
//!
//! A state is the set of steps that have run and the content of the memory. None is explored
//! twice, and three observations keep their number down.
//!
//! - A read that can run now may as well: it changes nothing.
//! - A value that no remaining step reads is as good as any other such value. Writing one over
//!   another changes nothing either.
//! - A state is hopeless once a value that must still be read is gone and has no writer left.

use std::collections::HashSet;

use crate::budget::{Budget, Exhausted, afford};
use crate::trace::{Step, StepIndex, Trace, ValueIndex};

#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    /// A bit for each step.
    done: Vec<u64>,
    /// Each key's value, if a remaining step reads it.
    memory: Vec<Option<ValueIndex>>,
}

impl State {
    fn is_done(&self, index: StepIndex) -> bool {
        self.done[index / 64] >> (index % 64) & 1 == 1
    }

    fn finish(&mut self, index: StepIndex) {
        self.done[index / 64] |= 1 << (index % 64);
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.done[..]) + size_of_val(&self.memory[..])
    }
}

struct Program<'a> {
    trace: &'a Trace,
    previous: Vec<Option<StepIndex>>,
}

pub(super) fn has_order(trace: &Trace, budget: &Budget) -> Result<bool, Exhausted> {
    let program = Program { trace, previous: trace.program_order(|step| step.process) };
    let mut stack = vec![State {
        done: vec![0; trace.steps.len().div_ceil(64)],
        memory: trace.initial.iter().copied().map(Some).collect(),
    }];
    let mut met = HashSet::new();
    while let Some(mut state) = stack.pop() {
        program.coast(&mut state, budget)?;
        if program.remaining(&state).all(|(_, step)| !step.required) {
            return Ok(true);
        }
        if program.is_hopeless(&state) || !met.insert(state.clone()) {
            continue;
        }
        // The stack pops the earliest invocation first: real time is a good hint.
        for (index, step) in program.remaining(&state).rev() {
            if program.can_run(&state, index) {
                afford::<u8>((met.len() + stack.len()).saturating_mul(state.bytes()))?;
                let mut next = state.clone();
                next.finish(index);
                next.memory[step.key] = step.writes;
                stack.push(next);
            }
        }
    }
    Ok(false)
}

impl Program<'_> {
    fn remaining(&self, state: &State) -> impl DoubleEndedIterator<Item = (StepIndex, &Step)> {
        self.trace.steps.iter().enumerate().filter(|&(index, _)| !state.is_done(index))
    }

    fn can_run(&self, state: &State, index: StepIndex) -> bool {
        let step = &self.trace.steps[index];
        self.previous[index].is_none_or(|previous| state.is_done(previous))
            && (step.reads.is_none() || step.reads == state.memory[step.key])
    }

    /// Runs the steps that change nothing, which leaves only updates able to run.
    fn coast(&self, state: &mut State, budget: &Budget) -> Result<(), Exhausted> {
        loop {
            budget.tick()?;
            let mut is_read = vec![false; self.trace.value_count];
            for value in self.remaining(state).filter_map(|(_, step)| step.reads) {
                is_read[value] = true;
            }
            for held in &mut state.memory {
                held.take_if(|&mut value| !is_read[value]);
            }

            let mut moved = false;
            for (index, step) in self.trace.steps.iter().enumerate() {
                let is_idle = match step.writes {
                    None => true,
                    Some(value) => !is_read[value] && state.memory[step.key].is_none(),
                };
                if is_idle && !state.is_done(index) && self.can_run(state, index) {
                    state.finish(index);
                    moved = true;
                }
            }
            if !moved {
                return Ok(());
            }
        }
    }

    fn is_hopeless(&self, state: &State) -> bool {
        let mut is_available = vec![false; self.trace.value_count];
        let to_come = self.remaining(state).filter_map(|(_, step)| step.writes);
        for value in to_come.chain(state.memory.iter().copied().flatten()) {
            is_available[value] = true;
        }
        (self.remaining(state))
            .any(|(_, step)| step.required && step.reads.is_some_and(|value| !is_available[value]))
    }
}
