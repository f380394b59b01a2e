//! Raising fencing tokens past those of a cluster or a group that is lost.

use std::time::SystemTime;

use anyhow::Result;
use dsm_client::{Client, internal};
use dsm_consistency::FencingToken;

/// Raises them to `least`, and to the clock. What was lost may have gone on issuing tokens and maps' versions, but
/// not one every microsecond, so it has not caught up with the clock.
pub async fn raise(client: &Client, least: FencingToken) -> Result<()> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
    Ok(internal::raise_tokens(client, least.max(FencingToken(now))).await?)
}
