//! Waiting for a condition under a deadline.

use std::time::Duration;

use crate::{Error, Result};

/// How long a wait lasts by default. It only bounds a failure, so it allows for a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

const FIRST_INTERVAL: Duration = Duration::from_millis(1);
const LAST_INTERVAL: Duration = Duration::from_millis(20);

/// Waits until `holds` is true. `what` completes the words "waited in vain for".
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) -> Result<()> {
    wait_for(what, async || holds().await.then_some(())).await
}

/// Waits until `find` finds something, for at most [`PATIENCE`].
pub async fn wait_for<T>(what: &str, find: impl AsyncFnMut() -> Option<T>) -> Result<T> {
    wait_for_within(PATIENCE, what, find).await
}

/// As [`wait_for`], with a deadline of the caller's.
pub async fn wait_for_within<T>(
    patience: Duration,
    what: &str,
    mut find: impl AsyncFnMut() -> Option<T>,
) -> Result<T> {
    let search = async {
        let mut interval = FIRST_INTERVAL;
        loop {
            if let Some(found) = find().await {
                return found;
            }
            tokio::time::sleep(interval).await;
            interval = LAST_INTERVAL.min(interval * 2);
        }
    };
    let found = tokio::time::timeout(patience, search).await;
    found.map_err(|_| Error::Timeout { what: what.to_owned(), patience })
}
