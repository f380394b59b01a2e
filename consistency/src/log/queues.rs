//! The operations on queues.
//!
//! A `pop` leaves a claim, as an acquire does: first a place in line, and then the hold on one job. So a
//! job is held by one call, and a late acknowledgement cannot remove it from under its next consumer.

use super::claims::Claim;
use super::machine::Step;
use super::{Answer, Event, Outcome, RegionState, StateMachine};
use crate::limits::MAX_PARTIES;
use crate::object::{Consumer, Encoding, Job, Kind, Object, Queue, check_value};
use crate::{Refusal, RegionId, RequestId, Sequence, SessionId};

impl RegionState {
    pub(super) fn queue(&self) -> Result<&Queue, Refusal> {
        match &self.object {
            Some(Object::Queue(queue)) => Ok(queue),
            Some(Object::Map(_)) | None => Err(self.is_not(Kind::Queue(Encoding::Json))),
        }
    }
}

impl StateMachine {
    pub(super) fn queue_mut(&mut self, id: RegionId) -> Result<&mut Queue, Refusal> {
        match &mut self.region_mut(id)?.object {
            Some(Object::Queue(queue)) => Ok(queue),
            Some(Object::Map(_)) | None => Err(Refusal::Malformed),
        }
    }

    /// Appends all of the jobs, or none.
    pub(super) fn push(&mut self, region: RegionId, jobs: &[Job], step: &mut Step<'_>) -> Answer {
        self.region(region)?.queue()?;
        jobs.iter().try_for_each(|job| check_value(&job.value))?;
        self.counters.resident_bytes =
            self.resident_after(jobs.iter().map(Job::resident_bytes).sum(), 0)?;
        let queue = self.queue_mut(region)?;
        for job in jobs {
            queue.push(job.clone());
        }
        step.changed_queues.insert(region);
        Ok(Outcome::Done)
    }

    pub(super) fn pop(
        &mut self,
        request_id: RequestId,
        region: RegionId,
        wait: bool,
        step: &mut Step<'_>,
    ) -> Answer {
        let queue = self.region(region)?.queue()?;
        if !wait && !queue.has_ready_job() {
            return Ok(Outcome::Busy);
        }
        if queue.waiting_consumers() >= MAX_PARTIES {
            return Err(Refusal::TooManyClaims { limit: MAX_PARTIES as u64 });
        }
        let consumer = Consumer::Waiting(self.queue_mut(region)?.next_turn());
        self.add_claim(request_id, Claim::Consumer { region, consumer }, step)?;
        step.changed_queues.insert(region);
        Ok(Outcome::Done)
    }

    /// Removes the job of each claim that still holds one, and says which did.
    pub(super) fn acknowledge(
        &mut self,
        session: SessionId,
        claims: &[Sequence],
        step: &mut Step<'_>,
    ) -> Answer {
        let mut acknowledged = Vec::with_capacity(claims.len());
        for &sequence in claims {
            let request_id = RequestId { session, sequence };
            let Some(&Claim::Consumer { region, consumer: Consumer::Holding(job) }) =
                self.claims.get(&request_id)
            else {
                acknowledged.push(false);
                continue;
            };
            self.counters.resident_bytes -= self.queue_mut(region)?.acknowledge(job);
            self.drop_claim(request_id, step);
            acknowledged.push(true);
        }
        Ok(Outcome::Acknowledged(acknowledged))
    }

    /// Hands ready jobs to waiting consumers. This comes at the end of a command, so that all the jobs
    /// which an ended session gives back are delivered again in their order.
    pub(super) fn deliver_jobs(&mut self, step: &mut Step<'_>) {
        while let Some(region) = step.changed_queues.pop_first() {
            while let Some((request_id, job)) = self.queue_mut(region).ok().and_then(Queue::deliver)
            {
                let consumer = Consumer::Holding(job);
                self.claims.insert(request_id, Claim::Consumer { region, consumer });
                step.events.push(Event::ClaimChanged(request_id));
            }
        }
    }
}
