//! The entry point: refuses what a model cannot judge, then runs that model's checker.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::budget::{Budget, Exhausted};
use crate::history::{Action, History, Line, Name, Operation, Outcome, Value};
use crate::verdict::{Verdict, Violation};
use crate::{Model, linearizable, regular, sequential, weak};

/// A well-formed history that the chosen model cannot judge.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CheckError {
    /// The model has only reads and writes.
    #[error(
        "line {line}: the {model} model has no compare-and-swap; \
         check this history as linearizable or sequential"
    )]
    UnsupportedCas {
        /// Where the compare-and-swap is invoked.
        line: Line,
        /// The model that was asked for.
        model: Model,
    },
    /// The model's check must know which write each read saw.
    #[error(
        "line {line}: key {key} was already given the value {value} on line {first}; the {model} \
         check tells writes apart by their values, so write each value once per key"
    )]
    RepeatedValue {
        /// Where the second write is invoked.
        line: Line,
        /// Where the first is.
        first: Line,
        /// The key that both write.
        key: Name,
        /// The value that both write.
        value: Value,
        /// The model that was asked for.
        model: Model,
    },
    /// A read of 0 could have seen either this write or the initial value.
    #[error(
        "line {line}: key {key} starts at 0 and is given 0 again; the {model} check tells writes \
         apart by their values, so write only other values"
    )]
    RepeatedInitialValue {
        /// Where the write is invoked.
        line: Line,
        /// The key that it writes.
        key: Name,
        /// The model that was asked for.
        model: Model,
    },
}

/// Decides whether `model` allows `history`, or gives [`Verdict::Unknown`] after about `limit`.
pub fn check(history: &History, model: Model, limit: Duration) -> Result<Verdict, CheckError> {
    let budget = Budget::new(limit);
    match model {
        Model::Linearizable | Model::Sequential => {}
        Model::Regular => refuse_cas(history, model)?,
        Model::Causal | Model::CausalMemory | Model::Pram | Model::Slow => {
            refuse_cas(history, model)?;
            refuse_repeats(history, model)?;
        }
    }
    Ok(match find_violation(history, model, &budget) {
        Ok(None) => Verdict::Valid,
        Ok(Some(violation)) => Verdict::Invalid(violation),
        Err(Exhausted) => Verdict::Unknown,
    })
}

fn find_violation(
    history: &History,
    model: Model,
    budget: &Budget,
) -> Result<Option<Violation>, Exhausted> {
    budget.tick()?;
    if let Some(violation) = unwritten_value(history) {
        return Ok(Some(violation));
    }
    match model {
        Model::Linearizable => linearizable::find_violation(history, budget),
        Model::Regular => regular::find_violation(history, budget),
        Model::Sequential => sequential::find_violation(history, budget),
        Model::Causal => weak::find_violation(history, weak::CAUSAL, budget),
        Model::CausalMemory => weak::find_violation(history, weak::CAUSAL_MEMORY, budget),
        Model::Pram => weak::find_violation(history, weak::PRAM, budget),
        Model::Slow => weak::find_violation(history, weak::SLOW, budget),
    }
}

/// The operations that happened or may have.
fn possible(history: &History) -> impl Iterator<Item = &Operation> {
    history.operations().iter().filter(|operation| !matches!(operation.outcome, Outcome::Fail(_)))
}

fn refuse_cas(history: &History, model: Model) -> Result<(), CheckError> {
    match possible(history).find(|operation| matches!(operation.action, Action::Cas { .. })) {
        Some(cas) => Err(CheckError::UnsupportedCas { line: cas.invoked, model }),
        None => Ok(()),
    }
}

fn refuse_repeats(history: &History, model: Model) -> Result<(), CheckError> {
    let mut written = HashMap::new();
    for operation in possible(history) {
        let Some(value) = operation.action.written() else { continue };
        let (line, key) = (operation.invoked, history.key(operation).clone());
        if let Some(first) = written.insert((operation.key, value), line) {
            return Err(CheckError::RepeatedValue { line, first, key, value, model });
        }
        if value == Value::INITIAL {
            return Err(CheckError::RepeatedInitialValue { line, key, model });
        }
    }
    Ok(())
}

/// Finds what no model allows: an operation that saw a value which nothing stored.
fn unwritten_value(history: &History) -> Option<Violation> {
    let written: HashSet<_> = possible(history)
        .filter_map(|operation| Some((operation.key, operation.action.written()?)))
        .collect();
    let (reader, key, value) = history.ids().find_map(|id| {
        let Operation { key, action, outcome, .. } = *history.operation(id);
        let value = action.observed().filter(|_| matches!(outcome, Outcome::Ok(_)))?;
        (value != Value::INITIAL && !written.contains(&(key, value))).then_some((id, key, value))
    })?;
    let failed_write = history.ids().find(|&id| {
        let operation = history.operation(id);
        operation.key == key && operation.action.written() == Some(value)
    });
    let key = history.key(history.operation(reader));
    let reason = match failed_write {
        Some(_) => format!("key {key} held {value}, but every write of that value failed"),
        None => format!("key {key} held {value}, which nothing wrote"),
    };
    Some(Violation::in_history(history, reason, failed_write.into_iter().chain([reader])))
}
