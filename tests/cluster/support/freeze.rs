//! Pausing a client, as a stop signal or a long collection pause would.
//!
//! A client wakes its callers from its own thread. So a waker that blocks holds that thread still,
//! with its sockets open and its clock running, while the test's thread can go on using the cache.

use std::sync::{Arc, Barrier};
use std::task::{Context, Wake, Waker};

use super::User;

/// The client's thread meets the test here twice: when it has stopped, and when it may go on.
struct Trap(Barrier);

impl Wake for Trap {
    fn wake(self: Arc<Self>) {
        self.0.wait();
        self.0.wait();
    }
}

/// The client goes on when this is dropped.
#[must_use]
pub struct Frozen(Arc<Trap>);

impl Drop for Frozen {
    fn drop(&mut self) {
        self.0.0.wait();
    }
}

impl User {
    /// Stops the client's thread: it sends, receives and renews nothing.
    pub fn freeze(&self) -> Frozen {
        let trap = Arc::new(Trap(Barrier::new(2)));
        let waker = Waker::from(trap.clone());
        loop {
            // Unconstrained, or tokio's scheduling budget could wake it from the test's own thread.
            let mut call = Box::pin(tokio::task::unconstrained(self.client.status()));
            if call.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
                trap.0.wait();
                return Frozen(trap);
            }
        }
    }
}
