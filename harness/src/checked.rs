//! Recorded readers and writers on all three engines at once, judged when they finish.

use std::time::Duration;

use dsm_checker::{Verdict, check};
use dsm_client::Client;
use dsm_client::Model::{self, Abd, Causal, Linearizable};
use dsm_consistency::PAGE_SIZE;

use crate::{Ending, Error, Mix, PATIENCE, Recording, Result, Workload, eventually, promise_of};

/// One model of each engine.
pub const ENGINES: [Model; 3] = [Linearizable, Abd, Causal];
const REST: Duration = Duration::from_millis(15);
/// How many writes show progress. A read may come from the cache, and so shows none.
const WRITES: u64 = 20;

/// A [`Workload`] on each of the [`ENGINES`].
#[derive(Debug)]
pub struct CheckedLoad(Vec<(Model, Workload)>);

impl CheckedLoad {
    /// Makes a region for each engine, named after its model. An operation may take `timeout`.
    pub async fn start(clients: [Client; 2], timeout: Duration) -> Result<Self> {
        let mix =
            Mix { readers: 1, reader_rest: REST, writer_rest: REST, timeout, ..Mix::default() };
        let mut workloads = Vec::new();
        for model in ENGINES {
            let name = model.to_string();
            clients[0].region(&name).size(2 * PAGE_SIZE as u64).model(model).create().await?;
            workloads.push((model, Workload::start(&clients, &name, mix).await?));
        }
        let load = Self(workloads);
        load.goes_on().await?;
        Ok(load)
    }

    /// Waits until every engine has completed more writes.
    pub async fn goes_on(&self) -> Result<()> {
        let goals: Vec<u64> = self.0.iter().map(|(_, it)| it.writes() + WRITES).collect();
        for ((model, workload), goal) in self.0.iter().zip(goals) {
            let is_reached = async || workload.writes() >= goal;
            eventually(&format!("work on {model} to go on"), is_reached).await?;
        }
        Ok(())
    }

    /// Fails unless the checker finds every history valid under its model.
    pub async fn finish(self) -> Result<Tally> {
        let finish = async |(model, workload): (Model, Workload)| (model, workload.finish().await);
        let mut tally = Tally::default();
        for (model, recording) in futures::future::join_all(self.0.into_iter().map(finish)).await {
            let Recording { history, samples } = recording?;
            let promise = promise_of(model).expect("each of these models has a check");
            match check(&history, promise, PATIENCE)? {
                Verdict::Valid => {}
                Verdict::Invalid(violation) => return Err(Error::Violated { model, violation }),
                Verdict::Unknown => {
                    let what = format!("a verdict on {model}");
                    return Err(dsm_admin::Error::Timeout { what, timeout: PATIENCE }.into());
                }
            }
            let completed = samples.iter().filter(|it| it.ending == Ending::Completed).count();
            tally.completed += completed;
            tally.failed += samples.len() - completed;
        }
        Ok(tally)
    }
}

/// How the operations of a [`CheckedLoad`] ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Those that happened.
    pub completed: usize,
    /// Those that were refused, or whose outcome is unknown.
    pub failed: usize,
}
