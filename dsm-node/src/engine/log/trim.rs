//! Keeping the log in memory within its budget.
//!
//! A follower that needs a trimmed entry is sent a snapshot instead. So the log may outgrow its budget
//! for a follower that is alive and behind: trimming what that follower still needs would send it
//! from one snapshot straight to the next. Past the limit in `retention`, the follower is shed.

use dsm_consistency::{LogIndex, NodeId};
use dsm_wire::raft::LogId;

use super::leadership::Leadership;
use super::raft::{Convert, Metrics, Raft};
use super::retention::Retention;
use crate::storage::Storage;

/// The most that is dropped at once, which takes a few milliseconds.
const MAX_STEP_BYTES: usize = 16 << 20;

/// The last entry to drop, if the log is over its budget. It is then trimmed towards half of that.
pub(super) fn trim_point(
    storage: &Storage,
    retention: &Retention,
    metrics: &Metrics,
    leadership: &Leadership,
) -> Option<LogId> {
    let budget = retention.budget();
    if storage.log.lock().approx_bytes() <= budget {
        return None;
    }
    let allowed = retention.limit() as usize;
    let log = storage.log.lock();
    let needed_from = |follower: NodeId, matched: Option<LogIndex>| {
        let alive_at = leadership.is_alive(follower).then(|| matched.unwrap_or_default());
        let from = alive_at.max(retention.pinned_by(follower))?;
        // A follower that is past the reach of the log gains nothing from what is left of it.
        log.trimmed.is_none_or(|trimmed| trimmed.index <= from).then_some(from)
    };
    let mut limit = LogIndex(metrics.last_applied?.index);
    // The entries up to this one must go, if the log is to be within its limit.
    let surplus = log.trim_point(allowed, limit).map_or(LogIndex(0), |id| id.index);
    let followers = metrics.replication.iter().flatten().filter(|(id, _)| **id != leadership.id());
    for (&follower, matched) in followers {
        match needed_from(follower, matched.map(|id| LogIndex(id.index))) {
            Some(from) if from < surplus => retention.handle_shed(follower),
            Some(from) => limit = limit.min(from),
            None => {}
        }
    }
    log.trim_point((budget / 2).max(log.approx_bytes().saturating_sub(MAX_STEP_BYTES)), limit)
}

/// openraft trims only what its last snapshot covers. If that is less, this asks for a snapshot, and
/// the next call trims the rest. It also trims nothing while any stream to a follower is behind, so
/// raising the floor ends those streams.
pub(super) async fn trim(raft: &Raft, retention: &Retention, metrics: &Metrics, through: LogId) {
    raft.trigger().purge_log(through.index.0).await.ok();
    let covered = metrics.snapshot.map_or(LogIndex(0), |id| LogIndex(id.index));
    retention.raise_floor(through.index.min(covered));
    if metrics.snapshot < Some(through.theirs()) {
        raft.trigger().snapshot().await.ok();
    }
}
