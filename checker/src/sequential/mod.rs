//! Sequential consistency: one order of all operations explains every read and keeps each
//! process's own order. Real time does not matter, and keys cannot be checked apart.
//!
//! The problem is NP-complete even when values are unique, so this is a search, in three tiers.
//!
//! 1. A linearizable history is sequentially consistent, and that is usually quick to see.
//! 2. If every read has a single possible source, [`forced`] derives all the order that follows
//!    from the reads, and [`branch`] guesses the little that is left.
//! 3. If values repeat, [`interleave`] tries the interleavings and remembers the states it met.

mod branch;
mod forced;
mod interleave;
mod reach;
mod schedule;

use crate::budget::{Budget, Exhausted};
use crate::history::History;
use crate::shrink::shrink_program;
use crate::trace::Trace;
use crate::verdict::Violation;
use crate::{linearizable, runs};

/// The shortcut through linearizability may use up this fraction of the time, as a divisor.
const SHORTCUT_SHARE: usize = 4;

pub(crate) fn find_violation(
    history: &History,
    budget: &Budget,
) -> Result<Option<Violation>, Exhausted> {
    if linearizable::holds(history, &budget.share(SHORTCUT_SHARE)) == Ok(true) {
        return Ok(None);
    }
    let trace = Trace::new(history, history.ids());
    if has_order(&trace, budget)? {
        return Ok(None);
    }
    let core = shrink_program(&trace, budget, |trace, budget| Ok(!has_order(trace, budget)?));
    let reason =
        "no order of these operations both keeps each process's own order and explains every read";
    Ok(Some(Violation::in_history(history, reason, core.steps.iter().map(|step| step.id))))
}

fn has_order(trace: &Trace, budget: &Budget) -> Result<bool, Exhausted> {
    if !runs::has_unique_sources(trace) {
        return interleave::has_order(trace, budget);
    }
    runs::split(trace).map_or(Ok(false), |runs| branch::has_order(trace, &runs, budget))
}
