//! Turns what the state machine does into replies and pushes.
//!
//! Every node applies every entry, so a node answers its own clients whichever node was the leader.
//! All of it happens while the entry is being applied, and so reaches each stream in log order.

use std::sync::Arc;

use dsm_consistency::log::{Answer, Event, Outcome};
use dsm_consistency::{Model, RegionId};
use dsm_wire::{Failure, Reply};
use parking_lot::Mutex;

use super::pending::PendingProposals;
use super::progress::Progress;
use super::raft::Observer;
use super::sessions::Sessions;
use super::timekeeper::Timekeeper;
use super::waiters::Waiters;
use super::watches::Watches;
use crate::memory_limit::MemoryLimit;
use crate::revocations::Revocations;
use crate::storage::Machine;
use crate::streams::Streams;

/// Hands each event of an entry to the parts that it concerns.
pub(super) struct EventRouter {
    pub(super) progress: Arc<Progress>,
    pub(super) pending: Arc<PendingProposals>,
    pub(super) waiters: Arc<Mutex<Waiters>>,
    pub(super) watches: Arc<Watches>,
    pub(super) timekeeper: Arc<Timekeeper>,
    pub(super) sessions: Arc<Sessions>,
    pub(super) streams: Arc<Streams>,
    pub(super) memory: MemoryLimit,
    pub(super) revocations: Revocations,
}

fn is_lazy(machine: &Machine, region: RegionId) -> bool {
    machine.state.region(region).is_ok_and(|region| region.info.spec.model == Model::LazyRelease)
}

impl EventRouter {
    /// The reply for an answer, in which each refusal for lack of room names the limit that was met.
    fn explain(&self, answer: Answer) -> Result<Reply, Failure> {
        let explain = |refusal| self.memory.explain(refusal);
        Ok(Reply::Outcome(match answer.map_err(explain)? {
            Outcome::Edited(results) => {
                Outcome::Edited(results.into_iter().map(|it| it.map_err(explain)).collect())
            }
            outcome => outcome,
        }))
    }
}

impl Observer for EventRouter {
    fn applied(&self, machine: &Machine, events: &mut Vec<Event>) {
        self.progress.advance(machine.index());
        self.sessions.handle_events(events, machine.index());
        self.timekeeper.handle_applied(&machine.state);
        self.watches.handle_events(events);
        let mut delivery = self.streams.subscriptions().deliver();
        let mut waiters = self.waiters.lock();
        for event in events.drain(..) {
            waiters.mark_dirty(&event);
            match event {
                Event::Answered(proposal, answer) => {
                    self.pending.answer(proposal, self.explain(answer));
                }
                Event::Voided(proposal) => self.pending.answer(proposal, Err(Failure::NoLeader)),
                Event::Written(region, diff) => {
                    delivery.handle_write(region, &diff, || is_lazy(machine, region));
                }
                Event::Rewritten(region, pages) => {
                    delivery.handle_rewrite(region, &pages, is_lazy(machine, region));
                }
                Event::Deleted(region, name) => {
                    delivery.handle_delete(region);
                    self.streams.push_deletion(self.progress.feed(), region, &name);
                    self.progress.handle_catalog_change();
                }
                Event::Regrouped => self.progress.handle_catalog_change(),
                Event::Revoked => self.revocations.add(machine.state.revoked()),
                Event::Revised { .. }
                | Event::ClaimChanged(_)
                | Event::Renewed { .. }
                | Event::Graced(_)
                | Event::Ended(_)
                | Event::Created(_)
                | Event::Moved(_) => {}
            }
        }
        // The waiters' replies reflect the whole entry, so they follow all of its updates.
        waiters.wake(machine);
        self.progress.wake_tasks();
    }

    /// Nobody was told of the entries that the snapshot skipped, so every cache must start again.
    fn replaced(&self, machine: &Machine) {
        self.progress.advance(machine.index());
        self.streams.end_all_feeds();
        self.sessions.handle_snapshot(&machine.state);
        self.timekeeper.handle_applied(&machine.state);
        self.watches.handle_snapshot();
        self.pending.fail_all();
        self.revocations.add(machine.state.revoked());
        self.progress.handle_catalog_change();
        self.progress.wake_tasks();
    }
}
