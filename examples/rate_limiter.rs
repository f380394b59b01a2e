//! A rate limiter that several clients share: exactly the limit gets through in each window.
//!
//! `add` runs in the cluster, so no two calls get the same count. The call that creates the counter
//! sets its time to live, and later calls leave that alone. So a window opens with a user's first
//! call, and closes when the cluster removes the counter.
//!
//! Start a cluster with `dsm cluster up --detach`, then `cargo run --example rate_limiter`.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use dsm_client::{Client, Config, Map};
use tokio::task::JoinSet;

const CLIENTS: usize = 4;
const CALLS_EACH: usize = 15;
const TIMEOUT: Duration = Duration::from_secs(60);

struct Limit {
    calls: i64,
    window: Duration,
}

/// The window is long enough for all the calls to fall in it, however slow the machine is.
const HOURLY: Limit = Limit { calls: 25, window: Duration::from_secs(60 * 60) };
const BRIEF: Limit = Limit { calls: 1, window: Duration::from_millis(500) };

impl Limit {
    async fn admits(&self, counters: &Map<i64>, user: &str) -> Result<bool> {
        Ok(counters.add(user, 1).ttl(self.window).await? <= self.calls)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let client = connect().await?;
    let name = format!("rate-limiter-{}", SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
    let counters = client.map::<i64>(&name).create().await?;
    let result = tokio::try_join!(share_a_limit(&name), outlast_a_window(&counters));
    let deleted = client.delete_region(&name).await;
    client.close().await;
    result?;
    Ok(deleted?)
}

async fn connect() -> Result<Client> {
    Ok(Client::connect(Config::discover()?.timeout(TIMEOUT)).await?)
}

async fn share_a_limit(map: &str) -> Result<()> {
    let callers: JoinSet<_> = (0..CLIENTS).map(|_| call_repeatedly(map.to_owned())).collect();
    let admitted = callers.join_all().await.into_iter().sum::<Result<i64>>()?;
    ensure!(admitted == HOURLY.calls, "{admitted} calls passed a limit of {}", HOURLY.calls);
    println!("exactly {admitted} of {} calls got through", CLIENTS * CALLS_EACH);
    Ok(())
}

/// Calls through a client of its own, and returns how many of the calls were admitted.
async fn call_repeatedly(map: String) -> Result<i64> {
    let client = connect().await?;
    let counters = client.map::<i64>(&map).open().await?;
    let mut admitted = 0;
    for _ in 0..CALLS_EACH {
        admitted += i64::from(HOURLY.admits(&counters, "ada").await?);
    }
    client.close().await;
    Ok(admitted)
}

/// A window never closes early, and the calls that are refused do not keep it open.
async fn outlast_a_window(counters: &Map<i64>) -> Result<()> {
    let start = Instant::now();
    ensure!(BRIEF.admits(counters, "grace").await?, "the first call was refused");
    while !BRIEF.admits(counters, "grace").await? {
        ensure!(start.elapsed() < 2 * TIMEOUT, "the window never closed");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let waited = start.elapsed();
    ensure!(waited >= BRIEF.window, "the window closed after only {waited:?}");
    println!("a window of {:?} let the next call through after {waited:.0?}", BRIEF.window);
    Ok(())
}
