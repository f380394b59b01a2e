//! The check for the models that promise order only through synchronization: weak, release,
//! lazy release and entry consistency.
//!
//! All four make the same promise to a program without data races: every read returns the last
//! write that happens before it. One operation happens before another if a chain of these leads
//! from it to the other:
//!
//! - program order;
//! - a release, then a later grant of that lock, unless both holders are shared;
//! - an arrival at a barrier, then any departure from that generation of it;
//! - a sync, then a later sync.
//!
//! The check has four stages. [`sections`] pairs acquires with releases. [`order`] builds the
//! graph of those edges. [`replay`] walks it with vector clocks and looks for races. [`versions`]
//! compares each read with what it should have seen. The cost is about instructions times
//! processes.

mod order;
mod replay;
mod sections;
mod versions;
mod workload;

use crate::budget::afford;
use crate::history::OperationId;
use crate::verdict::{Verdict, Violation};
use order::Order;
use sections::Sections;
pub use workload::{Instruction, LockMode, ReleaseOutcome, Workload, WorkloadError};

/// Checks that a workload is properly synchronized, and that each of its reads returns the last
/// write that happens before it.
///
/// A release of unknown outcome is taken to have happened or not, whichever fits all the reads.
pub fn check_synchronized(workload: &Workload) -> Result<Verdict, WorkloadError> {
    let mut sections = Sections::of(workload)?;
    if let Some(holders) = sections.same_token() {
        return Ok(invalid(workload, "two conflicting grants of a lock have one token", holders));
    }
    loop {
        let order = Order::of(workload, &sections);
        let clocks = order.hub_edges + sections.process_count;
        if afford::<usize>(clocks.saturating_mul(sections.process_count)).is_err() {
            return Ok(Verdict::Unknown);
        }
        let handoffs = match order.sort() {
            Ok(events) => return replay::judge(workload, &sections, &order, &events),
            Err(handoffs) => handoffs,
        };
        // A release that cannot have come before the next grant must have been refused.
        let is_unknown = |&index: &usize| sections.outcome(index) == Some(ReleaseOutcome::Unknown);
        match handoffs.iter().copied().filter(is_unknown).collect::<Vec<_>>()[..] {
            [] => {
                let reason = "the recorded order of these synchronizations runs in a circle";
                return Ok(invalid(workload, reason, handoffs));
            }
            [release] => sections.refuse(release),
            _ => return Ok(Verdict::Unknown),
        }
    }
}

fn invalid(
    workload: &Workload,
    reason: impl Into<String>,
    instructions: impl IntoIterator<Item = usize>,
) -> Verdict {
    let operations = instructions.into_iter().map(OperationId);
    Verdict::Invalid(Violation::new(reason, operations, |id| workload.describe(id.0)))
}
