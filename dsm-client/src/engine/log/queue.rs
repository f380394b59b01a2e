//! The requests of one queue. They deal in encoded jobs.
//!
//! A `pop` is made as an acquire is: a call leaves a [`Claim`], and a long poll waits until that holds a job.
//! Dropping the claim gives the job back, wherever the call has got to.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::{ClaimState, Operation, Outcome};
use dsm_consistency::object::Job;
use dsm_consistency::{Refusal, RegionId};
use tokio::sync::mpsc;

use super::claim::{Claim, Settled};
use super::{Fault, LogEngine, SessionEpoch};
use crate::combine::Combiner;
use crate::net::{Deadline, StreamClass};
use crate::runtime::{Call, Runtime};
use crate::{Error, Result};

/// What a `pop` or an acknowledgement counts as in a batch.
const CLAIM_BYTES: usize = 64;

/// One opening of a queue. Its clones share it, and so share their batches.
#[derive(Debug)]
pub(crate) struct LogQueue {
    log: Arc<LogEngine>,
    id: RegionId,
    pushes: Arc<Combiner<Job, ()>>,
    /// A batch takes the time that each may wait for a job, and starts a task for each.
    pops: Arc<Combiner<Option<Duration>, Call<Option<HeldJob>>>>,
    acknowledgements: Arc<Combiner<Claim, bool>>,
}

/// A delivered job. Dropping it gives the job back.
#[derive(Debug)]
pub(crate) struct HeldJob {
    pub(crate) claim: Claim,
    /// The job must be taken for lost once this epoch is over.
    pub(crate) epoch: SessionEpoch,
    pub(crate) job: Job,
}

impl LogQueue {
    pub(crate) fn new(log: Arc<LogEngine>, id: RegionId) -> Arc<Self> {
        Arc::new(Self {
            log,
            id,
            pushes: Arc::default(),
            pops: Arc::default(),
            acknowledgements: Arc::default(),
        })
    }

    /// Appends a job, if it is small in one call with the others that are waiting.
    pub(crate) async fn push(
        self: &Arc<Self>,
        runtime: &Runtime,
        job: Job,
        deadline: Deadline,
    ) -> Result<()> {
        let approx_bytes = job.approx_bytes();
        let perform = || {
            let this = self.clone();
            |jobs, deadline| async move { this.push_all(jobs, deadline).await }
        };
        self.pushes.call_if_small(runtime, job, approx_bytes, deadline, perform).await
    }

    async fn push_all(&self, jobs: Vec<Job>, deadline: Deadline) -> Vec<Result<()>> {
        let count = jobs.len();
        let bytes: usize = jobs.iter().map(Job::approx_bytes).sum();
        let push = Operation::Push { region: self.id, jobs };
        let outcome = self.log.call(push, StreamClass::for_bytes(bytes as u64), deadline).await;
        vec![outcome.map(drop); count]
    }

    /// Takes the next job, or `None` if none comes `within` some time. Each `pop` is a call of its own, but
    /// those that are waiting leave together, and so share their datagrams and their entry.
    pub(crate) async fn pop(
        self: &Arc<Self>,
        runtime: &Runtime,
        within: Option<Duration>,
        deadline: Deadline,
    ) -> Result<Option<HeldJob>> {
        let perform = || {
            let this = self.clone();
            let runtime = runtime.clone();
            |waits, deadline| async move { this.start_pops(&runtime, waits, deadline).await }
        };
        self.pops.call(runtime, within, CLAIM_BYTES, deadline, perform).await?.await
    }

    /// Returns the tasks once each has its place in line, or has failed.
    async fn start_pops(
        self: Arc<Self>,
        runtime: &Runtime,
        waits: Vec<Option<Duration>>,
        deadline: Deadline,
    ) -> Vec<Result<Call<Option<HeldJob>>>> {
        let (joining, mut all_joined) = mpsc::channel(1);
        let start = |within: Option<Duration>| {
            let job_deadline = within.map(Deadline::after);
            Ok(runtime.call(self.clone().take(job_deadline, deadline, Some(joining.clone()))))
        };
        let tasks = waits.into_iter().map(start).collect();
        drop(joining);
        all_joined.recv().await;
        tasks
    }

    /// It drops `joining` once it is in line. The deadlines are as in [`Claim::settle`].
    async fn take(
        self: Arc<Self>,
        job_deadline: Option<Deadline>,
        mut deadline: Deadline,
        mut joining: Option<mpsc::Sender<()>>,
    ) -> Result<Option<HeldJob>> {
        loop {
            let session = self.log.sessions.live(deadline).await?;
            let pop = |wait| Operation::Pop { region: self.id, wait };
            let on_joined = || drop(joining.take());
            match Claim::settle(&session, self.id, pop, on_joined, 0, job_deadline, deadline).await
            {
                Ok(Some(Settled { claim, epoch, state: ClaimState::Delivered(job), .. })) => {
                    return Ok(Some(HeldJob { claim, epoch, job }));
                }
                Ok(Some(_)) => return Err(Error::unexpected()),
                Ok(None) => return Ok(None),
                // The consumer has lost only its place in line, and takes another in a new session.
                Err(Fault::Refused(Refusal::SessionEnded)) => {
                    deadline = Deadline::after(deadline.timeout);
                }
                Err(fault) => return Err(fault.into_error()),
            }
        }
    }

    /// Removes a claim's job, in one call with the others that are waiting. Returns false if the claim
    /// no longer held it.
    pub(crate) async fn acknowledge(
        &self,
        runtime: &Runtime,
        claim: Claim,
        deadline: Deadline,
    ) -> Result<bool> {
        let perform = || acknowledge_each;
        self.acknowledgements.call(runtime, claim, CLAIM_BYTES, deadline, perform).await
    }
}

async fn acknowledge_each(claims: Vec<Claim>, deadline: Deadline) -> Vec<Result<bool>> {
    let mut results = Vec::with_capacity(claims.len());
    for together in claims.chunk_by(|one, next| one.session().id() == next.session().id()) {
        let count = together.len();
        let claims = together.iter().map(Claim::sequence).collect();
        let acknowledge = Operation::Acknowledge { claims };
        results.extend(
            match together[0].session().call(acknowledge, StreamClass::Main, deadline).await {
                Ok(Outcome::Acknowledged(held)) if held.len() == count => {
                    held.into_iter().map(Ok).collect()
                }
                Ok(_) => vec![Err(Error::unexpected()); count],
                Err(Fault::Refused(Refusal::SessionEnded)) => vec![Ok(false); count],
                Err(fault) => vec![Err(fault.into_error()); count],
            },
        );
    }
    // After a failure the claim is dropped, which gives its job back if it still has it.
    for (claim, result) in claims.into_iter().zip(&results) {
        if result.is_ok() {
            claim.mark_consumed();
        }
    }
    results
}
