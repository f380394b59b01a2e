//! Litmus tests: tiny programs, each with one outcome that tells models apart.
//!
//! Two variables start at 0, and each is set to 1 once. The *anomaly* is that every process's last
//! read returns 0. Nothing here lists which models allow it: the checker is asked.

mod trial;

use std::time::Duration;

use dsm_checker::{self as checker, Action, Recorder, Verdict};
use dsm_client::Model;
pub use trial::Trial;

use crate::{Node, Result, promise_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Variable {
    X,
    Y,
}

impl Variable {
    fn name(self) -> &'static str {
        match self {
            Self::X => "x",
            Self::Y => "y",
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Step {
    /// Writes 1.
    Set(Variable),
    /// Reads until it gets 1.
    Await(Variable),
    /// Reads once, and in the anomaly gets 0.
    Probe(Variable),
}

#[derive(Clone, Copy, Debug)]
struct Role {
    steps: &'static [Step],
    /// The node that it talks through.
    home: Node,
    /// The only other node that it reaches, which completes its quorums.
    partner: Node,
}

impl Role {
    const fn new(steps: &'static [Step], home: usize, partner: usize) -> Self {
        Self { steps, home: Node(home), partner: Node(partner) }
    }

    /// Nothing of its own follows its write, so the others may see that write while it is under way.
    fn only_writes_once(&self) -> bool {
        matches!(self.steps, [Step::Set(_)])
    }
}

/// Which links between nodes are held.
#[derive(Clone, Copy, Debug)]
enum Held {
    All,
    /// What n1 knows then reaches n3 only when n2 relays it, after n2's own writes.
    FromFirstToThird,
}

/// A program, and the way to provoke its anomaly on three nodes.
#[derive(Clone, Copy, Debug)]
pub struct Litmus {
    /// Its usual name.
    pub name: &'static str,
    /// Its usual abbreviation.
    pub initials: &'static str,
    /// What its anomaly does to an application.
    pub harm: &'static str,
    roles: &'static [Role],
    held: Held,
}

use Step::{Await, Probe, Set};
use Variable::{X, Y};

impl Litmus {
    /// Each process writes one variable and misses the other's write.
    pub const STORE_BUFFERING: Self = Self {
        name: "store buffering",
        initials: "SB",
        harm: "two workers each claim a job, see no rival claim, and both run it",
        roles: &[Role::new(&[Set(X), Probe(Y)], 1, 3), Role::new(&[Set(Y), Probe(X)], 2, 3)],
        held: Held::All,
    };

    /// A process sees another's second write but not its first.
    pub const MESSAGE_PASSING: Self = Self {
        name: "message passing",
        initials: "MP",
        harm: "a reader sees the flag that says ready, but not the data",
        roles: &[Role::new(&[Set(X), Set(Y)], 1, 2), Role::new(&[Await(Y), Probe(X)], 3, 2)],
        held: Held::FromFirstToThird,
    };

    /// A process sees an effect but not its cause, which a third process wrote.
    pub const WRITE_TO_READ_CAUSALITY: Self = Self {
        name: "write-to-read causality",
        initials: "WRC",
        harm: "a reader sees the answer, but not the question",
        roles: &[
            Role::new(&[Set(X)], 1, 2),
            Role::new(&[Await(X), Set(Y)], 2, 1),
            Role::new(&[Await(Y), Probe(X)], 3, 2),
        ],
        held: Held::FromFirstToThird,
    };

    /// Two readers see two unrelated writes in opposite orders.
    pub const INDEPENDENT_READS: Self = Self {
        name: "independent reads of independent writes",
        initials: "IRIW",
        harm: "two observers disagree on which of two bids came first",
        roles: &[
            Role::new(&[Set(X)], 1, 3),
            Role::new(&[Set(Y)], 2, 3),
            Role::new(&[Await(X), Probe(Y)], 1, 3),
            Role::new(&[Await(Y), Probe(X)], 2, 3),
        ],
        held: Held::All,
    };

    /// Every test.
    pub const ALL: [Self; 4] = [
        Self::STORE_BUFFERING,
        Self::MESSAGE_PASSING,
        Self::WRITE_TO_READ_CAUSALITY,
        Self::INDEPENDENT_READS,
    ];

    /// The program with its anomaly, a line for each process.
    pub fn listing(&self) -> impl Iterator<Item = String> {
        let describe = |step: &Step| match step {
            Set(variable) => format!("{} = 1", variable.name()),
            Await(variable) => format!("reads {} as 1", variable.name()),
            Probe(variable) => format!("reads {} as 0", variable.name()),
        };
        self.roles.iter().enumerate().map(move |(process, role)| {
            let steps: Vec<String> = role.steps.iter().map(describe).collect();
            format!("p{process} at {}: {}", role.home, steps.join(", then "))
        })
    }

    /// Whether a model allows the anomaly.
    ///
    /// Two of the checks depend on real time, so the anomaly gets its most lenient timing: a process
    /// that only writes is still at it when the others finish.
    pub fn is_allowed_by(&self, model: Model) -> Result<bool> {
        let (recorder, mut under_way) = (Recorder::new(), Vec::new());
        for (process, role) in self.roles.iter().enumerate() {
            let invoke =
                |variable: Variable, action| recorder.invoke(process, variable.name(), action);
            for &step in role.steps {
                match step {
                    Set(variable) if role.only_writes_once() => {
                        under_way.push(invoke(variable, Action::write(1)));
                    }
                    Set(variable) => invoke(variable, Action::write(1)).ok(),
                    Await(variable) => invoke(variable, Action::read()).ok_read(1),
                    Probe(variable) => invoke(variable, Action::read()).ok_read(0),
                }
            }
        }
        under_way.into_iter().for_each(checker::Pending::ok);
        Ok(judge(&recorder, model)? == Verdict::Valid)
    }
}

/// A model that needs synchronization gets a lock round every access. The program then has no data
/// race, and must be sequentially consistent.
fn judge(recorder: &Recorder, model: Model) -> Result<Verdict> {
    let promise = promise_of(model).unwrap_or(checker::Model::Sequential);
    Ok(checker::check(&recorder.history()?, promise, Duration::MAX)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MODELS;

    #[test]
    fn the_checker_allows_what_the_definitions_do() {
        for model in MODELS {
            let expected: &[&str] = match model {
                Model::AbdRegular => &["WRC", "IRIW"],
                Model::Causal | Model::CausalMemory => &["SB", "IRIW"],
                Model::Pram => &["SB", "WRC", "IRIW"],
                Model::Slow => &["SB", "MP", "WRC", "IRIW"],
                _ => &[],
            };
            let allowed = Litmus::ALL.iter().filter(|test| test.is_allowed_by(model).unwrap());
            assert_eq!(allowed.map(|test| test.initials).collect::<Vec<_>>(), expected, "{model}");
        }
    }
}
