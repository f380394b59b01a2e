//! What a node says of its release, and why a cluster cannot be upgraded.

use std::fmt;

use dsm_consistency::{Format, Name};
use serde::{Deserialize, Serialize};

use crate::version::FIRST_RELEASE;

/// A node's release and formats.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Versions {
    /// The version of the program.
    pub release: String,
    /// The latest format that the program speaks and reads.
    pub speaks: Format,
    /// The format that its data directory is marked with. No earlier release opens the directory.
    pub directory: Format,
    /// The cluster's format, as far as the node has applied the log.
    pub cluster: Format,
}

impl Versions {
    /// Those of a node that speaks only format 1, and so cannot be asked.
    pub fn of_first_release() -> Self {
        let release = FIRST_RELEASE.to_owned();
        Self { release, speaks: Format::V1, directory: Format::V1, cluster: Format::V1 }
    }
}

/// The members that stand in the way of an upgrade. There is at least one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Obstacles {
    /// The format that was asked for.
    pub format: Format,
    /// The members whose release does not speak it.
    pub old: Vec<Name>,
    /// The members that did not answer.
    pub absent: Vec<Name>,
}

impl fmt::Display for Obstacles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the cluster cannot be upgraded to format {} yet", self.format)?;
        for name in &self.old {
            write!(f, "; node {name} runs an earlier release, so restart it with this one")?;
        }
        for name in &self.absent {
            write!(f, "; node {name} does not answer, so start it or remove it")?;
        }
        Ok(())
    }
}
