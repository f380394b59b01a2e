//! Writing to Raft's log while the quorum's last answer is late.
//!
//! openraft refuses entries while the quorum's last answer is late. On a long link that holds for part of every round
//! trip, and a caller that retried at its own fixed pace could hit that part every time.

use dsm_wire::Failure;
use openraft::RaftTypeConfig;
use openraft::errors::{ClientWriteError, ForwardReason, RaftError};
use tokio::time::{Instant, sleep};

use crate::timeouts::Timeouts;

/// Repeats a write for as long as the answer may yet come.
pub(super) async fn write<C: RaftTypeConfig, T, F>(
    timeouts: Timeouts,
    attempt: impl Fn() -> F,
) -> Result<T, Failure>
where
    F: Future<Output = Result<T, RaftError<C, ClientWriteError<C>>>>,
{
    let began = Instant::now();
    loop {
        match attempt().await {
            Ok(written) => return Ok(written),
            Err(RaftError::APIError(ClientWriteError::ForwardToLeader(forward))) => {
                let may_pass = forward.reason == ForwardReason::LeaseExpired
                    && began.elapsed() < timeouts.max_round_trip();
                if !may_pass {
                    return Err(Failure::NoLeader);
                }
            }
            Err(_) => return Err(Failure::Uncertain),
        }
        sleep(timeouts.heartbeat / 5).await;
    }
}
