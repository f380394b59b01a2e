//! Queues lose no job, and have none acknowledged twice.

use std::time::Duration;

use dsm_client::Model::Linearizable;
use futures::FutureExt;
use futures::future::try_join_all;

use crate::support::{Result, User, assert_fails, start, start_alone, while_pending};

#[tokio::test]
async fn jobs_come_in_order_and_one_that_is_given_back_comes_first_again() -> Result {
    let cluster = start_alone().await?;
    let queue = User::join(&cluster, Linearizable).await?.jobs().await?;
    assert!(queue.try_pop(Duration::ZERO).await?.is_none());
    let mut waiting = Box::pin(queue.pop());
    while_pending(&mut waiting, queue.count()).await?;
    for job in 1..=3 {
        queue.push(&job).await?;
    }
    waiting.await?.give_back().await?;
    for expected in [(1, 2), (2, 1), (3, 1)] {
        let delivery = queue.pop().await?;
        assert_eq!((delivery.job()?, delivery.attempt()), expected);
        delivery.ack().await?;
    }
    assert!(queue.try_pop(Duration::from_millis(10)).await?.is_none());
    assert_eq!(queue.count().await?, 0);
    Ok(())
}

#[tokio::test]
async fn pops_and_deliveries_that_are_dropped_at_any_point_lose_no_job() -> Result {
    let cluster = start_alone().await?;
    let queue = User::join(&cluster, Linearizable).await?.jobs().await?;
    try_join_all((0..100).map(async |job| queue.push(&job).await)).await?;
    for micros in (0..4000).step_by(40) {
        let mut pop = Box::pin(queue.pop());
        if pop.as_mut().now_or_never().is_none() {
            std::thread::sleep(Duration::from_micros(micros));
        }
    }
    let mut jobs = Vec::new();
    for _ in 0..100 {
        let delivery = queue.pop().await?;
        jobs.push(delivery.job()?);
        delivery.ack().await?;
    }
    jobs.sort_unstable();
    assert_eq!((jobs, queue.count().await?), (Vec::from_iter(0..100), 0));
    Ok(())
}

#[tokio::test]
async fn a_consumer_that_was_cut_off_hears_of_it_first_and_cannot_acknowledge() -> Result {
    let cluster = start_alone().await?;
    let slow = User::mortal(&cluster, Linearizable).await?;
    let (own, queue) =
        (slow.jobs().await?, User::join(&cluster, Linearizable).await?.jobs().await?);
    queue.push(&1).await?;
    let stale = own.pop().await?;
    cluster.proxy().isolate(slow.party);
    let fresh = queue.pop().await?;
    assert!(stale.is_lost() && fresh.attempt() == 2);
    stale.lost().await;
    cluster.proxy().heal();
    // The acknowledgement is then not in flight while the client finds its session ended.
    own.count().await?;
    assert_fails!(stale.ack().await, LockLost, "went back");
    assert_eq!(queue.count().await?, 1);
    Ok(fresh.ack().await?)
}

#[tokio::test]
async fn each_job_is_acknowledged_exactly_once_while_leaders_are_killed() -> Result {
    const JOBS: i64 = 600;
    let cluster = start().await?;
    let producer = User::join(&cluster, Linearizable).await?.jobs().await?;
    let consumer = User::join(&cluster, Linearizable).await?.jobs().await?;
    let produce = async {
        for round in 0..3 {
            let leader = cluster.leader().await?;
            let jobs = round * JOBS / 3..(round + 1) * JOBS / 3;
            let pushes = try_join_all(jobs.map(async |job| producer.push(&job).await));
            let (pushed, killed) = tokio::join!(pushes, cluster.kill(leader));
            pushed?;
            killed?;
            cluster.restart(leader).await?;
        }
        Result::Ok(())
    };
    let consume_one = async |_| {
        let delivery = consumer.pop().await?;
        let job = delivery.job()?;
        delivery.ack().await?;
        Result::Ok(job)
    };
    let ((), mut jobs) = tokio::try_join!(produce, try_join_all((0..JOBS).map(consume_one)))?;
    jobs.sort_unstable();
    assert_eq!((jobs, producer.count().await?), (Vec::from_iter(0..JOBS), 0));
    Ok(())
}

#[tokio::test]
async fn a_job_of_another_type_can_be_set_aside_and_a_deletion_ends_a_wait() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let queue = user.jobs().await?;
    user.client.queue::<String>("jobs").open().await?.push(&"text".into()).await?;
    let delivery = queue.pop().await?;
    assert_fails!(delivery.job(), InvalidInput, "\"jobs\"", "i64");
    delivery.ack().await?;

    let mut waiting = Box::pin(queue.pop());
    while_pending(&mut waiting, queue.count()).await?;
    user.client.delete_region("jobs").await?;
    assert_fails!(waiting.await, NotFound);
    Ok(())
}
