//! Feature flags: servers read a flag in a hot loop while an operator rolls the feature out.
//!
//! A hot key is read from the server's own memory. Even so, once a change has returned, no server
//! reads the old value, because the write first recalls the key from every cache.
//!
//! Start a cluster with `dsm cluster up --detach`, then `cargo run --example flags`.

use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use dsm_client::Config;
use dsm_client::blocking::{Client, Map};

const SERVERS: usize = 2;
/// Holds the percentage of users who get the feature. While it is absent, nobody does.
const FLAG: &str = "new-checkout";

fn main() -> Result<()> {
    let client = connect()?;
    let name = format!("flags-{}", SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
    let flags = client.map::<u8>(&name).create()?;
    // Only the check needs this: it tells the servers, outside dsm, which change has returned.
    let announced = AtomicU8::new(0);
    let result = thread::scope(|scope| {
        let servers = [(); SERVERS].map(|()| scope.spawn(|| run_server(&name, &announced)));
        let rolled_out = roll_out(&flags, &announced);
        if rolled_out.is_err() {
            // The servers wait for 100%, so this makes them fail rather than loop for ever.
            announced.store(100, SeqCst);
        }
        let served = servers.map(|server| server.join().expect("a server does not panic"));
        rolled_out.and(served.into_iter().collect::<Result<()>>())
    });
    let deleted = client.delete_region(&name);
    client.close();
    result?;
    println!("{SERVERS} servers followed the rollout, and never read a stale flag");
    Ok(deleted?)
}

fn connect() -> Result<Client> {
    Ok(Client::connect(Config::discover()?.timeout(Duration::from_secs(60)))?)
}

fn roll_out(flags: &Map<u8>, announced: &AtomicU8) -> Result<()> {
    for percent in (10..=100).step_by(10) {
        thread::sleep(Duration::from_millis(50));
        flags.insert(FLAG, &percent)?;
        announced.store(percent, SeqCst);
    }
    Ok(())
}

/// Each server has a client, and so a cache, of its own.
fn run_server(map: &str, announced: &AtomicU8) -> Result<()> {
    let client = connect()?;
    let result = serve(&client.map(map).open()?, announced);
    client.close();
    result
}

fn serve(flags: &Map<u8>, announced: &AtomicU8) -> Result<()> {
    let (mut percent, mut reads) = (0, 0u64);
    while percent < 100 {
        let at_least = announced.load(SeqCst).max(percent);
        percent = flags.get(FLAG)?.map_or(0, |percent| *percent);
        ensure!(percent >= at_least, "read {percent}% after the flag had reached {at_least}%");
        reads += 1;
    }
    println!("a server read the flag {reads} times");
    Ok(())
}
