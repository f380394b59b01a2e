//! Judging whether a register's history is safe, regular or atomic.

use std::time::Duration;

use dsm_algorithms::explore::{Operation, Run};
use dsm_checker::{Action, History, Model, Recorder, Verdict, check};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Read(u64),
    Write(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    NotEvenSafe,
    Safe,
    Regular,
    Atomic,
}

/// The strongest class that allows every one of these runs of a register of the values 0 to `max`.
pub fn class_of(runs: impl IntoIterator<Item = Run<Event>>, max: u64) -> Class {
    runs.into_iter().map(|run| class_of_run(&run, max)).min().unwrap()
}

fn class_of_run(run: &Run<Event>, max: u64) -> Class {
    let history = history(run);
    let allows = |model| match check(&history, model, Duration::from_secs(600)).unwrap() {
        Verdict::Unknown => panic!("the checker gave up"),
        verdict => verdict == Verdict::Valid,
    };
    if allows(Model::Linearizable) {
        Class::Atomic
    } else if allows(Model::Regular) {
        Class::Regular
    } else if is_safe(run, max) {
        Class::Safe
    } else {
        Class::NotEvenSafe
    }
}

/// For a single writer, whose writes are in order.
fn is_safe(run: &Run<Event>, max: u64) -> bool {
    let writes = || run.operations.iter().filter(|op| matches!(op.event, Event::Write(_)));
    let allows = |read: &Operation<Event>, value| {
        if writes().any(|write| !write.precedes(read) && !read.precedes(write)) {
            return value <= max;
        }
        let last = writes().rfind(|write| write.precedes(read));
        last.map_or(Event::Write(0), |write| write.event) == Event::Write(value)
    };
    run.operations.iter().all(|operation| match operation.event {
        Event::Read(value) => allows(operation, value),
        Event::Write(_) => true,
    })
}

fn history(run: &Run<Event>) -> History {
    let ends = |(index, op): (usize, &Operation<_>)| [(op.start, index), (op.end, index)];
    let mut moments: Vec<_> = run.operations.iter().enumerate().flat_map(ends).collect();
    moments.sort_unstable();

    let recorder = Recorder::new();
    let mut open: Vec<_> = run.operations.iter().map(|_| None).collect();
    for (_, index) in moments {
        let Operation { process, event, .. } = run.operations[index];
        let invoke = |action| Some(recorder.invoke(process.index() as u64, "x", action));
        match (open[index].take(), event) {
            (None, Event::Read(_)) => open[index] = invoke(Action::read()),
            (None, Event::Write(value)) => open[index] = invoke(Action::write(value)),
            (Some(pending), Event::Read(value)) => pending.ok_read(value),
            (Some(pending), Event::Write(_)) => pending.ok(),
        }
    }
    recorder.history().unwrap()
}
