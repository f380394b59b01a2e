//! A reader: a process of its own, so that it can be frozen with its cache and its lease.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dsm_client::{Client, Config};
use dsm_harness::PATIENCE;
use dsm_platform::process::Tether;
use rustix::process::{self, Pid, Signal};
use serde::{Deserialize, Serialize};
use tokio::process::{Child, Command};

use super::calls::{ABSENT, Access, Call, Time};
use super::{KEY, MAP};
use crate::local::this_program;
use crate::output;

/// Millions of reads are too many to check. Those on either side of a change are kept, and one in this
/// many nanoseconds besides.
const SAMPLE_INTERVAL: i64 = 5_000_000;
/// A reader never rests, and would otherwise take the cores from the nodes.
const NICENESS: i32 = 10;

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub reads: u64,
    pub hits: u64,
    pub samples: Vec<Call>,
}

pub struct Reader {
    child: Child,
    _tether: Tether,
}

impl Reader {
    pub fn start(folder: &Path, length: Duration) -> Result<Self> {
        let mut command = Command::new(this_program()?);
        command.args(["demo", "cache", "--seconds", &length.as_secs().to_string()]);
        command.arg("--read-from").arg(folder).stdout(Stdio::piped()).kill_on_drop(true);
        let mut tether = Tether::prepare(command.as_std_mut())?;
        let child = command.spawn().context("cannot start a reader")?;
        tether.attach(child.id().context("a reader has ended")?)?;
        Ok(Self { child, _tether: tether })
    }

    pub async fn freeze(&self, time: Duration) -> Result<()> {
        let pid = self
            .child
            .id()
            .and_then(|id| Pid::from_raw(id as i32))
            .context("a reader has ended")?;
        process::kill_process(pid, Signal::STOP)?;
        tokio::time::sleep(time).await;
        Ok(process::kill_process(pid, Signal::CONT)?)
    }

    pub async fn finish(self) -> Result<Report> {
        let output = self.child.wait_with_output().await?;
        ensure!(output.status.success(), "a reader has failed, with {}", output.status);
        Ok(serde_json::from_slice(&output.stdout)?)
    }
}

/// What a reader's process does. It prints its [`Report`].
pub async fn run(folder: &Path, length: Duration) -> Result<()> {
    let client = Client::connect(Config::from_dir(folder)?.timeout(PATIENCE)).await?;
    let map = client.map::<u64>(MAP).open().await?;
    // On Linux this leaves the client's own thread as it is.
    process::nice(NICENESS)?;

    let mut report = Report::default();
    let mut began = Time::now();
    let end = Time(began.0 + length.as_nanos() as i64);
    let mut unkept = None;
    while began < end {
        let access = Access::Read(map.get(KEY).await?.map_or(ABSENT, |value| *value));
        let read = Call { access, began, ended: Time::now(), is_done: true };
        let is_like =
            |kept: &Call| kept.access == access && began.0 - kept.began.0 < SAMPLE_INTERVAL;
        if report.samples.last().is_some_and(is_like) {
            unkept = Some(read);
        } else {
            report.samples.extend(unkept.take().into_iter().chain([read]));
        }
        report.reads += 1;
        began = read.ended;
    }
    report.hits = client.stats().hits;
    client.close().await;
    output::line(serde_json::to_string(&report)?)
}
