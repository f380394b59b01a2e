//! Runs: the operations that must stay together when every value read has only one source.
//!
//! In any legal order of one key's operations, a write is followed by all the reads of its value,
//! and only then by another write. A compare-and-swap extends the pattern: it follows the reads of
//! the value that it replaces, and is followed by the reads of the one that it stores.
//!
//! ```text
//! write 1, read 1, read 1, cas 1 to 2, read 2  |  write 3, read 3  |  write 4
//! ```
//!
//! Each such stretch is a run. Its members and their order are fixed, but for the order among
//! reads of one value. So all that is left for a checker to choose is the order of whole runs.
//!
//! Every step of such a trace has happened. One of unknown outcome is still there only because its
//! value was seen, and nothing else can have stored that.

use std::collections::HashSet;

use crate::trace::{KeyIndex, StepIndex, Trace};

pub(crate) struct Run {
    pub key: KeyIndex,
    /// The write that starts the run. The run of a key's initial value has none.
    pub head: Option<StepIndex>,
    /// The head, then the other members in a legal order.
    pub members: Vec<StepIndex>,
}

/// Compare-and-swaps that fit in no order at all.
pub(crate) struct Flaw {
    pub reason: &'static str,
    pub steps: Vec<StepIndex>,
}

/// Whether each value that is read has at most one source: a write, or the start of its key.
pub(crate) fn has_unique_sources(trace: &Trace) -> bool {
    let mut sources = vec![0usize; trace.value_count];
    let written = trace.steps.iter().filter_map(|step| step.writes);
    for value in written.chain(trace.initial.iter().copied()) {
        sources[value] += 1;
    }
    trace.steps.iter().filter_map(|step| step.reads).all(|value| sources[value] <= 1)
}

/// Splits a trace with unique sources into runs. Those of the initial values come first.
pub(crate) fn split(trace: &Trace) -> Result<Vec<Run>, Flaw> {
    let steps = &trace.steps;
    let readers = trace.readers();
    let initial = trace.initial.iter().enumerate().map(|(key, &value)| (key, None, Some(value)));
    let written = (steps.iter().enumerate())
        .filter(|(_, step)| step.reads.is_none())
        .map(|(index, step)| (step.key, Some(index), step.writes));

    let mut runs = Vec::new();
    let mut placed = vec![false; steps.len()];
    for (key, head, mut next) in initial.chain(written) {
        let mut members = Vec::from_iter(head);
        while let Some(value) = next {
            let (swaps, reads): (Vec<_>, Vec<_>) =
                readers[value].iter().partition(|&&index| steps[index].writes.is_some());
            if let [first, second, ..] = swaps[..] {
                let reason = "a value that was stored once was replaced by two compare-and-swaps";
                return Err(Flaw { reason, steps: vec![first, second] });
            }
            next = swaps.first().and_then(|&swap| steps[swap].writes);
            members.extend(reads.into_iter().chain(swaps));
        }
        members.iter().for_each(|&member| placed[member] = true);
        runs.push(Run { key, head, members });
    }
    match (0..steps.len()).find(|&index| !placed[index] && steps[index].required) {
        Some(stray) => Err(unfounded(trace, stray)),
        None => Ok(runs),
    }
}

/// Follows a step that is in no run back through its sources, which end nowhere or in a circle.
fn unfounded(trace: &Trace, stray: StepIndex) -> Flaw {
    let writers = trace.writers();
    let source = |&index: &StepIndex| writers[trace.steps[index].reads?].first().copied();
    let mut met = HashSet::new();
    let steps = std::iter::successors(Some(stray), source).take_while(|&step| met.insert(step));
    let reason = "these operations need a value that the key can never have come to hold";
    Flaw { reason, steps: steps.collect() }
}
