//! A release of any permitted shape succeeds, and reaches caches and waiters whole.

use dsm_client::MAX_ACCESS;
use dsm_client::Model::{LazyRelease, Release};

use crate::support::{PAGE, Result, User, start_alone, while_pending};

const MIB: u64 = 1 << 20;

#[tokio::test]
async fn a_release_of_a_million_runs_reaches_caches_and_waiters() -> Result {
    const LAST: u64 = 16 * MIB - 16;
    let cluster = start_alone().await?;
    for model in [Release, LazyRelease] {
        let writer = User::join(&cluster, model).await?;
        let reader = User::join(&cluster, model).await?;
        reader.map(0..MIB).await?;
        reader.map(LAST..LAST + 8).await?;
        let mut guard = writer.acquire("all").await?;
        for offset in (0..=LAST).step_by(16) {
            guard.store(offset, offset + 1).await?;
        }
        let mut woken = Box::pin(reader.wait_while(LAST, 0));
        while_pending(&mut woken, reader.locks()).await?;
        guard.release().await?;
        assert_eq!(woken.await?, LAST + 1, "on {model}");
        let words = [reader.word(0).await?, reader.word(8).await?, reader.word(LAST).await?];
        assert_eq!(words, [1, 0, LAST + 1], "on {model}");
    }
    Ok(())
}

#[tokio::test]
async fn the_largest_release_reaches_readers_that_cache_all_of_it_and_costs_them_no_lock() -> Result
{
    const SIZE: u64 = 64 * MIB;
    let cluster = start_alone().await?;
    let roomy = |config: dsm_client::Config| config.cache_bytes(2 * SIZE as usize);
    let writer = User::join_with(&cluster, Release, roomy).await?;
    let reader = User::join_with(&cluster, Release, roomy).await?;
    let held = reader.acquire("other").await?;
    for user in [&writer, &reader] {
        user.map(0..SIZE).await?;
    }
    for offset in (0..SIZE).step_by(MAX_ACCESS) {
        writer.write(offset, &vec![1; MAX_ACCESS]).await?;
    }
    writer.sync().await?;
    reader.sync().await?;
    for user in [&writer, &reader] {
        for offset in [0, SIZE / 2, SIZE - PAGE] {
            assert_eq!(user.load::<u8>(offset).await?, 1);
        }
    }
    Ok(held.release().await?)
}
