//! Leases on the leader: granting them to clients' streams, and holding back the writes that they cover.
//!
//! The rules, and why they keep cached reads linearizable, are in `dsm_consistency::lease`. This
//! module carries them out. It sends the invalidations, keeps each write until its pages are clear,
//! and then hands the write to the [`ProposalQueue`].
//!
//! A stream that ends keeps its lease until that runs out, because its client may not know yet.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::lease::{HolderId, Invalidation, LeaseTable};
use dsm_consistency::{Moment, PageNumber, RegionId, Term};
use dsm_wire::{Clock, Push};
use parking_lot::Mutex;

use super::queue::{ProposalQueue, Queued, Receipt, Urgency};
use crate::metrics::Meters;
use crate::streams::{ClientStream, Streams};

#[derive(Default)]
struct State {
    /// The leases of the term that this node leads. They are kept until it learns of a later term.
    table: Option<LeaseTable>,
    /// The writes whose pages are not clear, oldest first. Each has a footprint.
    held: Vec<Queued>,
}

pub(super) struct Leases {
    state: Mutex<State>,
    clock: Clock,
    queue: Arc<ProposalQueue>,
    streams: Arc<Streams>,
    meters: Arc<Meters>,
}

impl Leases {
    pub(super) fn new(
        clock: Clock,
        queue: Arc<ProposalQueue>,
        streams: Arc<Streams>,
        meters: Arc<Meters>,
    ) -> Self {
        Self { state: Mutex::default(), clock, queue, streams, meters }
    }

    /// The term that this node leads, or last led if it knows of no later one.
    pub(super) fn term(&self) -> Option<Term> {
        self.state.lock().table.as_ref().map(LeaseTable::term)
    }

    /// Starts a term as its leader. No earlier leader granted a lease that was asked for after
    /// `last_contact`.
    pub(super) fn lead(&self, term: Term, last_contact: Moment) {
        self.replace_table(Some(LeaseTable::new(term, last_contact)));
    }

    /// Starts a term that this node does not lead.
    pub(super) fn follow(&self) {
        self.replace_table(None);
    }

    fn replace_table(&self, table: Option<LeaseTable>) {
        let mut state = self.state.lock();
        debug_assert!(state.held.is_empty(), "a write is held by the table of its own term");
        state.table = table;
    }

    /// Queues a command once no lease covers its footprint, and recalls the leases that do. On a
    /// follower every command is queued at once, since the leader will hold it back.
    pub(super) fn admit(&self, mut queued: Queued, urgency: Urgency) {
        let State { table, held } = &mut *self.state.lock();
        let Some(table) = table else {
            queued.receipt.footprint = None;
            return self.queue.push(queued, Urgency::Now);
        };
        let Some(footprint) = &queued.receipt.footprint else {
            return self.queue.push(queued, urgency);
        };
        for invalidation in table.handle_write(footprint) {
            self.send(invalidation);
        }
        if table.is_clear(footprint) {
            self.queue.push(queued, Urgency::Now);
        } else {
            held.push(queued);
        }
    }

    /// Takes the writes that are held back, for them to be refused.
    pub(super) fn take_held(&self) -> Vec<Queued> {
        std::mem::take(&mut self.state.lock().held)
    }

    /// Writes that were admitted in `term` have been applied, or never will be. Their pages may be
    /// leased again.
    pub(super) fn handle_settled(&self, term: Term, receipts: &[Receipt]) {
        self.in_term(term, |table| {
            for footprint in receipts.iter().flat_map(|receipt| &receipt.footprint) {
                table.handle_applied(footprint);
            }
        });
    }

    /// An entry of `term` has failed here, and may be in the next leader's log.
    pub(super) fn handle_failed_entry(&self, term: Term) {
        self.in_term(term, |table| table.handle_failed_write(self.clock.now()));
    }

    /// A quorum has confirmed this node as the leader of `term` since `asked`, and it has caught up.
    pub(super) fn handle_confirmed(&self, term: Term, asked: Moment) {
        self.in_term(term, |table| table.handle_confirmed(asked));
    }

    /// See [`LeaseTable::leader_may_read`].
    pub(super) fn leader_may_read(
        &self,
        region: RegionId,
        pages: impl Iterator<Item = Range<PageNumber>>,
    ) -> Option<Duration> {
        self.state.lock().table.as_ref()?.leader_may_read(region, pages, self.clock.now())
    }

    fn in_term(&self, term: Term, edit: impl FnOnce(&mut LeaseTable)) {
        if let Some(table) = &mut self.state.lock().table
            && table.term() == term
        {
            edit(table);
        }
    }

    /// Renews a stream's lease, given that a quorum has confirmed this node as the leader of `term`
    /// since the request arrived. Then `grant` may add pages to it. Returns whether it did.
    pub(super) fn renew(
        &self,
        term: Term,
        stream: &ClientStream,
        asked: u64,
        grant: impl FnOnce(&mut LeaseTable) -> bool,
    ) -> bool {
        let mut state = self.state.lock();
        let Some(table) = &mut state.table else { return false };
        if table.term() != term || !stream.feeds_a_cache() {
            return false;
        }
        let id = table.renew(stream.id(), self.clock.now());
        stream.push(Push::Lease { id, asked });
        grant(table)
    }

    /// Ends the leases that have run out.
    pub(super) fn expire(&self) {
        self.edit(|table| table.handle_time(self.clock.now()));
    }

    /// A client has dropped the pages of every invalidation up to `serial`.
    pub(super) fn handle_invalidated(&self, holder: HolderId, serial: u64) {
        self.edit(|table| table.handle_answer(holder, serial));
    }

    /// A client has evicted some pages.
    pub(super) fn unsubscribe(&self, holder: HolderId, region: RegionId, pages: Vec<PageNumber>) {
        self.edit(|table| {
            if let Some(invalidation) = table.handle_unsubscribe(holder, region, pages) {
                self.send(invalidation);
            }
        });
    }

    /// Changes the table, then queues the writes that the change has cleared.
    fn edit(&self, edit: impl FnOnce(&mut LeaseTable)) {
        let State { table: Some(table), held } = &mut *self.state.lock() else { return };
        edit(table);
        let is_clear = |queued: &mut Queued| {
            queued.receipt.footprint.as_ref().is_none_or(|footprint| table.is_clear(footprint))
        };
        for queued in held.extract_if(.., is_clear) {
            self.queue.push(queued, Urgency::Now);
        }
    }

    fn send(&self, Invalidation { holder, region, pages, serial }: Invalidation) {
        if let Some(stream) = self.streams.get(holder) {
            self.meters.invalidations.inc();
            stream.push(Push::Invalidate { region, pages, serial: Some(serial) });
        }
    }
}

#[cfg(test)]
mod tests;
