//! Linearizability of one key in `n log n`, when every value read has a single source.
//!
//! The operations then fall into [runs], and two things can go wrong.
//!
//! 1. Within a run, an operation ends before one that must precede it begins.
//! 2. The runs cannot be put in order. Run `a` must precede run `b` if some member of `a` ends
//!    before some member of `b` begins: `a.first_end < b.last_start`.
//!
//! For the second it is enough to look for two runs that must each precede the other. Take any
//! longer cycle, and in it the run `a` that ends first. Its predecessor `p` must follow the run
//! before it, which ends no sooner than `a`. So `p` must follow `a` too.

use crate::history::{History, Line};
use crate::runs::{self, Run};
use crate::trace::{START, StepIndex, Trace};
use crate::verdict::Violation;

pub(super) fn find_violation(history: &History, trace: &Trace) -> Option<Violation> {
    let (reason, steps) = match runs::split(trace) {
        Err(flaw) => (flaw.reason.to_owned(), flaw.steps),
        Ok(runs) => (runs.iter().find_map(|run| backwards_pair(trace, run)))
            .or_else(|| interleaved_runs(trace, &runs))?,
    };
    Some(Violation::in_history(history, reason, trace.ids(steps)))
}

type Finding = (String, Vec<StepIndex>);

/// An event, as its line and the step that it belongs to.
type Moment = (Line, Option<StepIndex>);

fn backwards_pair(trace: &Trace, run: &Run) -> Option<Finding> {
    // An update follows every earlier member. A read follows only those up to the last update.
    let mut last_start: Moment = (START, None);
    let mut last_start_to_update = last_start;
    for &member in &run.members {
        let step = &trace.steps[member];
        let is_update = step.writes.is_some();
        let (start, earlier) = if is_update { last_start } else { last_start_to_update };
        if step.returned < start {
            let reason = format!(
                "an operation ended on line {}, but the values show that it took effect after \
                 one that began on line {start}",
                step.returned
            );
            return Some((reason, earlier.into_iter().chain([member]).collect()));
        }
        last_start = last_start.max((step.invoked, Some(member)));
        if is_update {
            last_start_to_update = last_start;
        }
    }
    None
}

/// The two events of a run that bind it to the others.
struct Span {
    head: Option<StepIndex>,
    first_end: Moment,
    last_start: Moment,
}

impl Span {
    fn of(trace: &Trace, run: &Run) -> Option<Self> {
        let members = || run.members.iter().map(|&member| (&trace.steps[member], Some(member)));
        let last_start = members().map(|(step, member)| (step.invoked, member)).max()?;
        let first_end = match run.head {
            Some(_) => members().map(|(step, member)| (step.returned, member)).min()?,
            None => (START, None),
        };
        Some(Self { head: run.head, first_end, last_start })
    }
}

fn interleaved_runs(trace: &Trace, runs: &[Run]) -> Option<Finding> {
    let mut spans: Vec<_> = runs.iter().filter_map(|run| Span::of(trace, run)).collect();
    spans.sort_by_key(|span| span.first_end);
    // `latest[i]` is the span that starts last among `spans[..=i]`.
    let mut latest: Vec<&Span> = Vec::with_capacity(spans.len());
    for (index, span) in spans.iter().enumerate() {
        let predecessors =
            spans[..index].partition_point(|other| other.first_end < span.last_start);
        if let Some(older) = latest[..predecessors].last()
            && span.first_end < older.last_start
        {
            return Some(describe(older, span));
        }
        let leader = latest.last().filter(|leader| leader.last_start > span.last_start);
        latest.push(leader.copied().unwrap_or(span));
    }
    None
}

fn describe(older: &Span, newer: &Span) -> Finding {
    let (older_end, older_start) = (older.first_end.0, older.last_start.0);
    let (newer_end, newer_start) = (newer.first_end.0, newer.last_start.0);
    let reason = match older.head {
        None => format!(
            "an overwritten value came back: a write was in effect by line {newer_end}, yet an \
             operation that began on line {older_start} did not see it"
        ),
        Some(_) => format!(
            "an overwritten value came back: of two writes, one was in effect by line {older_end} \
             and at some time after line {older_start}, the other by line {newer_end} and at some \
             time after line {newer_start}, so neither can be the earlier"
        ),
    };
    let steps = [older, newer].map(|span| [span.head, span.first_end.1, span.last_start.1]);
    (reason, steps.into_iter().flatten().flatten().collect())
}
