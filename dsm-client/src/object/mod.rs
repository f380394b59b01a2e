//! Maps and queues: regions that hold values of the program's own types.
//!
//! These modules are the typed interface. `engine::log` makes the requests, and `cache` holds hot keys.

mod builder;
mod follow;
#[cfg(feature = "json")]
mod json;
mod locks;
mod map;
mod map_handle;
mod map_transaction;
mod map_write;
mod queue;
mod scan;
mod watch;

pub use builder::{MapBuilder, QueueBuilder};
pub use follow::Followed;
pub use map::Map;
pub use map_handle::Entry;
pub use map_transaction::MapTransaction;
pub use map_write::MapWrite;
pub use queue::{Delivery, Queue};
pub use scan::Scan;
pub use watch::{Change, Watch, WatchEvent};
