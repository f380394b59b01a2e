//! Which replica of a data group leads it.
//!
//! The table names a host, so that leaders stay spread. But only the leader adopts regions and changes members, and
//! it learns of both from its own node. So a replica whose node has lost the home group must not lead, if another's
//! has not.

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

    /// A hand-over pauses the writes to cached regions. So a host that has lost the lead, perhaps because it is
    /// stopping or failing, gets it back only when it has kept up for a while.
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

    /// It waits long enough for the other nodes to notice too, if it is the home group that has failed.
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

    /// Whether this replica leads, and another could take over from it.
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
