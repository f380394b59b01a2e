//! Mutual exclusion.
//!
//! A process cycles through its *remainder*, the lock's *entry* code, its *critical section* and
//! the lock's *exit* code. Provided that no process stops for good outside its remainder, every lock
//! here gives:
//!
//! - **Mutual exclusion.** At most one process is in its critical section.
//! - **No deadlock.** If some process is in the entry code, some process later gets through it.
//! - **Unobstructed exit.** The exit code never waits.
//!
//! Some also give:
//!
//! - **No lockout.** Every process in the entry code later gets through it.
//! - **Bounded waiting.** Once a process is past the *doorway*, the part of the entry code before
//!   its first wait, others overtake it only a bounded number of times.
//!
//! | Lock | Needs | No lockout | Overtaken at most | Steps in and out, alone |
//! |---|---|---|---|---|
//! | [`TestAndSetLock`] | test-and-set | no | unbounded | 2 |
//! | [`SwapLock`] | swap | no | unbounded | 2 |
//! | [`BoundedWaitingLock`] | test-and-set | yes | n − 1 | n + 4 |
//! | [`Peterson`] | reads and writes | yes | 1 | 5 |
//! | [`Tournament`] | reads and writes | yes | unbounded | 5⌈log₂ n⌉ |
//! | [`Bakery`] | reads and writes | yes | n − 1 | 3n + 1 |
//! | [`FastMutex`] | reads and writes | no | unbounded | 7 |

mod bakery;
mod bounded_waiting;
mod fast;
mod peterson;
mod swap;
mod test_and_set;
mod tournament;

pub use bakery::Bakery;
pub use bounded_waiting::BoundedWaitingLock;
pub use fast::FastMutex;
pub use peterson::Peterson;
pub use swap::SwapLock;
pub use test_and_set::TestAndSetLock;
pub use tournament::Tournament;

use crate::Result;

/// One process's view of a lock.
///
/// The process must call the two methods in turn, starting with `acquire`; any other order forfeits
/// mutual exclusion. A lock keeps all its changing state in registers.
pub trait Lock: Send + Sync {
    /// The entry code: spins until this process holds the lock.
    fn acquire(&self) -> impl Future<Output = Result<()>> + Send;

    /// The exit code: gives the lock up.
    fn release(&self) -> impl Future<Output = Result<()>> + Send;
}
