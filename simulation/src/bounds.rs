//! The bounds on what a node holds for a slow disk, link or peer, which are checked as it runs.

use dsm_node::Backlog;

use crate::plan::Plan;

/// What each bound may be exceeded by: the calls and appends that were admitted before it was reached,
/// and on a follower those that arrive between two trims. A flood writes many times as much.
const IN_FLIGHT: u64 = 256 << 10;
/// A node that comes back gets a peer's whole send window of gossip at once, and needs a few ticks to
/// trim that. So those logs fail only if they are past their bound, and grow, at this many looks in a row.
const GOSSIP_LOOKS: u32 = 10;

/// The bounds of one run of one node.
pub(crate) struct Bounds {
    most: Backlog,
    /// The size of the gossip logs at the last look, and how often they have grown past their bound.
    gossip: (u64, u32),
    /// [`Backlog::released`] when the unwritten records were last within their bound. Gossip that was held
    /// back goes to the disk all at once, so they may exceed the bound by what has been released since.
    released: u64,
}

impl Bounds {
    pub(crate) fn of(plan: &Plan) -> Self {
        let log_bytes = plan.tuning.log_bytes.0;
        let gossip_logs = u64::from(plan.nodes) * plan.regions.len() as u64;
        let most = Backlog {
            unwritten: 2 * plan.segment_bytes + IN_FLIGHT,
            released: u64::MAX,
            log: 8 * log_bytes + 4 * plan.segment_bytes + IN_FLIGHT,
            gossip: 5 * log_bytes * gossip_logs + IN_FLIGHT,
            copies: 4 * plan.segment_bytes + IN_FLIGHT,
        };
        Self { most, gossip: (0, 0), released: 0 }
    }

    pub(crate) fn check(&mut self, backlog: Backlog) -> Result<(), String> {
        let Self { most, gossip: (last, looks), released } = self;
        if backlog.unwritten <= most.unwritten {
            *released = backlog.released;
        }
        *looks = if backlog.gossip > most.gossip.max(*last) { *looks + 1 } else { 0 };
        *last = backlog.gossip;
        let is_within = backlog.unwritten <= most.unwritten + (backlog.released - *released)
            && backlog.log <= most.log
            && *looks < GOSSIP_LOOKS
            && backlog.copies <= most.copies;
        if is_within { Ok(()) } else { Err(format!("{backlog:?} is not within {most:?}")) }
    }
}
