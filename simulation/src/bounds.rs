//! The bounds on what a node holds for a slow disk, link or peer, which are checked as it runs.

use dsm_node::Backlog;

use crate::plan::Plan;

/// What each bound may be exceeded by: the calls and appends that were admitted before it was reached,
/// and on a follower those that arrive between two trims. A flood writes many times as much.
const IN_FLIGHT: u64 = 256 << 10;

/// The most that each part of a node's backlog may be.
#[derive(Clone, Copy)]
pub(crate) struct Bounds(Backlog);

impl Bounds {
    pub(crate) fn of(plan: &Plan) -> Self {
        let log_bytes = plan.tuning.log_bytes.0;
        let gossip_logs = u64::from(plan.nodes) * plan.regions.len() as u64;
        Self(Backlog {
            unwritten: 2 * plan.segment_bytes + IN_FLIGHT,
            log: 8 * log_bytes + 4 * plan.segment_bytes + IN_FLIGHT,
            gossip: 5 * log_bytes * gossip_logs + IN_FLIGHT,
            copies: 4 * plan.segment_bytes + IN_FLIGHT,
        })
    }

    pub(crate) fn check(self, backlog: Backlog) -> Result<(), String> {
        let Self(bounds) = self;
        let is_within = backlog.unwritten <= bounds.unwritten
            && backlog.log <= bounds.log
            && backlog.gossip <= bounds.gossip
            && backlog.copies <= bounds.copies;
        if is_within { Ok(()) } else { Err(format!("{backlog:?} is not within {bounds:?}")) }
    }
}
