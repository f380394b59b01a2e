//! Keeping each region's log of updates within bounds.
//!
//! What every member has is dropped. Once the log is half full, so is what a majority has, and the
//! others will need a state transfer. The exception is a peer that is being sent one: dropping what
//! comes after that state would send it straight into the next, so the log may grow for a while.

use std::sync::Arc;

use dsm_consistency::RegionId;
use dsm_consistency::gossip::{Holdings, RELAY_DELAY, Replica, Vector, trim_point};
use dsm_wire::{View, watch};

use super::regions::{Regions, Volatile};
use crate::peers::{Peers, majority_of};
use crate::storage::Usage;

/// For a peer that is catching up, the log may grow to this many times its budget, and by this fraction
/// of the region's pages besides, since a larger state takes longer to send.
const MAX_BUDGETS: u64 = 4;
const PAGES_DIVISOR: u64 = 4;

pub(super) struct Trimmer {
    pub(super) regions: Arc<Regions>,
    pub(super) peers: Arc<Peers>,
    pub(super) view: watch::Receiver<View>,
    /// How many bytes of updates each region keeps.
    pub(super) budget: u64,
}

impl Trimmer {
    /// Trims logs, and forgets deleted regions, for as long as the node runs.
    pub(super) async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RELAY_DELAY).await;
            self.regions.forget_deleted();
            for region in self.regions.all() {
                self.trim(region);
            }
        }
    }

    /// Whether a region's log has no room for another of this node's own updates.
    pub(super) fn is_full(&self, replica: &Replica, volatile: &Volatile) -> bool {
        let kept = if volatile.catching_up.is_empty() { 0 } else { self.usage(replica).allowed };
        let bytes = (replica.log_bytes() + volatile.unapplied_bytes) as u64;
        bytes > self.budget.saturating_add(kept)
    }

    /// How much of the log is kept, and how much may be for a peer that is catching up.
    pub(super) fn usage(&self, replica: &Replica) -> Usage {
        let for_the_pages = replica.memory().resident_bytes() / PAGES_DIVISOR;
        let allowed = self.budget.saturating_mul(MAX_BUDGETS).saturating_add(for_the_pages);
        Usage { bytes: replica.log_bytes() as u64, allowed }
    }

    /// Whether a region's log grows too fast to wait for the next periodic trim.
    pub(super) fn is_filling(&self, replica: &Replica) -> bool {
        replica.log_bytes() as u64 > self.budget / 4
    }

    pub(super) fn trim(&self, region: RegionId) {
        let through = self.regions.with(region, |replica, it| self.trimmable(replica, it));
        if let Some(through) = through {
            self.regions.log_trim(region, through);
        }
    }

    fn trimmable(&self, replica: &Replica, volatile: &mut Volatile) -> Option<Vector> {
        let view = self.view.borrow();
        let bytes = replica.log_bytes() as u64;
        let under_pressure = bytes > self.budget / 2;
        let mut through = self.held_elsewhere(&view, replica, volatile, under_pressure);

        let nothing = Holdings::default();
        let may_grow = !self.usage(replica).is_over();
        let Volatile { catching_up, peers, .. } = volatile;
        let applied = |peer| &peers.get(&peer).unwrap_or(&nothing).applied;
        catching_up.retain(|&peer, sent| {
            let is_done = applied(peer).covers(sent) && !under_pressure;
            !is_done && may_grow && self.peers.link(peer).is_some()
        });
        for (&peer, sent) in catching_up {
            sent.merge(applied(peer));
            through = through.meet(sent);
        }

        let is_busy = volatile.trimming.is_ongoing() || volatile.receiving.is_ongoing();
        let is_new = !replica.trimmed().covers(&through);
        (is_new && !is_busy && !view.members.is_empty()).then_some(through)
    }

    /// The updates that all other members have or, under pressure, that a majority of voters has.
    fn held_elsewhere(
        &self,
        view: &View,
        replica: &Replica,
        volatile: &mut Volatile,
        under_pressure: bool,
    ) -> Vector {
        let id = self.regions.id();
        let nothing = Holdings::default();
        let mut held = Vec::new();
        for member in &view.members {
            if member.id == id || (under_pressure && !member.voter) {
                continue;
            }
            let applied = &volatile.peers.get(&member.id).unwrap_or(&nothing).applied;
            let witness = volatile.witnesses.entry(member.id).or_default();
            let matched = witness.advance(&replica.position().applied, applied);
            held.push(if under_pressure { matched.clone() } else { applied.clone() });
        }
        let majority = majority_of(view.voters().count());
        let others_needed = majority - usize::from(view.member(id).is_some_and(|me| me.voter));
        trim_point(replica, held.iter().collect(), under_pressure.then_some(others_needed))
    }
}
