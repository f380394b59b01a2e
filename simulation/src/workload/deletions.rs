//! A region that is deleted and made again under one name, while processes use it and hold its lock.
//!
//! Each *incarnation* of it has a size of its own, by which its handles tell it from the others.
//!
//! - No incarnation shows what was written to another.
//! - A linearizable read fails if it begins after a deletion has returned.
//! - It also fails if it begins after a lookup has found the name free, or a later incarnation.
//! - Fencing tokens rise from one incarnation to the next, whichever groups those are in.
//! - No handle says that it is deleted unless it may be.
//! - Once the faults are over, every handle of a deleted incarnation fails, and its lock is lost.

use std::time::Duration;

use dsm_client::internal::groups::place;
use dsm_client::{Client, Error, Guard, Model, Region, Result};
use dsm_consistency::Feature;
use dsm_consistency::group::Placement;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Outcome, PAGE, Process, Workload};
use crate::coverage::Seen;
use crate::groups::Groups;

/// The serial number that was drawn just before an incarnation was made.
type Incarnation = u64;

fn incarnation_of(region: &Region) -> Incarnation {
    region.size() / PAGE
}

#[derive(Default)]
struct State {
    /// Those that have been opened, and that no deletion is known to have ended.
    living: Vec<Incarnation>,
    deleted: Vec<Incarnation>,
    /// Deletions that have begun and may yet take effect.
    undecided: u32,
    /// The serial number that was drawn when a deletion last returned.
    last_deletion: u64,
    highest_token: u64,
}

impl State {
    fn bury(&mut self, ended: Vec<Incarnation>) {
        self.living.retain(|incarnation| !ended.contains(incarnation));
        self.deleted.extend(ended);
    }
}

pub(super) struct Deletions {
    model: Model,
    groups: Groups,
    state: Mutex<State>,
}

#[derive(Debug)]
struct Opened {
    region: Region,
    guard: Option<Guard>,
}

/// `None` if the region is gone.
fn unless_gone<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound { .. }) => Ok(None),
        result => result.map(Some),
    }
}

impl Deletions {
    pub(super) fn new(model: Model, groups: Groups) -> Self {
        Self { model, groups, state: Mutex::default() }
    }

    async fn open(
        &self,
        client: &Client,
        name: &str,
        serial: u64,
        placement: Placement,
    ) -> Result<Option<Opened>> {
        let earlier = self.state.lock().living.clone();
        let builder = client.region(name).model(self.model);
        let found = unless_gone(builder.clone().open().await)?;
        if self.model == Model::Linearizable {
            let current = found.as_ref().map(incarnation_of);
            self.state.lock().bury(earlier.into_iter().filter(|&it| Some(it) != current).collect());
        }
        let region = match found {
            Some(region) => region,
            None => match place(builder, placement).size(serial * PAGE).create().await {
                Err(Error::AlreadyExists { .. }) => return Ok(None),
                created => created?,
            },
        };
        self.state.lock().living.push(incarnation_of(&region));
        let mut guard = None;
        if Feature::Locks.offered_by(self.model) {
            let acquired = region.try_acquire_shared("lock", Duration::ZERO).await;
            guard = unless_gone(acquired)?.flatten();
        }
        Ok(Some(Opened { region, guard }))
    }

    async fn open_and_check(&self, process: &mut Process, name: &str) -> Option<Opened> {
        let (client, floor) = (process.client.clone(), self.state.lock().highest_token);
        let placement = self.groups.draw_placement(process.chance.within(0..2), &process.chance);
        let open = self.open(&client, name, process.stage.serial(), placement);
        let opened = process.call("open", open).await.done()??;
        if let Some(token) = opened.guard.as_ref().map(Guard::token) {
            if token <= floor {
                process.accuse(format!("got token {token} after {floor}"));
            }
            let mut state = self.state.lock();
            state.highest_token = state.highest_token.max(token);
        }
        Some(opened)
    }

    async fn delete(&self, process: &mut Process, name: &str) {
        let doomed = self.state.lock().living.clone();
        self.state.lock().undecided += 1;
        let client = process.client.clone();
        let delete = async { unless_gone(client.delete_region(name).await) };
        let outcome = process.call_or_drop("delete", delete).await;
        let mut state = self.state.lock();
        state.undecided -= u32::from(!matches!(outcome, Outcome::Unknown));
        state.last_deletion = process.stage.serial();
        if let Outcome::Done(Some(())) = outcome {
            process.stage.trace.count(Seen::Deletion);
            state.bury(doomed);
        }
    }

    /// Reads a word, and now and then first writes the incarnation's number to it.
    async fn access(&self, region: &Region, writes: bool) -> Result<u64> {
        if self.model == Model::Entry {
            return region.locks().await.map(|_| 0);
        }
        if writes {
            region.store(0, incarnation_of(region)).await?;
        }
        region.load(0).await
    }

    /// Returns whether the process is done with the incarnation.
    async fn visit(
        &self,
        process: &mut Process,
        Opened { region, guard }: &Opened,
    ) -> Option<bool> {
        let incarnation = incarnation_of(region);
        let was_deleted = self.state.lock().deleted.contains(&incarnation);
        let writes = !was_deleted && process.chance.percent(20);
        let access = async { unless_gone(self.access(region, writes).await) };
        let Some(word) = process.call(format!("visit {incarnation}"), access).await.done()? else {
            let state = self.state.lock();
            if state.undecided == 0 && state.last_deletion < incarnation {
                process.accuse(format!("incarnation {incarnation} is gone, and nobody deleted it"));
            }
            return Some(guard.as_ref().is_none_or(Guard::is_lost));
        };
        if ![0, incarnation].contains(&word) || was_deleted && self.model == Model::Linearizable {
            process
                .accuse(format!("read {word} in {incarnation}, known as deleted: {was_deleted}"));
        }
        if process.has_hit {
            process.expose().await;
        }
        if !was_deleted {
            process.progressed();
        }
        Some(false)
    }
}

impl Workload for Deletions {
    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let name = format!("{}-brief", process.region.name());
            let mut opened = None;
            while process.proceed().await {
                if process.stage.is_stormy() && process.chance.percent(8) {
                    self.delete(process, &name).await;
                }
                if opened.is_none() {
                    opened = self.open_and_check(process, &name).await;
                } else if process.stage.is_stormy() && process.chance.percent(30) {
                    // The old handle is kept, to be tried after whatever this finds.
                    self.open_and_check(process, &name).await;
                }
                if let Some(current) = &opened
                    && self.visit(process, current).await == Some(true)
                {
                    opened = None;
                }
            }
        })
    }

    /// The region that the run made for this workload only lends it a name, and must stay untouched.
    fn dump<'a>(&'a self, _: &'a Client, region: &'a Region) -> BoxFuture<'a, Result<Vec<u8>>> {
        Box::pin(async move { Ok(self.access(region, false).await?.to_le_bytes().to_vec()) })
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        if memory == [0; 8] { Ok(()) } else { Err(format!("an unused region holds {memory:?}")) }
    }
}
