//! Waiting for a condition under a deadline.

use std::time::Duration;

use crate::Result;

/// How long a test, a demo or a benchmark waits for something that is sure to happen. Only a failure
/// takes this long, so the time allows for a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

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
    find: impl AsyncFnMut() -> Option<T>,
) -> Result<T> {
    Ok(dsm_admin::wait_for(patience, what, find).await?)
}
