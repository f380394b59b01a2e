//! A quick election after a restart of the whole cluster.
//!
//! A node waits for an election timeout because a leader may yet be heard from. But a node that led when
//! it stopped knows which leader the others are waiting for. So it stands as soon as it reaches them. If
//! they have found another leader meanwhile, they refuse its pre-vote, and nothing changes.

pub(super) struct Comeback {
    /// How many peers were in reach at the last look; `None` once there is no call to stand.
    reached: Option<usize>,
}

impl Comeback {
    pub(super) fn new(was_leader: bool) -> Self {
        Self { reached: was_leader.then_some(0) }
    }

    /// Whether to ask for pre-votes now. It is so each time that one more peer comes into reach.
    pub(super) fn is_due(&mut self, has_leader: bool, count_peers: impl FnOnce() -> usize) -> bool {
        self.reached = self.reached.filter(|_| !has_leader);
        let Some(reached) = &mut self.reached else { return false };
        let before = std::mem::replace(reached, count_peers());
        *reached > before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_leader_stands_and_only_until_there_is_a_leader() {
        let looks = [(false, 0), (false, 1), (false, 1), (false, 2), (true, 2), (false, 3)];
        let stands = |mut it: Comeback| looks.map(|(led, peers)| it.is_due(led, || peers));
        assert_eq!(stands(Comeback::new(true)), [false, true, false, true, false, false]);
        assert_eq!(stands(Comeback::new(false)), [false; 6]);
    }
}
