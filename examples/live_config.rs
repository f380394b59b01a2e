//! Live configuration: one process changes some settings while others read them in a hot loop.
//!
//! The region is linearizable, and its readers are served from their own memory. Even so, no reader
//! ever sees half of a change, or an older version than one that it has seen.
//!
//! Start a cluster with `dsm cluster up --detach`, then `cargo run --example live_config`.

mod team;

use anyhow::{Result, ensure};
use dsm_client::Model;
use dsm_client::blocking::{Client, Region};
use dsm_client::bytemuck::{Pod, Zeroable};

const READERS: usize = 2;
const VERSIONS: u64 = 20;
const SETTINGS: u64 = 0;
/// Counts the versions that readers have taken up. On the settings' page, each count would take
/// that page out of the caches.
const TAKEN_UP: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[bytemuck(crate = "dsm_client::bytemuck")]
#[repr(C)]
struct Settings {
    version: u64,
    connection_limit: u64,
    timeout_millis: u64,
}

impl Settings {
    fn of(version: u64) -> Self {
        Self { version, connection_limit: 100 * version, timeout_millis: 25 * version }
    }
}

fn main() -> Result<()> {
    team::Team { name: "live-config", workers: 1 + READERS, create, work, check }.run()
}

fn create(client: &Client, name: &str) -> Result<()> {
    client.region(name).size(2 * 4096).model(Model::Linearizable).create()?;
    Ok(())
}

fn work(client: &Client, name: &str, worker: usize) -> Result<()> {
    let region = client.region(name).open()?;
    if worker == 0 { publish(&region) } else { read(&region) }
}

fn publish(region: &Region) -> Result<()> {
    let mut taken_up = 0;
    for version in 1..=VERSIONS {
        region.store(SETTINGS, Settings::of(version))?;
        while taken_up < version * READERS as u64 {
            taken_up = region.wait_while(TAKEN_UP, taken_up)?;
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    Ok(())
}

fn read(region: &Region) -> Result<()> {
    let (mut version, mut reads) = (0, 0u64);
    while version < VERSIONS {
        let settings: Settings = region.load(SETTINGS)?;
        ensure!(settings == Settings::of(settings.version), "read half a change: {settings:?}");
        ensure!(settings.version >= version, "went back from version {version}: {settings:?}");
        if settings.version > version {
            version = settings.version;
            region.fetch_add(TAKEN_UP, 1)?;
        }
        reads += 1;
    }
    println!("a reader read the settings {reads} times");
    Ok(())
}

fn check(client: &Client, name: &str) -> Result<()> {
    let taken_up: u64 = client.region(name).open()?.load(TAKEN_UP)?;
    ensure!(taken_up == VERSIONS * READERS as u64, "versions were taken up {taken_up} times");
    println!("{READERS} readers each saw all {VERSIONS} versions, whole and in order");
    Ok(())
}
