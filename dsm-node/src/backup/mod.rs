//! Turning a node's state into a backup.
//!
//! A serving node streams the `items` of state that it has confirmed with its peers. A
//! [`DataDirectory`] gives those of one stopped node, which it recovers from a `read_only` disk.

mod directory;
pub(crate) mod items;
mod read_only;

pub use directory::{DataDirectory, DirectoryError};
