//! When this node stands for election, beyond what openraft's own timer would have it do.
//!
//! It stands early in its turn after a leader has fallen silent (`succession`), and after a restart if it
//! was the last leader (`comeback`). It stands late after a split vote on long links. There openraft's random
//! delays differ by less than a round trip, so two candidates could split the vote again and again.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::Moment;
use dsm_wire::raft::Vote;
use openraft::ServerState;

use super::comeback::Comeback;
use super::last_contact::LastLeaderContact;
use super::raft::{Convert, Metrics};
use super::succession::{Place, Succession};
use crate::peers::Peers;

/// A new election takes a round trip for the pre-vote and one for the vote, and two candidates began their
/// last up to one round trip apart. So each candidate gives the one before it a start of this many.
const ROUND_TRIPS_PER_RANK: u32 = 3;

pub(super) struct Candidacy {
    comeback: Comeback,
    succession: Succession,
    /// This node's vote at the last poll, and the first poll that saw that vote.
    vote: Option<(Vote, Moment)>,
    last_contact: Arc<LastLeaderContact>,
    peers: Arc<Peers>,
}

/// What to have Raft do.
pub(super) struct Advice {
    pub(super) stands_now: bool,
    /// Whether openraft's timer may start an election.
    pub(super) may_time_out: bool,
    /// When to ask again, at the latest.
    pub(super) next_turn: Option<Moment>,
}

impl Candidacy {
    pub(super) fn new(
        comeback: Comeback,
        succession: Succession,
        last_contact: Arc<LastLeaderContact>,
        peers: Arc<Peers>,
    ) -> Self {
        Self { comeback, succession, vote: None, last_contact, peers }
    }

    /// How long ago this node's vote last changed.
    pub(super) fn vote_age(&self, now: Moment) -> Duration {
        self.vote.map_or(Duration::ZERO, |(_, since)| now.since(since))
    }

    pub(super) fn poll(&mut self, metrics: &Metrics, now: Moment) -> Advice {
        let vote = Vote::ours(metrics.vote);
        if self.vote.is_none_or(|(last, _)| last != vote) {
            self.vote = Some((vote, now));
        }
        let has_leader = metrics.current_leader.is_some();
        let members = metrics.membership_config.nodes();
        let linked = || members.filter_map(|(&id, _)| self.peers.link(id)).count();
        let is_comeback = self.comeback.is_due(has_leader, linked);

        let place = self.place(metrics);
        let as_follower = place.filter(|_| has_leader);
        let is_own_turn = self.succession.poll(now, as_follower);
        let gives_way = |place: Place| {
            metrics.state == ServerState::Candidate
                && self.vote_age(now) < place.round_trip * ROUND_TRIPS_PER_RANK * place.rank
        };
        Advice {
            stands_now: is_comeback || is_own_turn,
            may_time_out: !place.is_some_and(gives_way),
            next_turn: as_follower.and_then(|place| self.succession.next_turn(place)),
        }
    }

    /// `None` if this node leads, has no vote, or reaches no voter.
    fn place(&self, metrics: &Metrics) -> Option<Place> {
        let voters = || metrics.membership_config.voter_ids();
        let candidates = || voters().filter(|&id| Some(id) != metrics.current_leader);
        let links = voters().filter_map(|id| self.peers.link(id));
        Some(Place {
            rank: candidates().position(|id| id == metrics.id)? as u32,
            candidates: candidates().count() as u32,
            heard: self.last_contact.at(),
            round_trip: links.map(|link| link.connection.rtt()).max()?,
        })
    }
}
