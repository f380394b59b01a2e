//! What `dsm read` and `dsm write` share: a range of any length, moved in pieces, perhaps under a lock.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dsm_client::{Config, Guard, MAX_ACCESS, Region};
use dsm_consistency::{Feature, Refusal};

use super::lock;
use crate::exit::Exit;
use crate::global::Global;
use crate::parse;

#[derive(Debug, clap::Args)]
pub struct Place {
    /// The region
    pub name: String,
    /// Where in it, in bytes
    #[arg(value_parser = parse::size)]
    pub offset: u64,
}

#[derive(Debug, clap::Args)]
pub struct Locking {
    /// Hold this lock meanwhile. An entry region needs one, and its first write binds it to the range
    #[arg(long, value_name = "L")]
    pub lock: Option<String>,
}

impl Locking {
    pub fn config(&self, global: &Global) -> Result<Config> {
        if self.lock.is_some() { global.config_for_waiting() } else { global.config() }
    }

    /// Takes the lock, if one was named.
    pub async fn acquire(
        &self,
        region: &Region,
        shared: bool,
        within: Option<Duration>,
    ) -> Result<Option<Guard>> {
        let Some(name) = &self.lock else {
            ensure!(
                !Feature::Bindings.offered_by(region.model()),
                "region {:?} is entry, so its bytes are reached through a lock; name one with --lock",
                region.name()
            );
            return Ok(None);
        };
        lock::acquire(region, name, shared, within).await.map(Some)
    }

    /// The lock's name, if `guard` shows it to be a lock of an `entry` region that has no bytes yet.
    pub fn unbound(&self, region: &Region, guard: Option<&Guard>) -> Option<&str> {
        let is_unbound = Feature::Bindings.offered_by(region.model()) && guard?.bound().is_none();
        self.lock.as_deref().filter(|_| is_unbound)
    }
}

/// Checks a whole range, so that a bad one is refused before its first piece.
pub fn range(region: &Region, offset: u64, len: u64) -> Result<Range<u64>> {
    let (name, size) = (region.name().parse()?, region.size());
    let end = offset.checked_add(len).filter(|&end| end <= size);
    Ok(offset..end.ok_or(Refusal::OutOfRange { region: name, size, offset, len })?)
}

/// Cuts a range into accesses, for a guard to make one by one. An empty range is one empty access, so that
/// it meets the same checks.
pub fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = (range.start..range.end.max(range.start + 1)).step_by(MAX_ACCESS);
    starts.map(move |start| start..range.end.min(start + MAX_ACCESS as u64))
}

/// A failure after the first piece leaves the job part done, whatever became of the failed piece.
pub fn after<T>(done: u64, verb: &str, result: Result<T>) -> Result<T> {
    match done {
        0 => result,
        _ => result.with_context(|| {
            Exit::Unknown.because(format!("{done} bytes were {verb}, and then a piece failed"))
        }),
    }
}
