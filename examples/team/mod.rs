//! Runs an example as several processes that share some regions.
//!
//! The process that the user starts makes the regions, under a name for this run alone, and starts copies
//! of itself as workers. When they have all succeeded, it checks the regions. Either way it then deletes them.

use std::process::{Child, Command};
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use dsm_client::Config;
use dsm_client::blocking::Client;

/// Tells a copy of the program its number and the name of the run.
const WORKER: &str = "DSM_EXAMPLE_WORKER";

/// Each function is given the run's name, with which the name of each of its regions must begin.
pub struct Team {
    pub name: &'static str,
    pub workers: usize,
    pub create: fn(&Client, &str) -> Result<()>,
    /// What each worker does, given its number.
    pub work: fn(&Client, &str, usize) -> Result<()>,
    /// Judges what the workers have left in the regions.
    pub check: fn(&Client, &str) -> Result<()>,
}

impl Team {
    pub fn run(&self) -> Result<()> {
        let client = Client::connect(Config::discover()?)?;
        let result = match std::env::var(WORKER).unwrap_or_default().split_once(' ') {
            Some((number, name)) => (self.work)(&client, name, number.parse()?),
            None => self.lead(&client),
        };
        client.close();
        result
    }

    fn lead(&self, client: &Client) -> Result<()> {
        let name = format!("{}-{}", self.name, SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
        let result = (self.create)(client, &name)
            .and_then(|()| self.run_workers(&name))
            .and_then(|()| (self.check)(client, &name));
        result.and(delete_regions(client, &name))
    }

    fn run_workers(&self, name: &str) -> Result<()> {
        let mut running = Vec::new();
        for number in 0..self.workers {
            let mut copy = Command::new(std::env::current_exe()?);
            running.push(Worker(copy.env(WORKER, format!("{number} {name}")).spawn()?));
        }
        // They are watched in turn, because the rest may wait for ever for one that has failed.
        while let Some(mut worker) = running.pop() {
            match worker.0.try_wait()? {
                Some(status) => ensure!(status.success(), "a worker ended with {status}"),
                None => running.insert(0, worker),
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

fn delete_regions(client: &Client, prefix: &str) -> Result<()> {
    for region in client.regions()?.iter().filter(|region| region.name.starts_with(prefix)) {
        client.delete_region(&region.name)?;
    }
    Ok(())
}

/// A process that is killed if it is still running when this is dropped.
struct Worker(Child);

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}
