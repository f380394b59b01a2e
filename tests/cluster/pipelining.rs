//! Writes that return once they are queued.

use dsm_client::Model::Sequential;

use crate::support::{PAGE, Result, User, assert_fails, builder, start, start_alone, start_with};

#[tokio::test]
async fn a_pipelined_write_returns_at_once_and_a_read_waits_for_it() -> Result {
    let cluster = start().await?;
    let user = User::join(&cluster, Sequential).await?;
    let region = user.pipelined().await?;
    assert_eq!(user.caches(0).await?, 0);

    let paused = user.freeze();
    for value in 1..=100u64 {
        region.store(0, value).await?;
    }
    let mut read = Box::pin(region.load::<u64>(0));
    assert!(futures::poll!(&mut read).is_pending());
    drop(paused);
    assert_eq!(read.await?, 100);
    Ok(())
}

#[tokio::test]
async fn pipelined_writes_land_in_order_across_the_death_of_the_leader() -> Result {
    const WORDS: u64 = 40_000;
    let cluster = start().await?;
    let (writer, reader) =
        (User::join(&cluster, Sequential).await?, User::join(&cluster, Sequential).await?);
    let (region, leader) = (writer.pipelined().await?, cluster.leader().await?);

    let write = async {
        for word in 1..=WORDS {
            region.store(8 * word, word).await?;
            region.store(0, word).await?;
        }
        Result::Ok(region.flush().await?)
    };
    let read = async {
        let mut count = reader.wait_while(0, 0).await?;
        cluster.kill(leader).await?;
        while count < WORDS {
            let before = count;
            count = reader.wait_while(0, before).await?;
            assert!(count > before);
            let mut words = vec![0u64; count as usize];
            reader.read(8, dsm_client::bytemuck::cast_slice_mut(&mut words)).await?;
            assert!(words.into_iter().eq(1..=count), "a write before number {count} is missing");
        }
        Ok(())
    };
    tokio::try_join!(write, read).map(drop)
}

#[tokio::test]
async fn a_pipelined_write_that_fails_stops_those_behind_it_until_it_is_reported() -> Result {
    let one_page = builder().nodes(1).limits(|it| it.resident_bytes = dsm_wire::ByteSize(PAGE));
    let cluster = start_with(one_page).await?;
    let user = User::join(&cluster, Sequential).await?;
    let region = user.pipelined().await?;

    let paused = user.freeze();
    for (offset, value) in [(0, 1u64), (PAGE, 2), (8, 3)] {
        region.store(offset, value).await?;
    }
    drop(paused);

    assert_fails!(region.load::<u64>(0).await, LimitReached);
    assert_fails!(region.flush().await, LimitReached, "resident_bytes");
    assert_eq!(region.load::<[u64; 2]>(0).await?, [1, 0]);
    Ok(())
}

#[tokio::test]
async fn closing_the_client_lets_its_pipelined_writes_land() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Sequential).await?;
    let region = user.pipelined().await?;

    let paused = user.freeze();
    for page in 1..=200 {
        region.store(page * PAGE, [page; 512]).await?;
    }
    let mut close = Box::pin(user.client.clone().close());
    assert!(futures::poll!(&mut close).is_pending());
    drop(paused);
    close.await;
    assert_eq!(User::join(&cluster, Sequential).await?.word(200 * PAGE).await?, 200);
    Ok(())
}
