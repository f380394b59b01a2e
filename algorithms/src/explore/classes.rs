//! Deciding whether a register is safe, regular or atomic.

use std::fmt;
use std::time::Duration;

use dsm_checker::{Action, History, Model, Recorder, Verdict, check};

use super::{Operation, Run, Simulated, System};
use crate::register::{Register, Spec};
use crate::{Error, Layout, ProcessId, Result};

/// An operation on a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A read, and what it returned.
    Read(u64),
    /// A write, and what it stored.
    Write(u64),
}

impl<'a> System<'a, Access> {
    /// Processes that share one register of the values 0 to `max`, each through a view from `build`.
    ///
    /// `scripts` has a word for each process: a digit writes itself, and `r` reads. The register has
    /// a single writer if only the first word writes, and a single reader if only the second reads.
    ///
    /// ```
    /// use dsm_algorithms::explore::{Class, Semantics, System};
    /// use dsm_algorithms::register::{Base, RegularBit};
    ///
    /// let system = System::scripted(&["11", "rr"], 1, |spec, layout| {
    ///     RegularBit::new(spec, |bit| Base::new(bit, layout))
    /// });
    /// let system = system.registers(Semantics::Safe);
    /// let runs = system.explore()?.runs().collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(Class::of(runs, 1)?, Class::Regular);
    /// # Ok::<(), dsm_algorithms::Error>(())
    /// ```
    pub fn scripted<R: Register + 'a>(
        scripts: &'a [&str],
        max: u64,
        build: fn(Spec, &mut Layout<Simulated>) -> Result<R>,
    ) -> Self {
        let only = |process, does: fn(char) -> bool| {
            scripts.iter().enumerate().all(|(id, script)| id == process || !script.contains(does))
        };
        let single_writer = only(0, |letter| letter != 'r');
        let single_reader = scripts.len() > 1 && only(1, |letter| letter == 'r');
        Self::new(scripts.len(), move |mut layout, recorder| async move {
            let mut spec = Spec::new(layout.process(), max);
            if single_writer {
                spec = spec.written_by(ProcessId::new(0))?;
            }
            if single_reader {
                spec = spec.read_by(ProcessId::new(1))?;
            }
            let mut register = build(spec, &mut layout)?;
            for letter in scripts[layout.process().id().index()].chars() {
                recorder.record(perform(&mut register, letter)).await?;
            }
            Ok(())
        })
    }
}

async fn perform(register: &mut impl Register, letter: char) -> Result<Access> {
    match letter.to_digit(10).map(u64::from) {
        Some(value) => register.write(value).await.map(|()| Access::Write(value)),
        None if letter == 'r' => register.read().await.map(Access::Read),
        None => Err(Error::Unexplorable { reason: "a script may hold only digits and `r`" }),
    }
}

/// How strong a register is, the weakest first. The [`register`](crate::register) module defines them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Even a read that overlaps no write can be wrong.
    NotEvenSafe,
    /// A read that overlaps a write returns any value in range.
    Safe,
    /// It returns the old value or the new.
    Regular,
    /// And no later read returns an older one.
    Atomic,
}

impl Class {
    /// The strongest class that allows every one of these runs of a register of the values 0 to
    /// `max`. Safety is defined for a single writer only.
    pub fn of(runs: impl IntoIterator<Item = Run<Access>>, max: u64) -> Result<Self> {
        runs.into_iter().try_fold(Self::Atomic, |class, run| Ok(class.min(class_of(&run, max)?)))
    }
}

impl fmt::Display for Class {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::NotEvenSafe => "not even safe",
            Self::Safe => "safe",
            Self::Regular => "regular",
            Self::Atomic => "atomic",
        })
    }
}

const UNCHECKABLE: Error = Error::Unexplorable { reason: "a run's history cannot be checked" };

fn class_of(run: &Run<Access>, max: u64) -> Result<Class> {
    let history = history(run)?;
    let allows = |model| match check(&history, model, Duration::MAX) {
        Ok(Verdict::Unknown) | Err(_) => Err(UNCHECKABLE),
        Ok(verdict) => Ok(verdict == Verdict::Valid),
    };
    Ok(if allows(Model::Linearizable)? {
        Class::Atomic
    } else if allows(Model::Regular)? {
        Class::Regular
    } else if is_safe(run, max) {
        Class::Safe
    } else {
        Class::NotEvenSafe
    })
}

fn is_safe(run: &Run<Access>, max: u64) -> bool {
    let writes = || run.operations.iter().filter(|op| matches!(op.event, Access::Write(_)));
    let allows = |read: &Operation<Access>, value| {
        if writes().any(|write| !write.precedes(read) && !read.precedes(write)) {
            return value <= max;
        }
        let last = writes().rfind(|write| write.precedes(read));
        last.map_or(Access::Write(0), |write| write.event) == Access::Write(value)
    };
    run.operations.iter().all(|operation| match operation.event {
        Access::Read(value) => allows(operation, value),
        Access::Write(_) => true,
    })
}

fn history(run: &Run<Access>) -> Result<History> {
    let ends = |(index, op): (usize, &Operation<_>)| [(op.start, index), (op.end, index)];
    let mut moments: Vec<_> = run.operations.iter().enumerate().flat_map(ends).collect();
    moments.sort_unstable();

    let recorder = Recorder::new();
    let mut open: Vec<_> = run.operations.iter().map(|_| None).collect();
    for (_, index) in moments {
        let Operation { process, event, .. } = run.operations[index];
        let invoke = |action| Some(recorder.invoke(process.index(), "x", action));
        match (open[index].take(), event) {
            (None, Access::Read(_)) => open[index] = invoke(Action::read()),
            (None, Access::Write(value)) => open[index] = invoke(Action::write(value)),
            (Some(pending), Access::Read(value)) => pending.ok_read(value),
            (Some(pending), Access::Write(_)) => pending.ok(),
        }
    }
    recorder.history().map_err(|_| UNCHECKABLE)
}
