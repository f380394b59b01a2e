//! A cache may lag, but it never goes back, gets stuck or shows half a write.

use std::cell::Cell;
use std::time::Instant;

use dsm_client::Model::{LazyRelease, Linearizable, Release, Sequential, Weak};
use dsm_client::{Config, MAX_ACCESS};
use dsm_harness::{Node, PATIENCE, Resident, eventually};

use crate::support::{
    PAGE, Result, User, assert_fails, builder, kill_all, start, start_all, start_alone, start_calm,
    start_with, while_pending,
};

const FLAG: u64 = 16 * PAGE;

#[tokio::test]
async fn a_fill_that_is_delayed_past_a_write_does_not_hide_it() -> Result {
    let cluster = start_alone().await?;
    for model in [Linearizable, Sequential, Weak, Release, LazyRelease] {
        let (reader, writer) =
            (User::join(&cluster, model).await?, User::join(&cluster, model).await?);
        writer.swap(0, 1).await?;

        cluster.proxy().hold(Node(1), reader.party);
        let mut fill_and_flag =
            Box::pin(async { tokio::try_join!(biased; reader.map(0..PAGE), reader.swap(FLAG, 1)) });
        while_pending(&mut fill_and_flag, writer.wait_while(FLAG, 0)).await?;
        writer.swap(0, 2).await?;
        cluster.proxy().heal();
        fill_and_flag.await?;

        if model != Linearizable {
            reader.swap(FLAG, 2).await?;
        }
        assert_eq!((reader.word(0).await?, reader.caches(0).await?), (2, 2), "on {model}");
    }
    Ok(())
}

#[tokio::test]
async fn a_reader_whose_node_dies_sees_the_one_write_that_it_missed() -> Result {
    let cluster = start().await?;
    for model in [Sequential, Linearizable] {
        let (reader, writer) =
            (User::join(&cluster, model).await?, User::join(&cluster, model).await?);
        let node = cluster.leader().await?;
        assert_eq!(reader.caches(0).await?, 0);

        reader.deafen(&cluster);
        cluster.kill(node).await?;
        writer.store(0, 1u64).await?;
        cluster.proxy().heal();

        match model {
            Linearizable => assert_eq!(reader.word(0).await?, 1),
            _ => reader.sees(0, 1).await?,
        }
        cluster.start(node).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_reader_never_goes_back_while_every_node_restarts() -> Result {
    let cluster = start().await?;
    let writer = User::join(&cluster, Sequential).await?;
    let prefer = |config: Config| config.prefer_node("n2");
    let reader = User::join_with(&cluster, Sequential, prefer).await?;
    let seen = Cell::new(0);
    let write_and_read = async {
        loop {
            let written = writer.fetch_add(0, 1).await.unwrap() + 1;
            assert_eq!(writer.word(0).await.unwrap(), written);
        }
    };
    let read = async {
        loop {
            let found = reader.word(0).await.unwrap();
            assert!(seen.replace(found) <= found);
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    };
    let restart = async {
        for restarts in (0..3).rev() {
            let goal = seen.get() + 50;
            eventually("the reader to advance", async || seen.get() > goal).await?;
            if restarts > 0 {
                kill_all(&cluster).await?;
                start_all(&cluster).await?;
            }
        }
        Ok(())
    };
    tokio::select! {
        done = restart => done,
        never = write_and_read => never,
        never = read => never,
    }
}

#[tokio::test]
async fn a_client_that_moves_to_a_lagging_node_waits_for_it_to_catch_up() -> Result {
    let cluster = start_calm().await?;
    let user = User::join_with(&cluster, Sequential, |config| config.cache_bytes(0)).await?;
    let impatient = user.impatient(&user).await?;
    let leader = cluster.leader().await?;
    let [laggard, other] = cluster.peers_of(leader)[..] else { panic!("there are three nodes") };
    user.store(0, 1u64).await?;
    User::join_at(&cluster, Sequential, laggard).await?.sees(0, 1).await?;

    // For two election timeouts the laggard believes in its leader, and is the only node that does.
    cluster.isolate_from_peers(laggard);
    user.store(0, 2u64).await?;
    cluster.kill(other).await?;
    cluster.restart(leader).await?;
    for _ in 0..2 {
        assert_fails!(impatient.load::<u64>(0).await, Unavailable);
    }

    cluster.proxy().heal();
    assert_eq!(user.word(0).await?, 2);
    Ok(())
}

#[tokio::test]
async fn a_loop_of_hits_on_a_single_thread_sees_whole_writes_and_starves_none() -> Result {
    const LAST: u64 = 100;
    const ACROSS_PAGES: u64 = PAGE - 32;
    let cluster = start().await?;
    for model in [Sequential, Linearizable] {
        let (reader, writer) =
            (User::join(&cluster, model).await?, User::join(&cluster, model).await?);
        reader.map(0..2 * PAGE).await?;
        reader.caches(0).await?;
        let writes = std::thread::spawn(move || {
            let store = |value| futures::executor::block_on(writer.store(ACROSS_PAGES, [value; 8]));
            (1..=LAST).try_for_each(store)
        });

        let (began, mut seen) = (Instant::now(), 0);
        while seen < LAST {
            let words: [u64; 8] = reader.load(ACROSS_PAGES).await?;
            assert!(words == [words[0]; 8] && words[0] >= seen, "{words:?} after {seen}");
            assert!(began.elapsed() < PATIENCE, "the reader is stuck at {seen} on {model}");
            seen = words[0];
        }
        writes.join().expect("the writer does not panic")?;
    }
    Ok(())
}

#[tokio::test]
async fn updates_for_a_frozen_reader_do_not_pile_up_in_its_node() -> Result {
    const MEBIBYTES: u8 = 160;
    let cluster =
        start_with(builder().nodes(1).tuning(|it| it.log_bytes = dsm_wire::ByteSize(1 << 20)))
            .await?;
    let reader = User::join(&cluster, Sequential).await?;
    let writer = User::join(&cluster, Sequential).await?;
    reader.map(0..MAX_ACCESS as u64).await?;
    let peak = || Resident::of(&cluster, Node(1)).unwrap().peak;
    let before = peak();

    let paused = reader.freeze();
    for fill in 1..=MEBIBYTES {
        writer.write(0, &vec![fill; MAX_ACCESS]).await?;
    }
    let growth = peak() - before;
    assert!(growth < f64::from(MEBIBYTES) / 2.0, "the node grew by {growth} MiB");
    drop(paused);
    reader.sees(0, u64::from_ne_bytes([MEBIBYTES; 8])).await
}
