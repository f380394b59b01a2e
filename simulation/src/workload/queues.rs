//! Jobs that are pushed, held, given back and acknowledged. None may be lost, and of a job's deliveries only
//! the last may be acknowledged.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dsm_client::internal::open_any;
use dsm_client::{Client, Delivery, Queue, Region, Result};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Outcome, Process, Subject, Workload};
use crate::coverage::Seen;

/// What is known of one job. Its deliveries go by the number of their attempt.
#[derive(Debug, Default)]
struct Fate {
    /// Whether its push took effect, if that is known.
    is_pushed: Option<bool>,
    deliveries: Vec<u32>,
    acknowledged: BTreeSet<u32>,
    /// Those whose acknowledgement has not been refused.
    maybe_acknowledged: BTreeSet<u32>,
}

impl Fate {
    fn check(&self) -> Result<(), &'static str> {
        let attempts = BTreeSet::from_iter(&self.deliveries);
        if attempts.len() < self.deliveries.len() {
            Err("had two deliveries with one number")
        } else if self.is_pushed == Some(false) && !attempts.is_empty() {
            Err("was delivered though its push failed")
        } else if self.acknowledged.iter().any(|attempt| attempts.last() != Some(&attempt)) {
            Err("was acknowledged, and delivered again")
        } else if self.is_pushed == Some(true) || !attempts.is_empty() {
            let is_done =
                attempts.last().is_some_and(|last| self.maybe_acknowledged.contains(last));
            if is_done { Ok(()) } else { Err("was lost") }
        } else {
            Ok(())
        }
    }
}

#[derive(Default)]
pub(super) struct Queues(Mutex<BTreeMap<u64, Fate>>);

async fn open_queue(client: &Client, name: &str) -> Result<Queue<u64>> {
    client.queue(name).open_or_create().await
}

impl Queues {
    fn note<T>(&self, job: u64, change: impl FnOnce(&mut Fate) -> T) {
        change(self.0.lock().entry(job).or_default());
    }

    /// Returns the job and the attempt.
    fn receive(&self, delivery: &Delivery<u64>) -> (u64, u32) {
        let (job, attempt) = (delivery.job().expect("every job is a number"), delivery.attempt());
        self.note(job, |fate| fate.deliveries.push(attempt));
        (job, attempt)
    }

    async fn push(&self, process: &mut Process, queue: &Queue<u64>) -> Option<()> {
        let job = process.stage.serial();
        let outcome = process.call_or_drop(format!("push {job}"), queue.push(&job)).await;
        match outcome {
            Outcome::Done(()) => self.note(job, |fate| fate.is_pushed = Some(true)),
            Outcome::Failed => self.note(job, |fate| fate.is_pushed = Some(false)),
            Outcome::Unknown => {}
        }
        outcome.done()
    }

    async fn work(&self, process: &mut Process, queue: &Queue<u64>) -> Option<()> {
        let pop = queue.try_pop(process.chance.millis(0..60));
        let Some(delivery) = process.call_or_drop("pop", pop).await.done()? else {
            return Some(());
        };
        let (job, attempt) = self.receive(&delivery);
        if attempt > 1 {
            process.stage.trace.count(Seen::Redelivery);
        }
        process.expose().await;
        tokio::time::sleep(process.chance.millis(0..20)).await;
        match process.chance.within(0..10) {
            0 => return Some(()),
            1 => return process.call_or_drop("give back", delivery.give_back()).await.done(),
            _ => self.note(job, |fate| fate.maybe_acknowledged.insert(attempt)),
        }
        let outcome = process.call_or_drop(format!("ack {job}"), delivery.ack()).await;
        match outcome {
            Outcome::Done(()) => {
                process.stage.trace.count(Seen::Acknowledgement);
                self.note(job, |fate| fate.acknowledged.insert(attempt));
            }
            Outcome::Failed => self.note(job, |fate| fate.maybe_acknowledged.remove(&attempt)),
            Outcome::Unknown => {}
        }
        outcome.done()
    }

    async fn round(&self, process: &mut Process, queue: &Queue<u64>) -> Option<()> {
        if process.is_awaited() || process.chance.percent(60) {
            self.push(process, queue).await?;
        }
        self.work(process, queue).await
    }
}

impl Workload for Queues {
    fn open<'a>(
        &'a self,
        client: &'a Client,
        subject: &'a Subject,
    ) -> BoxFuture<'a, Result<Region>> {
        Box::pin(async move {
            open_queue(client, &subject.name).await?;
            open_any(client, &subject.name).await
        })
    }

    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let (client, region) = (process.client.clone(), process.region.clone());
            let Some(queue) = process.call("open", open_queue(&client, region.name())).await.done()
            else {
                return;
            };
            while process.proceed().await {
                self.round(process, &queue).await.inspect(|()| process.progressed());
            }
        })
    }

    /// Acknowledges the jobs that are left, so that the lost ones stand out.
    fn dump<'a>(
        &'a self,
        client: &'a Client,
        region: &'a Region,
    ) -> BoxFuture<'a, Result<Vec<u8>>> {
        Box::pin(async move {
            let queue = open_queue(client, region.name()).await?;
            while queue.count().await? > 0 {
                let Some(delivery) = queue.try_pop(Duration::from_millis(100)).await? else {
                    continue;
                };
                let (job, attempt) = self.receive(&delivery);
                self.note(job, |fate| fate.maybe_acknowledged.insert(attempt));
                delivery.ack().await?;
                self.note(job, |fate| fate.acknowledged.insert(attempt));
            }
            Ok(Vec::new())
        })
    }

    fn check(&self, _: &[u8]) -> Result<(), String> {
        let check = |(job, fate): (&u64, &Fate)| {
            fate.check().map_err(|violation| format!("job {job} {violation}: {fate:?}"))
        };
        self.0.lock().iter().try_for_each(check)
    }
}
