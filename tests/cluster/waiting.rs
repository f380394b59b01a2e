//! Sleeping until a word changes.

use std::time::Duration;

use dsm_client::Model::{LazyRelease, Linearizable, Release, Sequential, Weak};
use dsm_client::{Config, Region};

use crate::support::{PAGE, Result, User, assert_fails, start, start_alone, while_pending};

/// Takes long enough for a wait that began before it to have reached its node.
async fn a_moment(region: &Region) -> Result {
    assert_eq!(region.wait_while_timeout(0, 0, Duration::from_millis(50)).await?, None);
    Ok(())
}

#[tokio::test]
async fn a_waiter_wakes_for_its_own_word_and_sees_what_was_written_before() -> Result {
    let cluster = start().await?;
    for model in [Linearizable, Sequential, Weak, Release, LazyRelease] {
        let (waiter, writer) =
            (User::join(&cluster, model).await?, User::join(&cluster, model).await?);
        waiter.caches(PAGE).await?;
        let mut wait = Box::pin(waiter.wait_while(0, 0));
        let no_change = async {
            a_moment(&waiter).await?;
            tokio::try_join!(writer.swap(0, 0), writer.swap(8, 1))?;
            a_moment(&waiter).await
        };
        while_pending(&mut wait, no_change).await?;

        writer.store(PAGE, 7u64).await?;
        writer.swap(0, 1).await?;
        assert_eq!((wait.await?, waiter.word(PAGE).await?), (1, 7), "on {model}");
        assert_eq!(waiter.wait_while(0, 0).await?, 1, "a word that differs ends the wait at once");
    }
    Ok(())
}

#[tokio::test]
async fn a_waiter_whose_node_is_cut_off_from_its_peers_wakes_or_fails() -> Result {
    let cluster = start().await?;
    for (model, leads) in [(Sequential, false), (Linearizable, true)] {
        let leader = cluster.leader().await?;
        let node = if leads { leader } else { cluster.peers_of(leader)[0] };
        let prefer = |config: Config| config.prefer_node(node.to_string());
        let free = User::join_with(&cluster, model, prefer).await?;
        let tied = User::join_at(&cluster, model, node).await?;
        let (tied, writer) = (tied.impatient(&tied).await?, User::join(&cluster, model).await?);
        let mut waits =
            Box::pin(async { tokio::join!(free.wait_while(0, 0), tied.wait_while(0, 0)) });
        while_pending(&mut waits, a_moment(&free)).await?;

        cluster.isolate_from_peers(node);
        writer.store(0, 1u64).await?;
        let (woken, stranded) = waits.await;
        assert_eq!(woken?, 1);
        assert_fails!(stranded, Unavailable, "in touch with a majority");
        cluster.proxy().heal();
    }
    Ok(())
}

#[tokio::test]
async fn deleting_a_region_ends_the_waits_on_it() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let (_guard, barrier) = (user.acquire("lock").await?, user.barrier("step", 2).await?);
    let mut waits = Box::pin(async {
        tokio::join!(user.wait_while(0, 0), user.acquire("lock"), barrier.wait())
    });
    while_pending(&mut waits, user.sees_line(1, 1)).await?;

    user.client.delete_region(user.name()).await?;
    let (word, lock, barrier) = waits.await;
    assert_fails!(word, NotFound);
    assert_fails!(lock, NotFound);
    assert_fails!(barrier, BarrierBroken);
    Ok(())
}
