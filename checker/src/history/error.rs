//! Why a sequence of events is not a history.

use super::{Line, Name};

/// A malformed history: where, what is wrong, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct HistoryError {
    /// The first line that cannot be accepted.
    pub line: Line,
    /// What is wrong with it.
    pub problem: Problem,
}

/// What can be wrong with a line. Any text from the file is already escaped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    /// The bytes are not text in an encoding that can be recognized.
    #[error("this is not UTF-8 or UTF-16 text; save the history as UTF-8")]
    Encoding,
    /// The line is not one JSON object.
    #[error("{reason}; a history is JSON Lines, so put one whole JSON object on each line")]
    Syntax {
        /// What was found instead.
        reason: String,
    },
    /// A field is absent or holds the wrong thing.
    #[error("\"{field}\" is {found}; make it {expected}")]
    BadField {
        /// The field's name.
        field: &'static str,
        /// What it holds.
        found: String,
        /// What it may hold.
        expected: &'static str,
    },
    /// Some operations name a key and others do not.
    #[error(
        "of this operation and the one on line {other}, only one has a \"key\"; \
         give every operation a key, or none"
    )]
    MixedKeys {
        /// An operation of the other sort.
        other: Line,
    },
    /// A completion has no invocation.
    #[error(
        "process {process} completes an operation but has none open; \
         put its \"invoke\" line before this one, or remove this line if it is a repeat"
    )]
    NotInvoked {
        /// The process that completes.
        process: Name,
    },
    /// A process starts an operation in the middle of another.
    #[error(
        "process {process} invokes an operation while the one from line {open} is still open; \
         end that one with \"ok\", \"fail\" or \"info\", or use another process"
    )]
    AlreadyOpen {
        /// The process that invokes.
        process: Name,
        /// Where its open operation was invoked.
        open: Line,
    },
    /// A completion describes another operation than the open one.
    #[error(
        "this completes `{completed}`, but its process invoked `{invoked}` on line {open}; \
         give both lines the same \"f\", \"key\" and written value"
    )]
    Mismatch {
        /// What the completion says.
        completed: String,
        /// What the invocation says.
        invoked: String,
        /// Where the invocation is.
        open: Line,
    },
    /// A successful read does not say what it returned.
    #[error("a read is \"ok\" but has no value; record the value that it returned")]
    ReadWithoutValue,
}
