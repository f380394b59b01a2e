//! Runs an example as several processes that share one region.
//!
//! The process that the user starts makes a region for this run alone, and starts copies of itself
//! as workers. When they have all succeeded, it checks the region. Either way it then deletes it.

use std::process::{Child, Command};
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use dsm_client::blocking::{Client, Region};
use dsm_client::{Config, Model};

/// Tells a copy of the program its number and the name of the region.
const WORKER: &str = "DSM_EXAMPLE_WORKER";

pub struct Team {
    pub name: &'static str,
    pub model: Model,
    pub bytes: usize,
    pub workers: usize,
    /// What each worker does, given its number.
    pub work: fn(&Region, usize) -> Result<()>,
    /// Judges what the workers have left in the region.
    pub check: fn(&Region) -> Result<()>,
}

impl Team {
    pub fn run(&self) -> Result<()> {
        let client = Client::connect(Config::discover()?)?;
        let result = match std::env::var(WORKER).unwrap_or_default().split_once(' ') {
            Some((number, name)) => (self.work)(&client.region(name).open()?, number.parse()?),
            None => self.lead(&client),
        };
        client.close();
        result
    }

    fn lead(&self, client: &Client) -> Result<()> {
        let name = format!("{}-{}", self.name, SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
        let region = client.region(&name).size(self.bytes as u64).model(self.model).create()?;
        let result = self.run_workers(&name).and_then(|()| (self.check)(&region));
        let deleted = client.delete_region(&name);
        result.and(deleted.map_err(Into::into))
    }

    fn run_workers(&self, region: &str) -> Result<()> {
        let mut running = Vec::new();
        for number in 0..self.workers {
            let mut copy = Command::new(std::env::current_exe()?);
            running.push(Worker(copy.env(WORKER, format!("{number} {region}")).spawn()?));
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

/// A process that is killed if it is still running when this is dropped.
struct Worker(Child);

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}
