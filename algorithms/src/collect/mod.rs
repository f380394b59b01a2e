//! Store and collect: each process publishes a value, and any process gathers them all.
//!
//! A collect is *valid* if, for each process, it returns the value of a store that began before the
//! collect ended and was not replaced before the collect began. It may return nothing for a process
//! only if none of that process's stores ended before the collect began. This is weaker than a
//! [snapshot](crate::snapshot): the values need never have stood side by side.
//!
//! An *adaptive* collect's cost depends on k, the number of processes that have stored, and not on
//! n. All of these are wait-free, and need only atomic reads and writes.
//!
//! | Algorithm | First store | Later stores | Collect | Registers |
//! |---|---|---|---|---|
//! | [`SimpleCollect`] | 1 | 1 | n | n |
//! | [`AdaptiveCollect::tree`] | O(k) | 1 | O(k) | O(2ⁿ) |
//! | [`AdaptiveCollect::randomized_tree`] | O(log k) expected | 1 | O(k) expected | polynomial in n |
//! | [`AdaptiveCollect::matrix`] | O(k) | 1 | O(k²) | O(n²) |

mod adaptive;
mod network;
mod simple;
mod splitter;

pub use adaptive::AdaptiveCollect;
pub use simple::SimpleCollect;
pub use splitter::{Direction, Splitter};

use crate::Result;

/// One process's view of a store-and-collect object.
pub trait Collect: Send + Sync {
    /// Makes `value`, which must be below `u64::MAX`, this process's latest.
    fn store(&mut self, value: u64) -> impl Future<Output = Result<()>> + Send;

    /// The latest value of each process, in order of id; `None` for one that has not stored.
    fn collect(&self) -> impl Future<Output = Result<Vec<Option<u64>>>> + Send;
}
