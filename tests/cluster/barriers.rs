//! Meeting at a barrier, and learning that the others will not come.

use std::time::Duration;

use dsm_client::Model::{LazyRelease, Linearizable, Release, Sequential, Weak};
use dsm_harness::Node;
use futures::future::try_join_all;

use crate::support::{Result, User, assert_fails, start, start_alone, while_pending};

#[tokio::test]
async fn every_party_sees_all_writes_of_a_round_even_when_the_leader_dies() -> Result {
    let cluster = start().await?;
    let party = async |(model, place): (_, u64)| -> Result {
        let prefer =
            |config: dsm_client::Config| config.prefer_node(Node(place as usize + 1).to_string());
        let user = User::join_with(&cluster, model, prefer).await?;
        let barrier = user.barrier("step", 3).await?;
        for round in 1..=10u64 {
            user.store(8 * place, round).await?;
            barrier.wait().await?;
            assert_eq!(user.load::<[u64; 3]>(0).await?, [round; 3], "on {model}");
            if (model, place, round) == (Release, 0, 3) {
                cluster.kill(cluster.leader().await?).await?;
            }
            barrier.wait().await?;
        }
        Ok(())
    };
    let models = [Linearizable, Sequential, Weak, Release, LazyRelease];
    let parties = models.into_iter().flat_map(|model| (0..3).map(move |place| (model, place)));
    try_join_all(parties.map(party)).await.map(drop)
}

#[tokio::test]
async fn a_party_that_times_out_breaks_the_barrier_until_all_join_again() -> Result {
    let cluster = start_alone().await?;
    let (a, b) = (User::join(&cluster, Release).await?, User::join(&cluster, Release).await?);
    let (patient, hasty) = (a.barrier("step", 3).await?, b.barrier("step", 3).await?);

    let (waited, gave_up) =
        tokio::join!(patient.wait(), hasty.wait_timeout(Duration::from_millis(50)));
    assert_fails!(gave_up, BarrierBroken, "not every party arrived within 50ms");
    assert_fails!(waited, BarrierBroken, "join it again");
    assert_fails!(patient.wait().await, BarrierBroken);

    let (one, two) = (a.barrier("step", 2).await?, b.barrier("step", 2).await?);
    drop((patient, hasty));
    tokio::try_join!(one.wait(), two.wait())?;
    Ok(())
}

#[tokio::test]
async fn a_party_that_leaves_or_dies_breaks_the_barrier() -> Result {
    let cluster = start_alone().await?;
    let (a, b) = (User::join(&cluster, Release).await?, User::mortal(&cluster, Release).await?);

    let (stays, leaves) = (a.barrier("step", 2).await?, b.barrier("step", 2).await?);
    drop(leaves);
    assert_fails!(stays.wait().await, BarrierBroken);

    let (stays, _dies) = (a.barrier("step", 2).await?, b.barrier("step", 2).await?);
    cluster.proxy().isolate(b.party);
    assert_fails!(stays.wait().await, BarrierBroken, "died");
    Ok(())
}

#[tokio::test]
async fn a_wait_that_is_dropped_and_repeated_counts_as_one_arrival() -> Result {
    let cluster = start_alone().await?;
    let (a, b) = (User::join(&cluster, Release).await?, User::join(&cluster, Release).await?);
    let (early, late) = (a.barrier("step", 2).await?, b.barrier("step", 2).await?);

    for arrival in 1..=2u64 {
        a.store(0, arrival).await?;
        while_pending(&mut Box::pin(early.wait()), b.wait_while(0, arrival - 1)).await?;
    }
    late.wait().await?;
    Ok(early.wait().await?)
}

#[tokio::test]
async fn a_party_with_another_size_or_one_too_many_is_refused_and_breaks_nothing() -> Result {
    let cluster = start_alone().await?;
    let (a, b) = (User::join(&cluster, Release).await?, User::join(&cluster, Release).await?);
    let one = a.barrier("step", 2).await?;
    assert_fails!(b.barrier("step", 3).await, InvalidInput, "2 parties, not 3");
    let two = b.barrier("step", 2).await?;
    assert_fails!(b.barrier("step", 2).await, InvalidInput, "already joined");
    assert_fails!(b.barrier("none", 0).await, InvalidInput, "at least one party");
    tokio::try_join!(one.wait(), two.wait())?;
    Ok(())
}

#[tokio::test]
async fn a_party_that_is_cut_off_after_it_arrived_cannot_know_whether_the_others_pass() -> Result {
    let cluster = start_alone().await?;
    let (a, b) = (User::join(&cluster, Release).await?, User::join(&cluster, Release).await?);
    let impatient = a.impatient(&a).await?;
    let (early, late) = (impatient.barrier("step", 2).await?, b.barrier("step", 2).await?);

    impatient.store(0, 1u64).await?;
    let mut wait = Box::pin(early.wait());
    // Its reads wait until its arrival has been acknowledged.
    assert_eq!(while_pending(&mut wait, impatient.load::<u64>(0)).await?, 1);
    cluster.proxy().isolate(a.party);
    assert_fails!(wait.await, OutcomeUnknown, "join it again");
    Ok(late.wait().await?)
}
