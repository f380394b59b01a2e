//! Turning a node's state into a backup.
//!
//! A serving node streams the `items` of state that it has confirmed with its peers.
//! [`DataDirectories`] gives those of stopped nodes, whose `replica`s it recovers from `read_only` disks.

mod directory;
pub(crate) mod items;
mod read_only;
mod replica;

pub use directory::{DataDirectories, DirectoryError};
pub use replica::StoppedReplica;
