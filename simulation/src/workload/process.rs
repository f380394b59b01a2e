//! One process: a handle on a region, its pace, and what it makes of each call's result.

use std::fmt::{Debug, Display};
use std::sync::Arc;
use std::time::Duration;

use dsm_client::{Client, Error, Model, Region};

use super::stage::{Phase, Seat, Stage};
use crate::chance::Chance;
use crate::cluster::TICK;
use crate::coverage::Seen;
use crate::trace::Trace;

/// What a caller knows of a call's effect.
#[derive(Debug)]
pub(super) enum Outcome<T> {
    Done(T),
    /// It did not happen, and never will.
    Failed,
    /// It may have happened, or may yet.
    Unknown,
}

impl<T> Outcome<T> {
    pub(super) fn done(self) -> Option<T> {
        match self {
            Self::Done(value) => Some(value),
            _ => None,
        }
    }
}

/// Sorts an error by its effect. One that no fault can excuse fails the run.
pub(super) fn classify<T>(trace: &Trace, call: impl Display, error: &Error) -> Outcome<T> {
    trace.note(format_args!("{call}: {error}"));
    match error {
        Error::OutcomeUnknown { .. } => {
            trace.count(Seen::UnknownOutcome);
            return Outcome::Unknown;
        }
        Error::Unavailable { .. } => trace.count(Seen::Refusal),
        Error::LockLost { .. } => trace.count(Seen::LostLock),
        Error::BarrierBroken { .. } => trace.count(Seen::BrokenBarrier),
        Error::ContinuityLost { .. } => trace.count(Seen::LostContinuity),
        Error::LimitReached { .. } if trace.times_seen(Seen::FullDisk) > 0 => {
            trace.count(Seen::Refusal)
        }
        _ => trace.fail(format_args!("{call}: {error:?}")),
    }
    Outcome::Failed
}

pub(crate) struct Process {
    pub(super) id: u64,
    pub(super) seat: Seat,
    pub(super) region: Arc<Region>,
    pub(super) chance: Chance,
    pub(super) stage: Arc<Stage>,
    pub(super) client: Client,
    /// The phase in which the present round of calls began.
    round: Phase,
    pub(super) has_lost_continuity: bool,
    /// Whether the cache served the last call.
    pub(super) has_hit: bool,
}

impl Process {
    pub(super) fn new(
        stage: Arc<Stage>,
        seat: Seat,
        client: Client,
        region: Region,
        chance: Chance,
    ) -> Self {
        let (id, round, region) = (stage.serial(), stage.phase(), Arc::new(region));
        Self {
            id,
            seat,
            region,
            chance,
            stage,
            client,
            round,
            has_lost_continuity: false,
            has_hit: false,
        }
    }

    /// Waits for the next round of calls, and says whether there is one. Rounds come in bursts, so
    /// that few calls still make many races.
    pub(super) async fn proceed(&mut self) -> bool {
        let pause = match (self.stage.is_stormy() || self.is_awaited(), self.chance.percent(50)) {
            (true, true) => 0..3,
            (true, false) => 10..100,
            (false, _) => 50..250,
        };
        tokio::time::sleep(self.chance.millis(pause)).await;
        self.round = self.stage.phase();
        self.round != Phase::End && !self.has_lost_continuity
    }

    /// Whether the run is waiting for this process to make progress.
    pub(super) fn is_awaited(&self) -> bool {
        self.stage.awaits(self.seat)
    }

    /// Notes that the present round has done all that it set out to.
    pub(super) fn progressed(&self) {
        self.stage.satisfy(self.seat, self.round);
    }

    /// Makes a call and waits for its result.
    pub(super) async fn call<T: Debug>(
        &mut self,
        what: impl Display,
        call: impl Future<Output = dsm_client::Result<T>>,
    ) -> Outcome<T> {
        let (trace, what) = (&self.stage.trace, self.describe(what));
        trace.note(format_args!("{what} ..."));
        let (hits, mut call) = (self.client.stats().hits, std::pin::pin!(call));
        let at_once = futures::poll!(&mut call);
        self.has_hit = self.client.stats().hits > hits;
        if self.has_hit {
            let is_leased = self.region.model() == Model::Linearizable;
            trace.count(if is_leased { Seen::LeaseHit } else { Seen::MirrorHit });
        }
        let result = match at_once {
            std::task::Poll::Ready(result) => result,
            std::task::Poll::Pending => call.await,
        };
        match result {
            Ok(value) => {
                trace.note(format_args!("{what}: {value:?}"));
                trace.count(Seen::Success);
                Outcome::Done(value)
            }
            Err(error) => {
                self.has_lost_continuity |= matches!(error, Error::ContinuityLost { .. });
                classify(trace, what, &error)
            }
        }
    }

    /// Makes a call, and now and then drops it before it has ended.
    pub(super) async fn call_or_drop<T: Debug>(
        &mut self,
        what: impl Display,
        call: impl Future<Output = dsm_client::Result<T>>,
    ) -> Outcome<T> {
        if !self.stage.is_stormy() || self.chance.percent(96) {
            return self.call(what, call).await;
        }
        let (patience, description) = (self.chance.millis(0..4), self.describe(&what));
        tokio::time::timeout(patience, self.call(what, call)).await.unwrap_or_else(|_| {
            self.stage.trace.note(format_args!("{description}: dropped"));
            self.stage.trace.count(Seen::Cancellation);
            Outcome::Unknown
        })
    }

    /// Marks a moment at which a fault would hurt most, and gives one that lies in wait time to strike.
    /// Says whether one did.
    pub(super) async fn expose(&self) -> bool {
        let is_ambushed = self.stage.spring_ambush(self.seat.client);
        if is_ambushed {
            tokio::time::sleep(TICK + Duration::from_millis(1)).await;
        }
        is_ambushed
    }

    /// Fails the run.
    pub(super) fn accuse(&self, violation: impl Display) {
        self.stage.trace.fail(self.describe(violation));
    }

    fn describe(&self, what: impl Display) -> String {
        format!("{} process {}: {what}", self.region.name(), self.id)
    }
}
