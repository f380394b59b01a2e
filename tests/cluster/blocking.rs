//! The calls for programs without a runtime.

use dsm_client::Model::Release;
use dsm_client::blocking::Client;
use dsm_harness::PATIENCE;

use crate::support::{Result, assert_fails, start, start_alone};

const THREADS: u64 = 3;

fn count_and_meet(client: &Client, place: u64) -> Result {
    let region = client.region("counts").size(4096).model(Release).open_or_create()?;
    let barrier = region.barrier("done", THREADS as u32)?;
    let counter = region.mutex::<u64>("counter", 0)?;
    for _ in 0..10 {
        let mut held = counter.acquire()?;
        *held += 1;
        held.release()?;
    }
    region.store(8 + place, 1u8)?;
    barrier.wait_timeout(PATIENCE)?;
    assert_eq!(region.load::<u64>(0)?, 10 * THREADS);
    assert_eq!(region.load::<[u8; THREADS as usize]>(8)?, [1; THREADS as usize]);
    Ok(())
}

#[tokio::test]
async fn plain_threads_share_a_client_a_mutex_and_a_barrier() -> Result {
    let cluster = start().await?;
    let config = cluster.config()?.timeout(PATIENCE);
    let program = tokio::task::spawn_blocking(|| {
        let client = &Client::connect(config)?;
        std::thread::scope(|scope| {
            for place in 0..THREADS {
                scope.spawn(move || count_and_meet(client, place).unwrap());
            }
        });
        client.clone().close();
        assert_fails!(client.regions(), Closed);
        Ok(())
    });
    program.await?
}

#[tokio::test]
async fn blocking_calls_work_on_the_only_thread_of_a_runtime() -> Result {
    let cluster = start_alone().await?;
    let client = Client::connect(cluster.config()?.timeout(PATIENCE))?;
    let region = client.region("count").size(8).create()?;
    // More calls than tokio lets one task make before it has to yield.
    for count in 0..300 {
        assert_eq!(region.fetch_add(0, 1)?, count);
    }
    assert_eq!(futures::executor::block_on(async { region.fetch_add(0, 1) })?, 300);
    Ok(())
}
