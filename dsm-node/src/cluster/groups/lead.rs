//! Which replica of a data group leads it.
//!
//! The table of groups says which host is meant to lead each group, so that leaders stay spread over the
//! nodes. But only a group's leader adopts regions and changes members, and it learns of both from its own
//! node's copy of the home group's state. A node that has lost contact with the home group learns nothing
//! new. So its replica must not lead if another replica's node still has contact.

use std::convert::Infallible;

use dsm_consistency::NodeId;
use dsm_wire::Request;
use tokio::time::{Instant, sleep, timeout};

use super::agent::{Agent, TICK};

/// A replica may be this many entries behind when it is handed the lead.
const CAUGHT_UP: u64 = 64;

impl Agent {
    pub(super) async fn steer_lead(&self) -> Infallible {
        tokio::select! {
            biased;
            never = self.yield_to_first_host() => never,
            never = self.yield_when_cut_off() => never,
        }
    }

    /// Hands the leadership to the host that the table means to lead, once that host can take over.
    ///
    /// A hand-over pauses the writes to cached regions, so it should not be repeated needlessly. A host
    /// that has had its turn and does not lead may be stopping or failing. So it gets the leadership back
    /// only when it has been fit to take over for the whole of the `dead_member` timeout.
    async fn yield_to_first_host(&self) -> Infallible {
        let leadership = self.log.leadership();
        let mut has_had_its_turn = None;
        let mut keeps_up_since = Instant::now();
        loop {
            sleep(TICK).await;
            let Some(meant) = self.first_host() else { continue };
            if leadership.leader() == Some(meant) {
                has_had_its_turn = Some(meant);
            }
            if !self.can_succeed(meant).await {
                keeps_up_since = Instant::now();
            } else if has_had_its_turn != Some(meant)
                || keeps_up_since.elapsed() > self.timeouts.dead_member()
            {
                leadership.hand_over_among(|voter| voter == meant).await;
                has_had_its_turn = Some(meant);
                keeps_up_since = Instant::now();
            }
        }
    }

    /// Hands the leadership to a replica whose node has contact with the home group, if this node has lost
    /// it.
    ///
    /// If the home group itself has failed, no replica is better placed, but the other nodes may not have
    /// noticed yet. So this first waits for the `dead_member` timeout, which is long enough for them to
    /// notice.
    async fn yield_when_cut_off(&self) -> Infallible {
        let leadership = self.log.leadership();
        let mut last_contact = Instant::now();
        loop {
            sleep(TICK).await;
            if self.has_home_contact() {
                last_contact = Instant::now();
            }
            if last_contact.elapsed() > self.timeouts.dead_member() {
                let replicas: Vec<NodeId> =
                    leadership.view().members.iter().map(|it| it.id).collect();
                for replica in replicas {
                    if self.can_succeed(replica).await {
                        leadership.hand_over_among(|voter| voter == replica).await;
                    }
                }
            }
        }
    }

    fn first_host(&self) -> Option<NodeId> {
        Some(self.uplink.charter.borrow().group(self.group)?.staying().next()?.replica)
    }

    /// Whether this replica leads, and `replica` could take over from it: `replica` is a voter that keeps
    /// up with the log, and it answers that its node has contact with the home group.
    async fn can_succeed(&self, replica: NodeId) -> bool {
        let leadership = self.log.leadership();
        if replica == leadership.id() || !leadership.is_leader() || !self.keeps_up(replica) {
            return false;
        }
        let Some(link) = self.peers.link(replica) else { return false };
        let contact = timeout(self.timeouts.election(), link.control.call(&Request::HomeContact));
        matches!(contact.await, Ok(Ok(Ok(_))))
    }

    fn keeps_up(&self, replica: NodeId) -> bool {
        let leadership = self.log.leadership();
        let matched =
            self.log.configuration().replication().matched.get(&replica).copied().flatten();
        let votes = leadership.view().member(replica).is_some_and(|member| member.voter);
        votes
            && leadership
                .silence(replica)
                .is_some_and(|silence| silence <= self.timeouts.quorum_silence())
            && matched
                .is_some_and(|matched| matched.0 + CAUGHT_UP >= self.log.progress().applied().0)
    }
}
