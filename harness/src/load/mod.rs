//! A load driver: it repeats an operation on many tasks, and times each one.
//!
//! In a *closed loop* a task starts its next operation when its last one ends, which finds the
//! highest rate. In an *open loop* operations fall due at a fixed rate, and each is timed from when
//! it was due. So a stall is charged to every operation that it held up, and not just to the few
//! that were in flight. Either way, no more operations are outstanding than there are workers.
//!
//! All the tasks run on the caller's thread, and share their tally without a lock.

mod measurement;
mod pacer;
mod regions;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::io;
use std::num::NonZeroU32;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::task::{JoinSet, LocalSet};

pub use self::measurement::{Failures, Latencies, Measurement};
use self::pacer::Pacer;
pub use self::regions::{Layout, RegionWorker};
use crate::Access;

/// An operation that is served from memory never yields, so its task does after this many.
const TURN: usize = 256;

/// One task's source of operations.
pub trait Worker: 'static {
    /// Why an operation failed.
    type Error;

    /// Performs one operation, and says which kind it was.
    fn operate(&mut self) -> impl Future<Output = Result<Access, Self::Error>>;

    /// Completes whatever the operations left queued. The time that it takes is part of the run.
    fn finish(&mut self) -> impl Future<Output = Result<(), Self::Error>> {
        async { Ok(()) }
    }
}

/// How long and how hard to drive some workers.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// How long to run before measuring. Failures count even then.
    pub warm_up: Duration,
    /// How long to measure.
    pub length: Duration,
    /// Operations a second, over all workers, in an open loop. `None` is a closed loop.
    pub rate: Option<NonZeroU32>,
}

struct Run<E> {
    measured_from: Instant,
    end: Instant,
    pacer: Option<Pacer>,
    measurement: RefCell<Measurement<E>>,
}

impl Load {
    /// Runs each worker on a task of its own. It fails only if the system has no timer to give.
    pub async fn run<W: Worker>(
        self,
        workers: impl IntoIterator<Item = W>,
    ) -> io::Result<Measurement<W::Error>> {
        let workers: Vec<W> = workers.into_iter().collect();
        let start = Instant::now();
        let (measured_from, end) = (start + self.warm_up, start + self.warm_up + self.length);
        let pacer = self.rate.map(|rate| Pacer::new(end, rate)).transpose()?;
        let measurement = RefCell::new(Measurement::new(measured_from));
        let run = Rc::new(Run { measured_from, end, pacer, measurement });

        let (local, mut tasks) = (LocalSet::new(), JoinSet::new());
        for worker in workers {
            tasks.spawn_local_on(run.clone().drive(worker), &local);
        }
        let work = local.run_until(tasks.join_all());
        match &run.pacer {
            None => drop(work.await),
            Some(pacer) => tokio::select! {
                biased;
                Err(error) = pacer.tick() => return Err(error),
                _ = work => {}
            },
        }

        let mut measurement = run.measurement.replace(Measurement::new(measured_from));
        measurement.close(Instant::now().max(end), run.pacer.as_ref().map_or(0, Pacer::unsent));
        Ok(measurement)
    }
}

impl<E> Run<E> {
    async fn drive(self: Rc<Self>, mut worker: impl Worker<Error = E>) {
        'run: loop {
            let mut now = Instant::now();
            for _ in 0..TURN {
                let start = match &self.pacer {
                    Some(pacer) => pacer.next(now).await,
                    None => (now < self.end).then_some(now),
                };
                let Some(start) = start else { break 'run };
                let result = worker.operate().await;
                now = Instant::now();
                // A closed loop counts by when an operation ends, or the rate would miss those that
                // straddle the end of the warm-up.
                let counts = if self.pacer.is_some() { start } else { now } >= self.measured_from;
                match result {
                    Ok(access) if counts => self.measurement.borrow_mut().add(access, start..now),
                    Ok(_) => {}
                    Err(error) => self.measurement.borrow_mut().fail(error),
                }
            }
            tokio::task::yield_now().await;
        }
        if let Err(error) = worker.finish().await {
            self.measurement.borrow_mut().fail(error);
        }
    }
}
