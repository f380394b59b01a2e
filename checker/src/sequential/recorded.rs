//! Confirms sequential consistency in linear time, given the order that the memory says it used.

use std::collections::HashMap;

use crate::history::{History, Line, OperationId, Outcome, Value};

/// Why an order does not explain a history. Another order still might.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OrderError {
    /// The order names an operation that the history lacks.
    #[error("the order names operation {}, which is not in the history", .0.0)]
    NoSuchOperation(OperationId),
    /// The order has an operation twice.
    #[error("the order has the operation on line {0} twice")]
    Repeated(Line),
    /// The order has an operation that failed.
    #[error("the order has the operation on line {0}, which failed")]
    Failed(Line),
    /// The order lacks an operation that succeeded.
    #[error("the order lacks the operation on line {0}, which succeeded")]
    Missing(Line),
    /// The order reverses two operations of one process.
    #[error("the order puts line {second} before line {first}, which the same process did earlier")]
    AgainstProgramOrder {
        /// The operation that the process completed first.
        first: Line,
        /// The one that it invoked afterwards.
        second: Line,
    },
    /// An operation saw another value than the order gives it.
    #[error("the operation on line {line} saw {seen}, but in this order its key holds {held}")]
    WrongValue {
        /// Where the operation is invoked.
        line: Line,
        /// The value that it read or swapped out.
        seen: Value,
        /// The value of the last write before it in the order.
        held: Value,
    },
}

/// Checks that running the operations in `order` on a plain memory gives the history's results,
/// and keeps each process's own order.
///
/// The order has every `ok` operation once. It also has those of unknown outcome that took effect,
/// anywhere after what their process completed before them.
pub fn verify_order(history: &History, order: &[OperationId]) -> Result<(), OrderError> {
    let mut is_placed = vec![false; history.operations().len()];
    let (mut memory, mut furthest) = (HashMap::new(), HashMap::new());
    for &id in order {
        let operation = history.operations().get(id.0).ok_or(OrderError::NoSuchOperation(id))?;
        let line = operation.invoked;
        if std::mem::replace(&mut is_placed[id.0], true) {
            return Err(OrderError::Repeated(line));
        }
        let furthest = furthest.entry(operation.process).or_insert(line);
        match operation.outcome {
            Outcome::Fail(_) => return Err(OrderError::Failed(line)),
            Outcome::Ok(_) if *furthest > line => {
                return Err(OrderError::AgainstProgramOrder { first: line, second: *furthest });
            }
            _ => *furthest = line.max(*furthest),
        }
        let held = memory.entry(operation.key).or_insert(Value::INITIAL);
        if let Some(seen) = operation.action.observed().filter(|seen| seen != held) {
            return Err(OrderError::WrongValue { line, seen, held: *held });
        }
        *held = operation.action.written().unwrap_or(*held);
    }
    let missing = (history.operations().iter().zip(is_placed))
        .find(|(operation, is_placed)| matches!(operation.outcome, Outcome::Ok(_)) && !is_placed);
    missing.map_or(Ok(()), |(operation, _)| Err(OrderError::Missing(operation.invoked)))
}
