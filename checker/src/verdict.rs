//! What a check concludes.

use std::fmt;

use crate::history::{History, OperationId};

/// The most operations that an explanation prints.
const SHOWN: usize = 24;

/// The answer of a check.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    /// The model allows the history.
    Valid,
    /// The model forbids it.
    Invalid(Violation),
    /// The check ran out of time or memory. The history may be either.
    Unknown,
}

impl fmt::Display for Verdict {
    /// One word: `valid`, `invalid` or `unknown`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Valid => "valid",
            Self::Invalid(_) => "invalid",
            Self::Unknown => "unknown",
        })
    }
}

/// Why a history is invalid. It displays as a sentence, then a line for each operation involved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    reason: String,
    operations: Vec<OperationId>,
    descriptions: Vec<String>,
}

impl Violation {
    pub(crate) fn new(
        reason: impl Into<String>,
        operations: impl IntoIterator<Item = OperationId>,
        describe: impl Fn(OperationId) -> String,
    ) -> Self {
        let mut operations: Vec<_> = operations.into_iter().collect();
        operations.sort_unstable();
        operations.dedup();
        let descriptions = operations.iter().copied().take(SHOWN).map(describe).collect();
        Self { reason: reason.into(), operations, descriptions }
    }

    pub(crate) fn in_history(
        history: &History,
        reason: impl Into<String>,
        operations: impl IntoIterator<Item = OperationId>,
    ) -> Self {
        Self::new(reason, operations, |id| history.describe(id))
    }

    /// The operations that show the violation, in the order of their invocations.
    pub fn operations(&self) -> &[OperationId] {
        &self.operations
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.reason)?;
        for description in &self.descriptions {
            write!(f, "\n  {description}")?;
        }
        match self.operations.len() - self.descriptions.len() {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more"),
        }
    }
}
