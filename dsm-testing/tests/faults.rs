//! Each fault, as a user's test would cause it.

use std::time::Duration;

use dsm_client::blocking::Client;
use dsm_client::{Error, Model};
use dsm_testing::Cluster;

type Result = std::result::Result<(), Box<dyn std::error::Error>>;

fn connect(cluster: &Cluster) -> Client {
    Client::connect(cluster.config().timeout(Duration::from_secs(30))).unwrap()
}

#[track_caller]
fn assert_unknown<T: std::fmt::Debug>(result: dsm_client::Result<T>) {
    assert!(matches!(result, Err(Error::OutcomeUnknown { .. })), "{result:?}");
}

#[test]
fn data_outlives_failovers_and_a_lost_majority() -> Result {
    let cluster = Cluster::start()?;
    let client = connect(&cluster);
    let counter = client.region("counter").size(8).create()?;
    let impatient = client.region("counter").timeout(Duration::from_secs(1));
    for round in 0..2 {
        let first = cluster.kill_leader()?;
        assert_eq!(counter.fetch_add(0, 1)?, round);
        assert_ne!(cluster.kill_leader()?, first);
        assert!(matches!(impatient.clone().open(), Err(Error::Unavailable { .. })));
        assert!(cluster.kill_leader().unwrap_err().to_string().contains("`restart`"));
        cluster.restart()?;
        assert!(client.status()?.iter().all(|node| node.up));
    }
    assert_eq!(counter.load::<u64>(0)?, 2);
    Ok(())
}

#[test]
fn an_ended_session_loses_all_that_it_held() -> Result {
    let cluster = Cluster::start()?;
    let (client, rival) = (connect(&cluster), connect(&cluster));
    cluster.end_session(&client)?;
    let region = client.region("r").size(8).model(Model::Release).create()?;
    let mut guard = region.acquire("lock")?;
    guard.store(0, 1u64)?;
    let online = client.map::<bool>("online").create()?;
    online.transaction().insert_ephemeral("me", &true).commit()?;
    let jobs = client.queue::<u8>("jobs").create()?;
    jobs.push(&7)?;
    let delivery = jobs.pop()?;

    cluster.end_session(&client)?;
    assert!(guard.is_lost() && delivery.is_lost());
    assert!(rival.region("r").open()?.try_acquire("lock", Duration::ZERO)?.is_some());
    assert_eq!(rival.map::<bool>("online").open()?.get("me")?, None);
    assert!(matches!(guard.release(), Err(Error::LockLost { .. })));
    assert!(matches!(delivery.ack(), Err(Error::LockLost { .. })));
    assert_eq!(jobs.pop()?.attempt(), 2);
    assert_eq!(region.acquire("lock")?.load::<u64>(0)?, 0);
    Ok(())
}

#[test]
fn a_change_whose_reply_is_lost_takes_effect_once_on_every_engine() -> Result {
    let cluster = Cluster::start()?;
    let client = connect(&cluster);
    for model in [Model::Linearizable, Model::Sequential, Model::Abd, Model::Causal] {
        let region = client.region(&model.to_string()).size(8).model(model).create()?;
        cluster.lose_reply(&client);
        assert_eq!(region.load::<u64>(0)?, 0);
        assert_unknown(region.store(0, 1u64));
        assert_eq!(region.load::<u64>(0)?, 1);
        region.store(0, 2u64)?;
    }
    let hits = client.map::<i64>("hits").create()?;
    cluster.lose_reply(&client);
    let refused = hits.transaction().expect("page", 7).insert("page", &9).commit();
    assert!(matches!(refused, Err(Error::Conflict { .. })), "{refused:?}");
    assert_unknown(hits.add("page", 1));
    assert_eq!(hits.add("page", 1)?, 2);
    Ok(())
}

#[test]
fn the_reply_that_is_lost_is_the_release_and_not_the_acquire() -> Result {
    let cluster = Cluster::start()?;
    let client = connect(&cluster);
    let total =
        client.region("r").size(8).model(Model::Entry).create()?.mutex::<u64>("total", 0)?;
    cluster.lose_reply(&client);
    assert_unknown(total.update(|total| *total += 1));
    assert_eq!(total.update(|total| *total)?, 1);
    Ok(())
}

#[tokio::test]
async fn the_calls_serve_an_async_test_with_one_thread() -> Result {
    let cluster = Cluster::start()?;
    let config = dsm_client::Config::from_dir(cluster.dir())?;
    let client = dsm_client::Client::connect(config.timeout(Duration::from_secs(30))).await?;
    let region = client.region("r").size(8).create().await?;
    let guard = region.acquire("lock").await?;
    cluster.kill_leader()?;
    cluster.end_session(&client)?;
    guard.lost().await;
    cluster.lose_reply(&client);
    assert_unknown(region.fetch_add(0, 1).await);
    Ok(())
}
