//! Recorded histories of clients that mostly read their caches, under the faults of the demo.

use std::time::Duration;

use dsm_checker::{Verdict, check};
use dsm_client::Model;
use dsm_harness::{Ending, FaultKind, Mix, PATIENCE, Schedule, Workload, eventually};

use crate::support::{PAGE, Result, User, builder, start_with};

async fn holds_under_faults(model: Model, seed: u64) -> Result {
    let cluster = start_with(builder().seed(seed)).await?;
    let (mut clients, mut name) = (Vec::new(), String::new());
    for _ in 0..3 {
        let user = User::join(&cluster, model).await?;
        name = user.name().to_owned();
        clients.push(user.client);
    }
    let mix = Mix { stride: PAGE, writer_rest: Duration::from_millis(50), seed, ..Mix::default() };
    let workload = Workload::start(&clients, &name, mix).await?;
    Schedule::generate(seed, 3, Duration::from_secs(10), &FaultKind::ALL).run(&cluster).await?;
    let goal = workload.count(Ending::Completed) + 1000;
    eventually("work to go on", async || workload.count(Ending::Completed) > goal).await?;
    let history = workload.finish().await?.history;

    match check(&history, model.to_string().parse()?, PATIENCE)? {
        Verdict::Invalid(violation) => panic!("{violation}"),
        verdict => assert_eq!(verdict, Verdict::Valid),
    }
    for stats in clients.iter().map(dsm_client::Client::stats) {
        assert!(stats.hits > stats.misses, "{stats:?}");
    }
    Ok(())
}

#[tokio::test]
async fn reads_of_leased_pages_are_linearizable() -> Result {
    holds_under_faults(Model::Linearizable, 1).await?;
    holds_under_faults(Model::Linearizable, 2).await
}

#[tokio::test]
async fn reads_of_mirrored_pages_are_sequentially_consistent() -> Result {
    holds_under_faults(Model::Sequential, 3).await
}
