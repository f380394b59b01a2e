//! Recorded readers and writers on all three engines at once.

use std::time::Duration;

use dsm_harness::{CheckedLoad, Cluster};

use crate::operator::connect;
use crate::support::Result;

/// An operation may take `timeout`.
pub async fn start(cluster: &Cluster, timeout: Duration) -> Result<CheckedLoad> {
    Ok(CheckedLoad::start([connect(cluster).await?, connect(cluster).await?], timeout).await?)
}
