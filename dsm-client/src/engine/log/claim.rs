//! Claims: locks, jobs, places at barriers and staged writes, which the cluster holds for a session.
//!
//! A claim is named by the sequence number of the call that makes it. A [`Claim`] exists from before
//! that call is sent, and dropping it cancels the call wherever it has got to. So no failure, timeout
//! or dropped future can leave the cluster holding a lock that the client has forgotten.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::{Changes, ClaimState, Operation, Outcome};
use dsm_consistency::{Diff, LogIndex, Refusal, RegionId, RequestId, Sequence};
use dsm_wire::{Reply, Request};
use futures::future::maybe_done;

use super::session::{Reservation, Session, SessionEpoch};
use super::{Fault, staging};
use crate::Error;
use crate::net::{Deadline, StreamClass};

/// How long one call that cancels a claim may take, before a new call is made in its place.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Claim {
    session: Arc<Session>,
    sequence: Sequence,
    /// Whether the cluster is known to hold nothing under this claim.
    is_consumed: bool,
}

/// A claim that has been given its lock or its job.
pub(super) struct Settled {
    pub(super) claim: Claim,
    /// The claim must be taken for lost once this epoch is over.
    pub(super) epoch: SessionEpoch,
    /// What it was given, as of `index`.
    pub(super) state: ClaimState,
    pub(super) index: LogIndex,
}

impl Claim {
    /// The claim of a call that is about to be sent under `reservation`.
    fn new(session: &Arc<Session>, reservation: &Reservation) -> Self {
        Self { session: session.clone(), sequence: reservation.first(), is_consumed: false }
    }

    /// Performs an operation that leaves a claim.
    pub(super) async fn make(
        session: &Arc<Session>,
        operation: Operation,
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<Self, Fault> {
        let reservation = session.reserve(1, deadline).await?;
        let claim = Self::new(session, &reservation);
        reservation.perform(vec![operation], class, deadline).await.map_err(as_cancelled)?;
        Ok(claim)
    }

    /// Joins a line, and waits for this claim's turn. `operation` is told whether to wait at all,
    /// `on_joined` runs when the cluster has answered it, and `since` is as in [`Claim::outcome`].
    ///
    /// The claim must be in line by `deadline`. The wait then has no limit, unless there is a
    /// `turn_deadline`, after which the result is `None`. If that allows no time at all, the claim does not
    /// join the line, and succeeds only if it need not wait.
    pub(super) async fn settle(
        session: &Arc<Session>,
        region: RegionId,
        operation: impl FnOnce(bool) -> Operation,
        on_joined: impl FnOnce(),
        since: u64,
        turn_deadline: Option<Deadline>,
        deadline: Deadline,
    ) -> Result<Option<Settled>, Fault> {
        let timeout = deadline.timeout;
        let wait = turn_deadline.is_none_or(|limit| !limit.timeout.is_zero());
        let reservation = session.reserve(1, deadline).await?;
        let claim = Self::new(session, &reservation);

        // The long poll leaves right behind the call, so a claim that need not wait costs one round trip.
        let state = {
            let mut queued =
                pin!(reservation.perform(vec![operation(wait)], StreamClass::Main, deadline));
            let mut granted = pin!(maybe_done(claim.outcome(since, timeout)));
            let outcome = tokio::select! {
                biased;
                outcome = &mut queued => outcome,
                () = &mut granted => queued.await,
            };
            on_joined();
            if outcome.map_err(as_cancelled)? != Outcome::Busy {
                // A claim that does not wait has had its turn already, and awaits only the news of that.
                if wait && let Some(limit) = turn_deadline {
                    limit.within(&mut granted).await;
                } else {
                    granted.as_mut().await;
                }
            }
            granted.take_output().transpose()?
        };
        let (state, index) = match state {
            Some((state @ (ClaimState::Granted(_) | ClaimState::Delivered(_)), index)) => {
                (state, index)
            }
            Some((ClaimState::Gone | ClaimState::Passed, _)) if wait => {
                return Err(why_gone(session, region, timeout).await);
            }
            Some((ClaimState::Gone | ClaimState::Passed, _)) | None => return Ok(None),
        };
        let epoch =
            session.router().within(Deadline::after(timeout), session.await_epoch()).await?;
        let epoch = epoch.ok_or(Fault::Refused(Refusal::SessionEnded))?;
        Ok(Some(Settled { claim, epoch, state, index }))
    }

    /// The session that holds the claim. Every operation that names the claim must run in it.
    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.session
    }

    pub(crate) fn sequence(&self) -> Sequence {
        self.sequence
    }

    /// Performs an operation in the claim's session, and publishes buffered writes with it.
    pub(crate) async fn publish(
        &self,
        writes: Diff,
        operation: impl FnOnce(Changes) -> Operation,
        deadline: Deadline,
    ) -> Result<Outcome, Fault> {
        staging::publish(&self.session, writes, operation, deadline).await
    }

    /// Waits until the lock is granted, the job delivered or the barrier passed. For `since`, see
    /// [`StateMachine::claim_state`](dsm_consistency::log::StateMachine::claim_state).
    pub(crate) async fn outcome(
        &self,
        since: u64,
        timeout: Duration,
    ) -> Result<(ClaimState, LogIndex), Fault> {
        let request_id = RequestId { session: self.session.id(), sequence: self.sequence };
        let request = Request::AwaitClaim { request_id, since };
        match self.session.router().long_poll(request, StreamClass::Main, timeout).await? {
            Reply::Claim(state, index) => Ok((state, index)),
            _ => Err(Error::unexpected().into()),
        }
    }

    /// Drops a claim that an operation has used up, without cancelling it.
    pub(crate) fn mark_consumed(mut self) {
        self.is_consumed = true;
    }

    /// Gives the claim up, and waits until the cluster has that.
    pub(crate) async fn give_up(self, deadline: Deadline) -> Result<(), Error> {
        let cancel = Operation::Cancel { claims: vec![self.sequence] };
        match self.session.call(cancel, StreamClass::Main, deadline).await {
            Ok(_) | Err(Fault::Refused(Refusal::SessionEnded)) => self.mark_consumed(),
            Err(fault) => return Err(Error::unanswered(true, fault.into_error().cause())),
        }
        Ok(())
    }

    /// Gives the claim up. A task keeps trying until that is done or the session has ended.
    pub(crate) fn cancel(&self) {
        let session = self.session.clone();
        let cancel = Operation::Cancel { claims: vec![self.sequence] };
        self.session.runtime().background(async move {
            while !session.has_ended() {
                let deadline = Deadline::after(CANCEL_TIMEOUT);
                let result = session.call(cancel.clone(), StreamClass::Main, deadline).await;
                if result.is_ok() {
                    break;
                }
            }
        });
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if !self.is_consumed {
            self.cancel();
        }
    }
}

/// A waiter loses its place when its region is deleted or its session ends. The long poll does not say
/// which, so this asks whether the region still exists.
async fn why_gone(session: &Session, region: RegionId, timeout: Duration) -> Fault {
    let empty_read = Request::Read { region, offset: 0, len: 0, keep: None };
    match session.router().ask(empty_read, StreamClass::Main, Deadline::after(timeout)).await {
        Err(deleted @ Fault::Refused(Refusal::RegionDeleted)) => deleted,
        _ => Fault::Refused(Refusal::SessionEnded),
    }
}

/// The failure to report for a call that makes a claim. The claim is about to be dropped, which undoes
/// the call if it did take effect. So its outcome is never unknown: to the caller it did not happen.
fn as_cancelled(fault: Fault) -> Fault {
    match fault {
        Fault::Failed(unknown @ Error::OutcomeUnknown { .. }) => {
            Error::unanswered(false, unknown.cause()).into()
        }
        fault => fault,
    }
}
