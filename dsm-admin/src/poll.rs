//! Waiting for a condition that nothing announces, such as the exit of another program's child.

use std::time::Duration;

use crate::{Error, Result};

const FIRST_INTERVAL: Duration = Duration::from_millis(1);
const MAX_INTERVAL: Duration = Duration::from_millis(20);

/// Calls `find` at growing intervals until it finds something, or `timeout` has passed. `what` completes
/// the words "waited in vain for".
pub async fn wait_for<T>(
    timeout: Duration,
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
            interval = MAX_INTERVAL.min(interval * 2);
        }
    };
    let found = tokio::time::timeout(timeout, search).await.ok();
    found.ok_or_else(|| Error::Timeout { what: what.to_owned(), timeout })
}
