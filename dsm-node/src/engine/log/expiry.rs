//! Removing the keys whose time to live is over.
//!
//! An expiry is a write like any other. The leader names its keys, so that their leases are recalled
//! before it takes effect. While no key has a time to live, nothing is logged.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::lease::LEASE;
use dsm_consistency::log::Command;
use dsm_consistency::object::Key;
use tokio::time::{sleep, timeout};

use super::leadership::Leadership;
use super::progress::Progress;
use super::proposer::Proposer;
use crate::storage::Storage;

/// How often the cluster's time is advanced. It bounds how late a key ends, and how much time is lost
/// when all nodes restart.
const TICK: Duration = Duration::from_millis(100);
/// How long to wait for expiries, which may have to wait out a lease, before taking them for lost.
const PROPOSAL_TIMEOUT: Duration = LEASE.saturating_mul(2);

pub(super) struct Expiry {
    pub(super) leadership: Arc<Leadership>,
    pub(super) proposer: Arc<Proposer>,
    pub(super) progress: Arc<Progress>,
    pub(super) storage: Arc<Storage>,
}

impl Expiry {
    pub(super) async fn run(self) {
        loop {
            sleep(TICK).await;
            self.storage.whole().await;
            let Some(region) = self.storage.machine.lock().state.map_with_a_ttl() else { continue };
            // An expiry of no keys only has the time advanced.
            let mut expiries = vec![Command::ExpireKeys { region, keys: Vec::new() }];
            while !expiries.is_empty() && self.leadership.is_leader() {
                let before = self.storage.machine.lock().state.keys_that_end();
                let left = before - expiries.iter().map(|it| named(it).len()).sum::<usize>();
                if !self.log(expiries).await {
                    break;
                }
                // Each round also makes up for the keys that came during the last. Otherwise writers could
                // add keys faster than they are removed.
                let state = &self.storage.machine.lock().state;
                expiries = state.expiries(state.keys_that_end().saturating_sub(left));
            }
        }
    }

    /// Proposes expiries, and says whether they were applied in time. If so, the machine is whole.
    async fn log(&self, expiries: Vec<Command>) -> bool {
        let last_tick = self.storage.machine.lock().state.last_tick();
        let mut first_keys = Vec::new();
        for expiry in expiries {
            if let Command::ExpireKeys { region, keys } = &expiry {
                first_keys.extend(keys.first().map(|key| (*region, key.clone())));
            }
            self.proposer.propose_own(expiry);
        }
        let are_applied = || {
            let state = &self.storage.machine.lock().state;
            !self.storage.is_hollow()
                && state.last_tick() > last_tick
                && !first_keys.iter().any(|(region, key)| state.is_due(*region, key))
        };
        timeout(PROPOSAL_TIMEOUT, self.progress.until(are_applied)).await.is_ok()
    }
}

fn named(expiry: &Command) -> &[Key] {
    if let Command::ExpireKeys { keys, .. } = expiry { keys } else { &[] }
}
