//! A recorded workload of pipelined handles.
//!
//! A pipelined write returns before its outcome is known. So a process queues a burst of writes and
//! then reads, which waits for them, and records the burst only afterwards. That loses the real
//! times, which none of the models with pipelining depends on.

use std::time::Duration;

use dsm_checker::{Action, Recorder};
use dsm_client::{Client, Error, Region};
use dsm_harness::wait_for;

use crate::faults::Progress;

pub const REGION: &str = "pipelined";
const WORDS: u64 = 6;
/// Spreads the words over two pages.
const STRIDE: u64 = 1024;
const TIMEOUT: Duration = Duration::from_millis(400);

/// Runs one process after another, each until its first error.
pub async fn work(client: &Client, recorder: &Recorder, progress: &Progress) {
    while progress.goes_on().await {
        let (region, process) = (open(client).await, progress.fresh_value());
        while progress.goes_on().await {
            match burst(&region, process, recorder, progress).await {
                Ok(()) => progress.complete(),
                Err(
                    Error::Unavailable { .. }
                    | Error::OutcomeUnknown { .. }
                    | Error::ContinuityLost { .. },
                ) => break,
                Err(error) => panic!("no fault explains this: {error}"),
            }
        }
    }
}

async fn open(client: &Client) -> Region {
    let opens = async || match client.region(REGION).pipelined().timeout(TIMEOUT).open().await {
        Err(Error::Unavailable { .. }) => None,
        opened => Some(opened.unwrap()),
    };
    wait_for("the region to open", opens).await.unwrap()
}

async fn burst(
    region: &Region,
    process: u64,
    recorder: &Recorder,
    progress: &Progress,
) -> Result<(), Error> {
    let any_word = || rand::random_range(0..WORDS);
    let writes: Vec<(u64, u64)> =
        (0..rand::random_range(0..5)).map(|_| (any_word(), progress.fresh_value())).collect();
    let word = any_word();
    let seen = async {
        for &(word, value) in &writes {
            region.store(word * STRIDE, value).await?;
        }
        region.load::<u64>(word * STRIDE).await
    };
    let seen = seen.await;
    for (word, value) in writes {
        let write = recorder.invoke(process, word, Action::write(value));
        if seen.is_ok() { write.ok() } else { write.info() }
    }
    seen.map(|value| recorder.invoke(process, word, Action::read()).ok_read(value))
}
