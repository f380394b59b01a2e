//! The consistency models, the engine behind each, and what each can offer.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The consistency model of a region, fixed when the region is created.
///
/// Its name, such as `lazy-release`, is what `Display` writes, `FromStr` reads, and serde uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Model {
    /// Every operation takes effect at one instant within its call.
    #[default]
    Linearizable,
    /// All operations fall in one order, which keeps each process's own.
    Sequential,
    /// Writes are buffered. `sync` publishes them, and brings in everyone else's.
    Weak,
    /// Writes before a release are seen after any later acquire or barrier. Changes are pushed.
    Release,
    /// As [`Model::Release`], but changed pages are fetched only when they are touched.
    LazyRelease,
    /// A lock guards the bytes bound to it, and its grant carries those that changed.
    Entry,
    /// Linearizable registers with no leader, and so no election when a node fails.
    Abd,
    /// Regular registers for one writer. A read always takes one round trip.
    AbdRegular,
    /// Causes are seen before their effects, and replicas converge.
    Causal,
    /// Causes are seen before their effects, and racing writes apply as they arrive.
    CausalMemory,
    /// Each process's writes are seen in its order.
    Pram,
    /// Each process's writes to one location are seen in its order.
    Slow,
}

const NAMES: [(Model, &str); 12] = [
    (Model::Linearizable, "linearizable"),
    (Model::Sequential, "sequential"),
    (Model::Weak, "weak"),
    (Model::Release, "release"),
    (Model::LazyRelease, "lazy-release"),
    (Model::Entry, "entry"),
    (Model::Abd, "abd"),
    (Model::AbdRegular, "abd-regular"),
    (Model::Causal, "causal"),
    (Model::CausalMemory, "causal-memory"),
    (Model::Pram, "pram"),
    (Model::Slow, "slow"),
];

/// Every model, the strongest of each family first.
pub const MODELS: [Model; NAMES.len()] = {
    let mut models = [Model::Linearizable; NAMES.len()];
    let mut at = 0;
    while at < NAMES.len() {
        models[at] = NAMES[at].0;
        at += 1;
    }
    models
};

fn names_where(wanted: impl Fn(Model) -> bool) -> String {
    let names: Vec<&str> =
        NAMES.iter().filter(|(model, _)| wanted(*model)).map(|(_, name)| *name).collect();
    names.join(", ")
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&names_where(|model| model == *self))
    }
}

/// The text names no [`Model`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no model {text:?}; choose one of {}", names_where(|_| true))]
pub struct ParseModelError {
    text: String,
}

impl FromStr for Model {
    type Err = ParseModelError;

    fn from_str(text: &str) -> Result<Self, ParseModelError> {
        let wanted = text.trim().replace('_', "-");
        let found = NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(&wanted));
        found.map(|(model, _)| *model).ok_or_else(|| ParseModelError { text: text.to_owned() })
    }
}

/// The protocol that replicates a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    /// Total-order broadcast through Raft.
    Log,
    /// ABD quorum registers.
    Quorum,
    /// Causal or FIFO broadcast.
    Gossip,
}

impl Engine {
    /// The engine behind a model.
    #[inline]
    pub fn of(model: Model) -> Self {
        use Model::*;
        match model {
            Linearizable | Sequential | Weak | Release | LazyRelease | Entry => Self::Log,
            Abd | AbdRegular => Self::Quorum,
            Causal | CausalMemory | Pram | Slow => Self::Gossip,
        }
    }
}

/// Something that only some models offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Feature {
    /// Read-modify-write operations.
    Atomics,
    /// Sleeping until a word changes.
    Waiting,
    /// Locks.
    Locks,
    /// Barriers.
    Barriers,
    /// Binding bytes to a lock.
    Bindings,
    /// `sync`.
    Sync,
    /// Writes that go straight to the log.
    LoggedWrites,
    /// Writes that wait in a buffer until the process synchronizes.
    BufferedWrites,
    /// Writes that return once they are queued.
    Pipelining,
    /// A page cache.
    Caching,
    /// A cell size and a quorum system.
    Registers,
    /// Zeroing a range and freeing its pages.
    Discards,
    /// Conditional writes to several ranges at once.
    Transactions,
    /// Copies that are slices of a program's memory.
    Views,
}

impl Feature {
    /// Whether the model has this feature.
    #[inline]
    pub fn offered_by(self, model: Model) -> bool {
        let engine = Engine::of(model);
        match self {
            Self::Locks | Self::Barriers | Self::Discards => engine == Engine::Log,
            Self::Atomics | Self::Waiting | Self::Sync => {
                engine == Engine::Log && model != Model::Entry
            }
            Self::Bindings => model == Model::Entry,
            Self::LoggedWrites | Self::Transactions => {
                matches!(model, Model::Linearizable | Model::Sequential)
            }
            Self::BufferedWrites | Self::Views => {
                matches!(model, Model::Weak | Model::Release | Model::LazyRelease)
            }
            Self::Pipelining => model == Model::Sequential || engine == Engine::Gossip,
            Self::Caching => engine != Engine::Quorum && model != Model::Entry,
            Self::Registers => engine == Engine::Quorum,
        }
    }

    /// The names of the models that have this feature.
    pub fn models(self) -> String {
        names_where(|model| self.offered_by(model))
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Atomics => "atomic operations",
            Self::Waiting => "waiting on a word",
            Self::Locks => "locks",
            Self::Barriers => "barriers",
            Self::Bindings => "bytes bound to locks",
            Self::Sync => "sync",
            Self::LoggedWrites => "unbuffered writes through the log",
            Self::BufferedWrites => "buffered writes",
            Self::Pipelining => "pipelined writes",
            Self::Caching => "page cache",
            Self::Registers => "cell size or quorum system",
            Self::Discards => "discards",
            Self::Transactions => "transactions",
            Self::Views => "views",
        })
    }
}
