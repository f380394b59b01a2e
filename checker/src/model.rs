//! The consistency models that a history can be checked against.

use std::fmt;
use std::str::FromStr;

use crate::history::abridge;

/// A rule about which histories a memory may produce.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Model {
    /// Every operation takes effect at one instant within its call.
    Linearizable,
    /// A read returns a write that it overlaps, or one that was not yet overwritten when it began.
    Regular,
    /// One order of all operations explains every read and keeps each process's own order.
    Sequential,
    /// Causal convergence: causes are seen before effects, and all processes settle racing writes
    /// the same way.
    Causal,
    /// Causes are seen before effects, and each process keeps to its own order of racing writes.
    CausalMemory,
    /// Each process's writes are seen in the order in which it made them.
    Pram,
    /// The same as PRAM, for each key by itself.
    Slow,
}

impl Model {
    /// Every model.
    pub const ALL: [Self; 7] = [
        Self::Linearizable,
        Self::Regular,
        Self::Sequential,
        Self::Causal,
        Self::CausalMemory,
        Self::Pram,
        Self::Slow,
    ];

    /// The name used on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Linearizable => "linearizable",
            Self::Regular => "regular",
            Self::Sequential => "sequential",
            Self::Causal => "causal",
            Self::CausalMemory => "causal-memory",
            Self::Pram => "pram",
            Self::Slow => "slow",
        }
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Model {
    type Err = UnknownModel;

    /// Accepts any letter case, and the names of the quorum regions for the models they promise.
    fn from_str(text: &str) -> Result<Self, UnknownModel> {
        match text.trim().to_ascii_lowercase().replace('_', "-").as_str() {
            "abd" => Ok(Self::Linearizable),
            "abd-regular" => Ok(Self::Regular),
            name => (Self::ALL.into_iter().find(|model| model.name() == name))
                .ok_or_else(|| UnknownModel(abridge(text))),
        }
    }
}

/// A name that belongs to no [`Model`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a history cannot be checked against {0:?}; choose one of {names}",
    names = Model::ALL.map(Model::name).join(", ")
)]
pub struct UnknownModel(String);
