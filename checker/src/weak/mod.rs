//! The models in which each process has its own view: causal, causal memory, PRAM and slow.
//!
//! Each value is written once, so every read names its write, and no search is needed. All four
//! checks rest on one rule. If a process reads from write `w`, then every other write to that key
//! that it had seen by then was overwritten, and so comes before `w`. A history is valid exactly
//! when applying the rule gives no cycle, and puts nothing before an initial value.
//!
//! The models differ only in what a process has seen, and in who must agree on the order:
//!
//! | Model | Seeing a write means having seen | Agreement |
//! |---|---|---|
//! | slow | its writer's earlier writes to that key | each process with itself |
//! | PRAM | all its writer's earlier writes | each process with itself |
//! | causal memory | those, and all that its writer had seen | each process with itself |
//! | causal | those, and all that its writer had seen | all processes |
//!
//! A process that applies writes one at a time, as in the first three, has also seen whatever the
//! rule places before a write that it saw. Under `causal` it has not: a write may arrive after one
//! that beats it, and lose on arrival.
//!
//! The cost is about processes times operations. In the first three models each process can at
//! worst take its reads times all operations.

mod view;

use std::collections::BTreeMap;

use crate::budget::{Budget, Exhausted};
use crate::history::{History, OperationId};
use crate::shrink::shrink_program;
use crate::trace::Trace;
use crate::verdict::Violation;
use view::Views;

/// Where a model stands in the table above.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    /// Program order holds between different keys.
    across_keys: bool,
    /// What a writer had read comes before what it writes, for everyone.
    transitive: bool,
    /// All processes share one order of the writes.
    convergent: bool,
}

pub(crate) const SLOW: Rules = Rules { across_keys: false, transitive: false, convergent: false };
pub(crate) const PRAM: Rules = Rules { across_keys: true, ..SLOW };
pub(crate) const CAUSAL_MEMORY: Rules = Rules { transitive: true, ..PRAM };
pub(crate) const CAUSAL: Rules = Rules { convergent: true, ..CAUSAL_MEMORY };

enum Flaw {
    /// This read returns the initial value after its process saw a write to the key.
    Forgotten(OperationId),
    /// No order of the writes explains the reads of this read's process.
    NoView(OperationId),
    /// No order of the writes suits all the processes.
    NoAgreement,
}

pub(crate) fn find_violation(
    history: &History,
    rules: Rules,
    budget: &Budget,
) -> Result<Option<Violation>, Exhausted> {
    let trace = Trace::new(history, history.ids());
    let Some(flaw) = find_flaw(&trace, rules, budget)? else { return Ok(None) };
    let core = shrink_program(&trace, budget, |trace, budget| {
        Ok(find_flaw(trace, rules, budget)?.is_some())
    });
    // Shrinking may have settled on another flaw than the one that was found first.
    let (trace, flaw) = match find_flaw(&core, rules, budget) {
        Ok(Some(core_flaw)) => (core, core_flaw),
        _ => (trace, flaw),
    };

    let order = match rules {
        Rules { transitive: true, .. } => "causal order",
        Rules { across_keys: true, .. } => "each process's own order",
        _ => "each process's own order on the key",
    };
    let process = |read| history.process(history.operation(read));
    let reason = match flaw {
        Flaw::Forgotten(read) => format!(
            "process {} reads an initial value on line {}, but by {order} it had already seen a \
             write to that key",
            process(read),
            history.operation(read).invoked,
        ),
        Flaw::NoView(read) => format!(
            "no order of these writes both keeps {order} and explains what process {} reads",
            process(read)
        ),
        Flaw::NoAgreement => {
            format!("no single order of these writes both keeps {order} and explains every read")
        }
    };
    Ok(Some(Violation::in_history(history, reason, trace.steps.iter().map(|step| step.id))))
}

fn find_flaw(trace: &Trace, rules: Rules, budget: &Budget) -> Result<Option<Flaw>, Exhausted> {
    let mut reads_by_process = BTreeMap::<_, Vec<_>>::new();
    for (index, step) in trace.steps.iter().enumerate().filter(|(_, step)| step.reads.is_some()) {
        reads_by_process.entry(step.process).or_default().push(index);
    }

    let mut views = Views::new(trace, rules);
    for (&process, reads) in &reads_by_process {
        if let Some(read) = views.observe(process, reads, budget)? {
            return Ok(Some(Flaw::Forgotten(trace.steps[read].id)));
        }
        if !rules.convergent {
            if views.has_cycle_before(reads.iter().copied()) {
                return Ok(Some(Flaw::NoView(trace.steps[reads[0]].id)));
            }
            views.forget_overwrites();
        }
    }
    let disagree = rules.convergent && views.has_cycle_before(0..trace.steps.len());
    Ok(disagree.then_some(Flaw::NoAgreement))
}
