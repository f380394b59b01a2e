//! Waiting for the other parties.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use dsm_consistency::log::{ClaimState, Operation, Outcome};
use dsm_consistency::{Diff, Feature, Name, Refusal};
use tokio::sync::oneshot;

use crate::engine::log::{Claim, Fault};
use crate::handle::Handle;
use crate::net::{Deadline, StreamClass};
use crate::process::Intent;
use crate::rider::Rider;
use crate::{Error, Result};

/// One party's place at a barrier. Made by [`Region::barrier`](crate::Region::barrier).
///
/// The barrier can be passed any number of times. When a party is dropped, fails, times out or dies,
/// the barrier is broken: the others get [`Error::BarrierBroken`] instead of waiting for ever.
pub struct Barrier(Arc<Party>);

impl fmt::Debug for Barrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Barrier")
            .field("region", &self.0.handle.info.name.as_str())
            .field("name", &self.0.name.as_str())
            .field("passed", &self.0.passed)
            .finish_non_exhaustive()
    }
}

struct Party {
    handle: Arc<Handle>,
    name: Name,
    claim: Claim,
    /// The generations that this party has seen pass.
    passed: AtomicU64,
    left: AtomicBool,
}

impl Party {
    fn broken(&self, cause: &str) -> Error {
        let name = &self.name;
        let region = &self.handle.info.name;
        let cause = if self.handle.open.is_deleted() {
            "the region was deleted".to_owned()
        } else {
            format!("{cause}; every party must join it again")
        };
        let message = format!("barrier {name} of region {region} is broken: {cause}");
        Error::BarrierBroken { message }
    }

    fn explain(&self, fault: Fault) -> Error {
        match fault {
            Fault::Refused(Refusal::BarrierBroken) => {
                self.broken("a party left, timed out or died")
            }
            Fault::Refused(Refusal::SessionEnded) => {
                self.broken("this client was paused or cut off for too long")
            }
            fault => fault.into_error(),
        }
    }

    /// Leaves after a failure, and returns the error to report. `Unavailable` would say that the call is safe
    /// to repeat, and by now the barrier is broken.
    fn give_up(&self, error: Error) -> Error {
        self.leave();
        match error {
            Error::Unavailable { .. } => self.broken(&error.cause()),
            error => error,
        }
    }

    /// Breaks the barrier, so that the others do not wait for a party that has given up.
    fn leave(&self) {
        let had_left = self.left.swap(true, Ordering::Relaxed);
        if !had_left {
            self.claim.cancel();
        }
    }

    /// Waits until generation `round` passes. If that takes longer than `within`, it asks the cluster
    /// to break the barrier. The last party may arrive first, so the result is still the cluster's.
    async fn await_generation(&self, round: u64, within: Duration) -> Result<()> {
        let Self { handle, claim, .. } = self;
        let mut cause = "a party left, timed out or died".to_owned();
        let mut outcome = std::pin::pin!(claim.outcome(round, handle.timeout));
        let ended = async {
            if let Some(ended) = Deadline::after(within).within(&mut outcome).await {
                return ended;
            }
            cause = format!("not every party arrived within {within:?}");
            let give_up = Operation::Break { claim: claim.sequence(), round };
            claim.session().call(give_up, StreamClass::Main, handle.deadline()).await?;
            outcome.await
        };
        match ended.await {
            Ok((ClaimState::Passed, _)) => Ok(()),
            Ok((ClaimState::Gone | ClaimState::Granted(_) | ClaimState::Delivered(_), _)) => {
                Err(self.broken(&cause))
            }
            // This party's arrival is in the log, so the others may yet pass this generation.
            Err(fault) => Err(Error::unanswered(true, self.broken(&fault.into_error().cause()))),
        }
    }

    async fn arrive(&self, round: u64, writes: Diff, deadline: Deadline) -> Result<Outcome> {
        let claim = &self.claim;
        let arrive = |changes| Operation::Arrive { claim: claim.sequence(), round, changes };
        claim.publish(writes, arrive, deadline).await.map_err(|fault| self.explain(fault))
    }

    /// Returns the generation that has passed.
    async fn pass(self: &Arc<Self>, within: Duration, rider: Rider) -> Result<u64> {
        self.handle.origin.check()?;
        if self.left.load(Ordering::Relaxed) {
            return Err(self.broken("an earlier wait failed"));
        }
        let round = self.passed.load(Ordering::Relaxed);
        let deadline = self.handle.deadline();
        let (start, has_started) = oneshot::channel();

        let this = self.clone();
        let send = move |_, writes: Result<Diff>| async move {
            let arrival = async {
                let writes = writes?;
                start.send(()).ok();
                rider.ride(writes, |writes| this.arrive(round, writes, deadline)).await
            };
            // This task outlives a caller that stops waiting, so it must itself leave after a failure.
            arrival.await.map_err(|error| this.give_up(error))
        };
        // The wait follows the arrival without waiting for its reply, which saves a round trip.
        let this = self.clone();
        let passed = self.handle.runtime().call(async move {
            has_started.await.map_err(|_| Error::interrupted())?;
            this.await_generation(round, within).await
        });
        self.handle.publish(Intent::Arrive, deadline, send).await?;
        passed.await.map(|()| round)
    }
}

impl Barrier {
    pub(crate) async fn join(handle: &Arc<Handle>, name: &str, parties: u32) -> Result<Self> {
        handle.require(Feature::Barriers)?;
        let name: Name = name.parse().map_err(Error::invalid)?;
        let join = handle.call(|handle| async move {
            let region = handle.info.id;
            let claim =
                handle.log().join_barrier(region, name.clone(), parties, handle.deadline()).await?;
            Ok(Self(Arc::new(Party {
                handle,
                name,
                claim,
                passed: AtomicU64::new(0),
                left: AtomicBool::new(false),
            })))
        });
        join.await
    }

    /// Publishes the handle's buffered writes, and waits until every party has done the same. All
    /// their writes are then visible.
    ///
    /// A barrier that breaks after this party arrived does not take its writes back. If the future is
    /// dropped, the arrival stands, and the next call waits for the same generation. After any error
    /// the barrier is broken; after [`Error::OutcomeUnknown`] the others may first pass it once.
    pub async fn wait(&self) -> Result<()> {
        self.wait_timeout(Duration::MAX).await
    }

    /// As [`wait`](Self::wait), but breaks the barrier if the others have not arrived `within` the
    /// given time.
    pub async fn wait_timeout(&self, within: Duration) -> Result<()> {
        self.meet(within, Rider::default()).await.map(|round| self.mark_passed(round))
    }

    /// Arrives, and waits until the generation that it returns has passed. Until that is marked, the next
    /// call waits for the same one.
    pub(crate) async fn meet(&self, within: Duration, rider: Rider) -> Result<u64> {
        self.0.pass(within, rider).await.map_err(|error| self.give_up(error))
    }

    pub(crate) fn mark_passed(&self, round: u64) {
        self.0.passed.fetch_max(round + 1, Ordering::Relaxed);
    }

    /// Breaks the barrier because of a failure, and returns the error to report.
    pub(crate) fn give_up(&self, error: Error) -> Error {
        self.0.give_up(error)
    }

    /// Whether an arrival can carry a whole release of another handle's writes.
    pub(crate) fn can_carry_for(&self, handle: &Handle) -> bool {
        self.0.handle.is_beside(handle) && !self.0.handle.process.is_pending()
    }
}
