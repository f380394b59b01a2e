//! Recorded readers and writers on all three engines at once.

use std::time::Duration;

use dsm_checker::{Verdict, check};
use dsm_client::Model::{self, Abd, Causal, Linearizable};
use dsm_harness::{Cluster, Ending, Mix, PATIENCE, Workload, eventually, promise_of};

use crate::operator::connect;
use crate::support::{PAGE, Result};

/// One model of each engine.
pub const ENGINES: [Model; 3] = [Linearizable, Abd, Causal];
const REST: Duration = Duration::from_millis(15);

pub struct Load(Vec<(Model, Workload)>);

impl Load {
    /// Makes a region for each engine, named after its model. An operation may take `timeout`.
    pub async fn start(cluster: &Cluster, timeout: Duration) -> Result<Self> {
        let clients = [connect(cluster).await?, connect(cluster).await?];
        let mix =
            Mix { readers: 1, reader_rest: REST, writer_rest: REST, timeout, ..Mix::default() };
        let mut workloads = Vec::new();
        for model in ENGINES {
            let name = model.to_string();
            clients[0].region(&name).size(2 * PAGE).model(model).create().await?;
            workloads.push((model, Workload::start(&clients, &name, mix).await?));
        }
        let load = Self(workloads);
        load.goes_on().await?;
        Ok(load)
    }

    /// Waits until every engine has completed more operations.
    pub async fn goes_on(&self) -> Result {
        for (model, workload) in &self.0 {
            let goal = workload.count(Ending::Completed) + 40;
            let is_reached = async || workload.count(Ending::Completed) >= goal;
            eventually(&format!("work on {model} to go on"), is_reached).await?;
        }
        Ok(())
    }

    /// Checks every history against its model, and returns how many operations did not complete.
    pub async fn finish(self) -> Result<usize> {
        let finish = async |(model, workload): (Model, Workload)| (model, workload.finish().await);
        let mut failed = 0;
        for (model, recording) in futures::future::join_all(self.0.into_iter().map(finish)).await {
            let (recording, promise) = (recording?, promise_of(model).expect("it has a check"));
            match check(&recording.history, promise, PATIENCE)? {
                Verdict::Invalid(violation) => panic!("on {model}: {violation}"),
                verdict => assert_eq!(verdict, Verdict::Valid, "on {model}"),
            }
            failed += recording.samples.iter().filter(|it| it.ending != Ending::Completed).count();
        }
        Ok(failed)
    }
}
