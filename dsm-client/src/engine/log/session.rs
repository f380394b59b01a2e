//! One session: numbering its calls, confirming their results, and keeping it alive.
//!
//! The cluster remembers the result of each call by its sequence number, and answers a repeat from
//! memory. Every call and renewal carries the session's *floor*, the lowest number that the client
//! may still ask about, so that the cluster can forget the results below it.
//!
//! A session ends unless it is renewed. The cluster times a renewal from when it was applied. The
//! client times it from when it was *sent*, less a margin for clock drift. So the client always takes
//! its locks for lost before the cluster hands them on.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::limits::{MAX_CALLS, less_drift};
use dsm_consistency::log::{Call, Command, Operation, Outcome};
use dsm_consistency::{Moment, Name, Refusal, RequestId, Sequence, SessionId};
use dsm_wire::{Clock, Reply, Request};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::route::{Fault, Router};
use crate::net::{Deadline, StreamClass};
use crate::runtime::Runtime;
use crate::{Error, Result};

/// Timers may stand still while the machine is suspended, and the session's time runs out regardless.
/// So no sleep is longer than this, and the session's clock is read again after each.
const MAX_SLEEP: Duration = Duration::from_millis(200);
/// How many renewals are sent within one session timeout.
const RENEWALS_PER_TIMEOUT: u32 = 4;

#[derive(Debug)]
struct State {
    next: Sequence,
    /// The first number of each [`Reservation`] that has not been dropped. All are below `next`.
    reserved: BTreeSet<Sequence>,
    /// The cluster cannot end the session before this.
    valid_until: Moment,
    /// How often `valid_until` has passed before a renewal was answered.
    lapses: u64,
    has_ended: bool,
}

impl State {
    fn floor(&self) -> Sequence {
        self.reserved.first().copied().unwrap_or(self.next)
    }
}

#[derive(Debug)]
pub(crate) struct Session {
    id: SessionId,
    router: Arc<Router>,
    runtime: Runtime,
    clock: Clock,
    state: Mutex<State>,
    renewed_or_ended: Notify,
    reservation_dropped: Notify,
}

/// An unbroken stretch of time during which the client is sure that its session is alive.
///
/// When a renewal is late, the client must report its locks as lost, and cannot take that back. The
/// session may yet turn out to be alive. It then goes on in a new epoch, without those locks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SessionEpoch {
    pub(crate) session: SessionId,
    pub(crate) lapses: u64,
}

impl Session {
    /// Has the cluster open a session, and starts the task that renews it.
    pub(super) async fn open(
        router: Arc<Router>,
        runtime: Runtime,
        clock: Clock,
        label: Name,
        timeout: Duration,
        deadline: Deadline,
    ) -> Result<Arc<Self>> {
        let sent = clock.now();
        let open = Request::Propose(Command::Open { label, timeout });
        let reply =
            router.ask(open, StreamClass::Main, deadline).await.map_err(Fault::into_error)?;
        let Reply::Outcome(Outcome::Opened(id)) = reply else {
            return Err(Error::unexpected());
        };
        let state = State {
            next: Sequence(0),
            reserved: BTreeSet::new(),
            valid_until: sent + less_drift(timeout),
            lapses: 0,
            has_ended: false,
        };
        let session = Arc::new(Self {
            id,
            router,
            runtime,
            clock,
            state: Mutex::new(state),
            renewed_or_ended: Notify::new(),
            reservation_dropped: Notify::new(),
        });
        session.runtime.background(session.clone().keep_alive(timeout));
        Ok(session)
    }

    pub(super) fn id(&self) -> SessionId {
        self.id
    }

    pub(super) fn router(&self) -> &Router {
        &self.router
    }

    pub(super) fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// Performs an operation exactly once, in this session and no other.
    pub(crate) async fn call(
        self: &Arc<Self>,
        operation: Operation,
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<Outcome, Fault> {
        self.reserve(1, deadline).await?.perform(vec![operation], class, deadline).await
    }

    /// Takes the next `count` sequence numbers. The cluster keeps only [`MAX_CALLS`] results above
    /// the floor, so this waits while the numbers would lie beyond that.
    pub(super) async fn reserve(
        self: &Arc<Self>,
        count: usize,
        deadline: Deadline,
    ) -> Result<Reservation> {
        debug_assert!(count > 0, "an empty reservation would share its first number with the next");
        let reserve = async {
            loop {
                let dropped = self.reservation_dropped.notified();
                if let Some(reservation) = self.try_reserve(count as u64) {
                    return reservation;
                }
                dropped.await;
            }
        };
        self.router.within(deadline, reserve).await
    }

    fn try_reserve(self: &Arc<Self>, count: u64) -> Option<Reservation> {
        let mut state = self.state.lock();
        let numbers = state.next.0..state.next.0 + count;
        let floor = state.floor();
        if numbers.end - floor.0 > MAX_CALLS as u64 {
            return None;
        }
        state.reserved.insert(Sequence(numbers.start));
        state.next = Sequence(numbers.end);
        Some(Reservation { session: self.clone(), numbers, floor })
    }

    /// Waits until the session is known to be alive, or to have ended, which gives `None`.
    pub(super) async fn await_epoch(&self) -> Option<SessionEpoch> {
        loop {
            let changed = self.renewed_or_ended.notified();
            let epoch = self.current_epoch();
            if epoch.is_some() || self.has_ended() {
                return epoch;
            }
            changed.await;
        }
    }

    /// `None` while a renewal is overdue, and after the session has ended.
    pub(super) fn current_epoch(&self) -> Option<SessionEpoch> {
        let state = self.state.lock();
        let is_alive = !state.has_ended && self.clock.now() < state.valid_until;
        is_alive.then_some(SessionEpoch { session: self.id, lapses: state.lapses })
    }

    /// How much longer an epoch is sure to last; `None` once it is over, which is final.
    pub(crate) fn remaining(&self, epoch: SessionEpoch) -> Option<Duration> {
        debug_assert_eq!(epoch.session, self.id);
        let state = self.state.lock();
        let left = state.valid_until.since(self.clock.now());
        (!state.has_ended && state.lapses == epoch.lapses && !left.is_zero()).then_some(left)
    }

    /// Resolves when an epoch is over.
    pub(crate) async fn await_end_of(&self, epoch: SessionEpoch) {
        loop {
            let changed = self.renewed_or_ended.notified();
            let Some(left) = self.remaining(epoch) else { return };
            Deadline::after(left.min(MAX_SLEEP)).within(changed).await;
        }
    }

    /// Takes the session for ended. It does not tell the cluster.
    pub(super) fn end(&self) {
        self.state.lock().has_ended = true;
        self.renewed_or_ended.notify_waiters();
    }

    pub(super) fn has_ended(&self) -> bool {
        self.state.lock().has_ended
    }

    async fn keep_alive(self: Arc<Self>, timeout: Duration) {
        let validity = less_drift(timeout);
        let left_when_due = validity - timeout / RENEWALS_PER_TIMEOUT;
        while !self.has_ended() {
            let left = self.state.lock().valid_until.since(self.clock.now());
            let until_due = left.saturating_sub(left_when_due);
            if !until_due.is_zero() {
                tokio::time::sleep(until_due.min(MAX_SLEEP)).await;
                continue;
            }
            let sent = self.clock.now();
            let floor = self.state.lock().floor();
            let renew = Request::Propose(Command::Renew { session: self.id, floor });
            match self.router.ask(renew, StreamClass::Main, Deadline::after(timeout)).await {
                Ok(_) => self.handle_renewed(sent + validity),
                Err(Fault::Refused(Refusal::SessionEnded)) => self.end(),
                // Only the cluster can say that the session has ended, so the client asks again.
                Err(_) => {}
            }
        }
    }

    fn handle_renewed(&self, valid_until: Moment) {
        let mut state = self.state.lock();
        if state.valid_until <= self.clock.now() {
            state.lapses += 1;
        }
        state.valid_until = valid_until;
        self.renewed_or_ended.notify_waiters();
    }
}

/// Consecutive sequence numbers, which hold the session's floor down.
///
/// Dropping this confirms them all at once: the client will never ask about them again, and the
/// cluster may refuse them from then on.
pub(super) struct Reservation {
    session: Arc<Session>,
    numbers: Range<u64>,
    /// The session's floor when the numbers were taken.
    floor: Sequence,
}

impl Reservation {
    pub(super) fn first(&self) -> Sequence {
        Sequence(self.numbers.start)
    }

    /// Performs one operation under each number, and returns the last one's outcome. Each takes effect
    /// exactly once, and only if the one before it did.
    pub(super) async fn perform(
        self,
        operations: Vec<Operation>,
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<Outcome, Fault> {
        debug_assert_eq!(operations.len() as u64, self.numbers.end - self.numbers.start);
        let session = &self.session;
        let request = |(number, operation): (u64, Operation)| {
            let request_id = RequestId { session: session.id, sequence: Sequence(number) };
            let after = (number > self.numbers.start).then(|| Sequence(number - 1));
            Request::Propose(Command::Call(Call {
                request_id,
                floor: self.floor,
                after,
                operation,
            }))
        };
        let is_change = operations.last().is_some_and(is_change);
        let requests: Vec<Request> = self.numbers.clone().zip(operations).map(request).collect();
        match session.router.submit(&requests, class, deadline).await {
            Ok(Reply::Outcome(outcome)) => {
                let loss = &session.router.links().reply_loss;
                if loss.is_armed() && is_change && !is_wholly_refused(&outcome) {
                    loss.check()?;
                }
                Ok(outcome)
            }
            Ok(_) => Err(Error::unexpected().into()),
            Err(ended @ Fault::Refused(Refusal::SessionEnded)) => {
                session.end();
                Err(ended)
            }
            Err(fault) => Err(fault),
        }
    }
}

/// Whether the program is told when an operation's outcome is unknown. The others make or end claims, and
/// the client undoes or repeats those by itself.
fn is_change(operation: &Operation) -> bool {
    use Operation::*;
    match operation {
        Write { .. }
        | WriteBatch { .. }
        | Atomic { .. }
        | Transact { .. }
        | Discard { .. }
        | Publish { .. }
        | Release { .. }
        | Arrive { .. }
        | Bind { .. }
        | Edit { .. }
        | Push { .. }
        | Acknowledge { .. }
        | Create { .. }
        | CreateHeaded { .. }
        | CreateObject { .. }
        | Place { .. }
        | Delete { .. } => true,
        Stage(_) | Acquire { .. } | Pop { .. } | Join { .. } | Break { .. } | Cancel { .. } => {
            false
        }
    }
}

/// Whether an operation that has a result for each of its parts has had every part refused.
fn is_wholly_refused(outcome: &Outcome) -> bool {
    match outcome {
        Outcome::Edited(results) => results.iter().all(|result| result.is_err()),
        Outcome::Acknowledged(held) => !held.contains(&true),
        Outcome::Done
        | Outcome::Word { .. }
        | Outcome::Created(_)
        | Outcome::Opened(_)
        | Outcome::Released(_)
        | Outcome::Busy => false,
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let was_reserved = self.session.state.lock().reserved.remove(&self.first());
        debug_assert!(was_reserved);
        self.session.reservation_dropped.notify_waiters();
    }
}
