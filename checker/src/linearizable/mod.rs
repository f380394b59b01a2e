//! Linearizability: every operation takes effect at one instant within its call.
//!
//! A history is linearizable exactly when the history of each key is, so keys are checked one by
//! one. If each value read from a key has a single source, [`unique`] decides in `n log n`.
//! Otherwise the problem is NP-complete, and [`search`] takes over.

mod frontier;
mod search;
mod sweep;
mod unique;

use std::collections::HashMap;

use crate::budget::{Budget, Exhausted};
use crate::history::{History, Line};
use crate::runs::has_unique_sources;
use crate::shrink::shrink;
use crate::trace::{NEVER, Step, StepIndex, Trace};
use crate::verdict::Violation;

pub(crate) fn find_violation(
    history: &History,
    budget: &Budget,
) -> Result<Option<Violation>, Exhausted> {
    Ok(refute(history, budget)?.map(|refutation| match refutation {
        Refutation::Explained(violation) => violation,
        Refutation::Prefix { trace, end } => explain(history, &trace, end, budget),
    }))
}

/// The verdict alone, with no time spent on explaining it.
pub(crate) fn holds(history: &History, budget: &Budget) -> Result<bool, Exhausted> {
    Ok(refute(history, budget)?.is_none())
}

enum Refutation {
    Explained(Violation),
    /// The events of one key up to `end` cannot be linearized.
    Prefix {
        trace: Trace,
        end: Line,
    },
}

fn refute(history: &History, budget: &Budget) -> Result<Option<Refutation>, Exhausted> {
    let mut undecided = Vec::new();
    for trace in Trace::per_key(history) {
        budget.tick()?;
        if !has_unique_sources(&trace) {
            undecided.push(trace);
        } else if let Some(violation) = unique::find_violation(history, &trace) {
            return Ok(Some(Refutation::Explained(violation)));
        }
    }

    // One hard key must not hide a plain violation on another, so each first gets an equal share
    // of the time. Those that need more then take turns with all that is left.
    for sharing in [true, false] {
        let keys = std::mem::take(&mut undecided);
        for (keys_left, trace) in (1..=keys.len()).rev().zip(keys) {
            match search::dead_end(&trace, &budget.share(if sharing { keys_left } else { 1 })) {
                Ok(None) => {}
                Ok(Some(end)) => return Ok(Some(Refutation::Prefix { trace, end })),
                Err(Exhausted) => undecided.push(trace),
            }
        }
    }
    if undecided.is_empty() { Ok(None) } else { Err(Exhausted) }
}

fn explain(history: &History, trace: &Trace, end: Line, budget: &Budget) -> Violation {
    let completed = (0..trace.steps.len()).filter(|&index| trace.steps[index].returned <= end);
    let kept = shrink(completed.collect(), budget, |kept, budget| {
        Ok(search::dead_end(&requiring_only(trace, kept), budget)?.is_some())
    });
    let reason = "these operations cannot each take effect at an instant within their call, \
                  whichever of the key's other writes take effect around them";
    Violation::in_history(history, reason, trace.ids(kept))
}

/// Weakens a trace so that only the `kept` steps must take effect. The other writes still may,
/// which is why a violation of the result is a violation of the original.
fn requiring_only(trace: &Trace, kept: &[StepIndex]) -> Trace {
    let start = kept.first().map_or(NEVER, |&index| trace.steps[index].invoked);
    let end = kept.iter().map(|&index| trace.steps[index].returned).max();
    let mut steps = Vec::new();
    // All that matters about the time before `start` is which values it may leave behind.
    let mut earlier = HashMap::new();
    for (index, &step) in trace.steps.iter().enumerate() {
        if Some(step.invoked) > end {
            break;
        } else if step.returned >= start {
            steps.push(Step { required: kept.binary_search(&index).is_ok(), ..step });
        } else if let Some(value) = step.writes {
            earlier.insert(value, Step { required: false, reads: None, ..step });
        }
    }
    steps.extend(earlier.into_values());
    steps.sort_by_key(|step| step.invoked);
    trace.with_steps(steps)
}
