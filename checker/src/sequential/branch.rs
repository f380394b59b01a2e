//! Decides sequential consistency when every read has a single source.
//!
//! The [schedule](super::schedule) runs until two runs of one key deadlock. The search guesses
//! their order, derives what that [forces](super::forced), and lets the schedule go on. A guess
//! that leads to a cycle is reversed, and if that fails too, so is the guess before it.
//!
//! Most earlier guesses have nothing to do with a given failure, and trying all their combinations
//! would take exponential time. So the search remembers the pairs that failed both ways, and
//! settles those first. While the real cause is in place they fail again at once, and the search
//! falls straight back to it.

use std::collections::BTreeMap;

use super::forced::{Forced, Interval};
use super::reach::{Halt, Mark};
use super::schedule::Schedule;
use crate::budget::{Budget, Exhausted};
use crate::runs::Run;
use crate::trace::Trace;

struct Guess {
    order: [Interval; 2],
    is_reversal: bool,
    before: Mark,
}

pub(super) fn has_order(trace: &Trace, runs: &[Run], budget: &Budget) -> Result<bool, Exhausted> {
    match search(trace, runs, budget) {
        Ok(()) => Ok(true),
        Err(Halt::Cycle) => Ok(false),
        Err(Halt::Exhausted) => Err(Exhausted),
    }
}

fn search(trace: &Trace, runs: &[Run], budget: &Budget) -> Result<(), Halt> {
    let mut forced = Forced::new(trace, runs, budget)?;
    let mut schedule = Schedule::new(&forced, runs, trace.initial.len());
    let mut guesses = Vec::<Guess>::new();
    let mut failures = BTreeMap::<[Interval; 2], u64>::new();
    loop {
        let open = failures.iter().filter(|&(&[a, b], _)| !forced.are_ordered(a, b));
        let contest = match open.max_by_key(|&(_, count)| count) {
            Some((&pair, _)) => Some(pair),
            None => schedule.resume(&forced, budget)?,
        };
        let Some(order) = contest else { return Ok(()) };

        let mut guess = Guess { order, is_reversal: false, before: forced.graph.mark() };
        while let Err(halt) = forced.suppose(guess.order[0], guess.order[1], budget) {
            let Halt::Cycle = halt else { return Err(halt) };
            budget.tick()?;
            while guess.is_reversal {
                guess.order.sort_unstable();
                *failures.entry(guess.order).or_default() += 1;
                guess = guesses.pop().ok_or(Halt::Cycle)?;
            }
            forced.graph.roll_back(guess.before);
            guess.order.reverse();
            guess.is_reversal = true;
        }
        schedule.respect(forced.graph.added_since(guess.before));
        guesses.push(guess);
    }
}
