//! Recorded histories of clients that mostly read their caches, under the faults of the demo.

use std::time::Duration;

use dsm_checker::{Verdict, check};
use dsm_client::Model;
use dsm_harness::{
    Cluster, Ending, FaultKind, Mix, PATIENCE, Party, Schedule, Workload, eventually, promise_of,
};

use crate::support::{PAGE, Result, User, builder, start_with};

/// The demo's faults strike nodes, and a client that hears of them drops its cache. One that hears
/// nothing has only its clock to go by.
async fn cut_off_in_turn(cluster: &Cluster, clients: &[Party]) {
    for &client in clients {
        tokio::time::sleep(Duration::from_secs(1)).await;
        cluster.proxy().isolate(client);
        tokio::time::sleep(Duration::from_secs(1)).await;
        cluster.proxy().rejoin(client);
    }
}

async fn holds_under_faults(model: Model, seed: u64) -> Result {
    let cluster = start_with(builder().seed(seed)).await?;
    let (mut clients, mut parties) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let user = User::join(&cluster, model).await?;
        parties.push(user.party);
        clients.push(user.client);
    }
    let mix = Mix { stride: PAGE, writer_rest: Duration::from_millis(50), seed, ..Mix::default() };
    let workload = Workload::start(&clients, &model.to_string(), mix).await?;
    Schedule::generate(seed, 3, Duration::from_secs(10), &FaultKind::ALL).run(&cluster).await?;
    cut_off_in_turn(&cluster, &parties).await;
    let goal = workload.count(Ending::Completed) + 1000;
    eventually("work to go on", async || workload.count(Ending::Completed) > goal).await?;
    let history = workload.finish().await?.history;

    match check(&history, promise_of(model).unwrap(), PATIENCE)? {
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
    holds_under_faults(Model::Linearizable, 1).await
}

#[tokio::test]
async fn reads_of_mirrored_pages_are_sequentially_consistent() -> Result {
    holds_under_faults(Model::Sequential, 2).await
}
