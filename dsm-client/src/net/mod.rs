//! The client's connections: a link to every node, which all the engines share.

pub(crate) mod broadcast;
mod certificates;
mod links;
mod nodes;
mod reply_loss;

use std::time::Duration;

pub(crate) use links::Links;
pub(crate) use nodes::{Link, Node, Nodes};
use tokio::time::Instant;

/// Messages larger than this travel on a stream of their own, where they hold up no small one.
const MAX_MAIN_STREAM_BYTES: u64 = 16 << 10;
/// A call waits to be sent while this much is queued on its stream.
pub(crate) const SEND_QUEUE: usize = 4 << 20;

/// Which of a connection's streams a call takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StreamClass {
    /// The main stream. On a route, its replies are ordered with the cache's updates.
    Main,
    /// The stream for large messages, which has no order with the main one.
    Bulk,
}

impl StreamClass {
    pub(crate) fn for_bytes(bytes: u64) -> Self {
        if bytes > MAX_MAIN_STREAM_BYTES { Self::Bulk } else { Self::Main }
    }
}

/// When a call gives up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline {
    pub(crate) at: Instant,
    /// How long the call was given in all.
    pub(crate) timeout: Duration,
}

impl Deadline {
    pub(crate) fn after(timeout: Duration) -> Self {
        Self::starting_at(Instant::now(), timeout)
    }

    pub(crate) fn starting_at(now: Instant, timeout: Duration) -> Self {
        // Adding `Duration::MAX` to an instant would overflow.
        const FOR_EVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
        Self { at: now + timeout.min(FOR_EVER), timeout }
    }

    /// It must be asked on the client's thread, whose clock the deadline is by.
    pub(crate) fn has_passed(self) -> bool {
        Instant::now() >= self.at
    }

    /// Runs a future until the deadline; `None` if it has not ended by then.
    pub(crate) async fn within<T>(self, future: impl Future<Output = T>) -> Option<T> {
        tokio::time::timeout_at(self.at, future).await.ok()
    }
}
