//! Regular registers.
//!
//! A read may return the value of a write `w` if `w` began before the read ended, and no other
//! write lies wholly between the end of `w` and the start of the read. The initial value counts as
//! a write that ended before everything. A write of unknown outcome never ends, so it overwrites
//! nothing for certain and stays readable for good.
//!
//! With one writer this is the usual rule: the last completed write, or one that overlaps the read.
//! With several it is the weakest generalization. Each read is judged alone, so reads need not
//! agree on the order of two writes that overlapped each other.
//!
//! Of the writes of the value that began in time, the one that ends last is the read's best
//! candidate. Of the writes that ended before the read, the one that began last is the likeliest
//! to have overwritten it. Both are running maxima, so a read costs two binary searches.

use crate::budget::{Budget, Exhausted};
use crate::history::{History, Line};
use crate::trace::{START, Step, Trace};
use crate::verdict::Violation;

pub(crate) fn find_violation(
    history: &History,
    budget: &Budget,
) -> Result<Option<Violation>, Exhausted> {
    for trace in Trace::per_key(history) {
        let writes = trace.steps.iter().filter(|step| step.writes.is_some());
        let overwriters = Leaders::new(writes, |step| step.returned, |step| step.invoked);
        let candidates: Vec<_> = (trace.writers().into_iter())
            .map(|writers| writers.into_iter().map(|index| &trace.steps[index]))
            .map(|writers| Leaders::new(writers, |step| step.invoked, |step| step.returned))
            .collect();

        for read in &trace.steps {
            budget.tick()?;
            let Some(value) = read.reads else { continue };
            let source = candidates[value].before(read.returned);
            let (reason, others) = if source.is_none() && value != trace.initial[read.key] {
                let first_write = trace.steps.iter().find(|step| step.writes == Some(value));
                ("a read ended before any write of its value began", [first_write, None])
            } else {
                let stored = source.map_or(START, |write| write.returned);
                let overwriter = overwriters.before(read.invoked);
                if overwriter.is_none_or(|write| write.invoked < stored) {
                    continue;
                }
                (
                    "a read returned a value that was overwritten before it began",
                    [source, overwriter],
                )
            };
            let operations = others.into_iter().flatten().chain([read]).map(|step| step.id);
            return Ok(Some(Violation::in_history(history, reason, operations)));
        }
    }
    Ok(None)
}

/// For each point in time, the step with the highest score among those that entered before it.
struct Leaders<'a>(Vec<(Line, &'a Step)>);

impl<'a> Leaders<'a> {
    fn new(
        steps: impl Iterator<Item = &'a Step>,
        entry: fn(&Step) -> Line,
        score: fn(&Step) -> Line,
    ) -> Self {
        let mut leaders: Vec<_> = steps.map(|step| (entry(step), step)).collect();
        leaders.sort_by_key(|&(entered, _)| entered);
        leaders.dedup_by(|(_, next), (_, leader)| score(next) <= score(leader));
        Self(leaders)
    }

    fn before(&self, time: Line) -> Option<&'a Step> {
        let entered = self.0.partition_point(|&(entered, _)| entered < time);
        self.0[..entered].last().map(|&(_, step)| step)
    }
}
