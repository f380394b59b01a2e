//! The vocabulary of a history: names, values, actions and events.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;

/// The name of a process, a key or a lock: an integer or a string. `7` and `"7"` are one name.
///
/// A string is displayed quoted, escaped and cut short, so a file cannot garble a terminal.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct Name(Spelling);

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(untagged)]
enum Spelling {
    Integer(Value),
    Text(Arc<str>),
}

impl From<&str> for Name {
    fn from(text: &str) -> Self {
        match Value::parse(text) {
            Some(value) if value.to_string() == text => Self(Spelling::Integer(value)),
            _ => Self(Spelling::Text(text.into())),
        }
    }
}

impl From<String> for Name {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl From<Value> for Name {
    fn from(value: Value) -> Self {
        Self(Spelling::Integer(value))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Spelling::Integer(value) => value.fmt(f),
            Spelling::Text(text) => write!(f, "{:?}", abridge(text)),
        }
    }
}

/// Cuts a user's text to a length that fits in a message.
pub(crate) fn abridge(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// What a key holds: any `u64` or `i64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct Value(i128);

impl Value {
    /// What every key holds before its first write.
    pub const INITIAL: Self = Self(0);

    pub(super) fn parse(text: &str) -> Option<Self> {
        text.parse::<u64>().map(Self::from).or_else(|_| text.parse::<i64>().map(Self::from)).ok()
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

macro_rules! from_integers {
    ($($integer:ty),*) => {$(
        impl From<$integer> for Value {
            fn from(integer: $integer) -> Self {
                Self(integer as i128)
            }
        }

        impl From<$integer> for Name {
            fn from(integer: $integer) -> Self {
                Value::from(integer).into()
            }
        }
    )*};
}

from_integers!(i32, i64, u32, u64, usize);

/// What an operation does to its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Reads the key. The value is known only once the read is `ok`.
    Read(Option<Value>),
    /// Sets the key.
    Write(Value),
    /// Compare-and-swap. It is `ok` only if it swapped.
    Cas {
        /// The value that the key must hold.
        from: Value,
        /// The value that replaces it.
        to: Value,
    },
}

impl Action {
    /// A read that has not returned yet.
    pub fn read() -> Self {
        Self::Read(None)
    }

    /// A write of `value`.
    pub fn write(value: impl Into<Value>) -> Self {
        Self::Write(value.into())
    }

    /// A compare-and-swap.
    pub fn cas(from: impl Into<Value>, to: impl Into<Value>) -> Self {
        Self::Cas { from: from.into(), to: to.into() }
    }

    /// The value that the key held just before this action took effect, if the action tells.
    pub fn observed(self) -> Option<Value> {
        match self {
            Self::Read(value) => value,
            Self::Write(_) => None,
            Self::Cas { from, .. } => Some(from),
        }
    }

    /// The value that this action stores.
    pub fn written(self) -> Option<Value> {
        match self {
            Self::Read(_) => None,
            Self::Write(value) | Self::Cas { to: value, .. } => Some(value),
        }
    }

    /// The action as its caller asked for it, without a result.
    pub(super) fn request(self) -> Self {
        match self {
            Self::Read(_) => Self::read(),
            update => update,
        }
    }

    pub(crate) fn describe(self, key: &Name) -> String {
        match self {
            Self::Read(None) => format!("read {key}"),
            Self::Read(Some(value)) => format!("read {key} -> {value}"),
            Self::Write(value) => format!("write {key} = {value}"),
            Self::Cas { from, to } => format!("cas {key} from {from} to {to}"),
        }
    }
}

/// Whether an event starts an operation, or how it ends one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum EventKind {
    /// The operation starts.
    Invoke,
    /// It happened.
    Ok,
    /// It did not happen, and never will.
    Fail,
    /// Its caller gave up. It may take effect at any later time, or never.
    Info,
}

/// One line of a history: the start or the end of an operation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// Who called. A process has one operation open at a time.
    pub process: Name,
    /// The start, or the kind of end.
    pub kind: EventKind,
    /// The register that the operation uses.
    pub key: Name,
    /// What it does there.
    pub action: Action,
}
