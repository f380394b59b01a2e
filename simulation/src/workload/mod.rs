//! What the clients do, and how it is judged.
//!
//! Each region has one [`Workload`], and each client runs one process of it at a time. A workload
//! sees the calls of all its processes in true order, which none of them could.

mod bulletins;
mod counter;
mod deletions;
mod discards;
mod floods;
mod locks;
mod maps;
mod overlaps;
mod process;
mod queues;
mod registers;
mod stage;
mod twins;
mod views;
mod watches;

use std::collections::BTreeMap;
use std::time::Duration;

use dsm_checker::Verdict;
use dsm_client::internal::groups::place;
use dsm_client::{Client, Model, Region, RegionBuilder};
use futures::future::BoxFuture;
use process::{Outcome, Process};
pub(crate) use stage::{Phase, Stage, Subject};

use crate::chance::Chance;
use crate::plan::Plan;

const PAGE: u64 = 4096;
const REGION_SIZE: u64 = 3 * PAGE;
/// Real time, and far more than a check of a few hundred calls needs.
const CHECK_LIMIT: Duration = Duration::from_secs(60);

/// The bytes of each region in a backup, by name.
pub(crate) type Saved = BTreeMap<String, Vec<u8>>;
/// Judges a backup, which has the region of this name.
pub(crate) type Judge<'a> = Box<dyn FnOnce(&Saved, &str) -> Result<(), String> + 'a>;

pub(crate) trait Workload: Send + Sync {
    /// States what the region and its handles are like.
    fn shape(&self, builder: RegionBuilder) -> RegionBuilder {
        builder.size(REGION_SIZE)
    }

    /// Opens the region, and creates it if need be.
    fn open<'a>(
        &'a self,
        client: &'a Client,
        subject: &'a Subject,
    ) -> BoxFuture<'a, dsm_client::Result<Region>> {
        let builder = place(client.region(&subject.name), subject.placement.clone());
        Box::pin(self.shape(builder.model(subject.model)).open_or_create())
    }

    /// Makes calls for as long as the process may proceed.
    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()>;

    /// Reads the whole region.
    fn dump<'a>(
        &'a self,
        _: &'a Client,
        region: &'a Region,
    ) -> BoxFuture<'a, dsm_client::Result<Vec<u8>>> {
        Box::pin(read_all(region))
    }

    /// Whether every node must come to hold the same bytes.
    fn converges(&self) -> bool {
        true
    }

    /// A backup begins now.
    fn judge_backup(&self) -> Judge<'_> {
        Box::new(|_, _| Ok(()))
    }

    /// Judges all the calls, given what the region held after them.
    fn check(&self, memory: &[u8]) -> Result<(), String>;
}

/// The kinds of workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    Registers,
    Counter,
    Locks,
    Syncs,
    Barriers,
    Flushes,
    Overlaps,
    Deletions,
    Discards,
    Floods,
    Maps,
    Queues,
    Views,
    Twins,
}

impl Activity {
    /// Those that a model offers, each as often as it is to be drawn.
    pub(crate) fn suited_to(model: Model) -> &'static [Self] {
        use Activity::*;
        match model {
            Model::Linearizable => &[
                Registers, Registers, Registers, Counter, Locks, Locks, Overlaps, Deletions,
                Discards,
            ],
            Model::Sequential => &[
                Registers, Registers, Counter, Locks, Syncs, Overlaps, Overlaps, Deletions,
                Discards,
            ],
            Model::Weak => {
                &[Syncs, Syncs, Locks, Barriers, Counter, Overlaps, Overlaps, Deletions, Discards]
            }
            Model::Release | Model::LazyRelease => {
                &[Locks, Locks, Barriers, Barriers, Syncs, Overlaps, Overlaps, Deletions, Discards]
            }
            Model::Entry => &[Locks, Locks, Locks, Deletions],
            Model::Abd | Model::AbdRegular => {
                &[Registers, Registers, Registers, Registers, Registers, Deletions]
            }
            _ => {
                &[Registers, Registers, Registers, Registers, Flushes, Flushes, Overlaps, Deletions]
            }
        }
    }

    fn workload(self, model: Model, plan: &Plan, chance: &Chance) -> Box<dyn Workload> {
        match self {
            Self::Registers => Box::new(registers::Registers::new(model, chance)),
            Self::Counter => Box::new(counter::Counter::default()),
            Self::Locks => Box::new(locks::Locks::new(model)),
            Self::Overlaps => Box::new(overlaps::Overlaps::new(model, chance)),
            Self::Deletions => Box::new(deletions::Deletions::new(model, plan.groups)),
            Self::Discards => Box::new(discards::Discards::new(plan)),
            Self::Floods => Box::new(floods::Floods(model)),
            Self::Maps => Box::new(maps::Maps::default()),
            Self::Queues => Box::new(queues::Queues::default()),
            Self::Views => Box::new(views::Views::new()),
            Self::Twins => Box::new(twins::Twins::new(plan.groups, chance)),
            Self::Syncs | Self::Barriers | Self::Flushes => {
                Box::new(bulletins::Bulletins::new(self, plan))
            }
        }
    }
}

async fn read_all(region: &Region) -> dsm_client::Result<Vec<u8>> {
    let mut memory = vec![0; region.size() as usize];
    region.read(0, &mut memory).await.map(|()| memory)
}

fn word_at(memory: &[u8], offset: u64) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| memory[offset as usize + index]))
}

fn check_history(
    recorder: &dsm_checker::Recorder,
    model: dsm_checker::Model,
) -> Result<(), String> {
    let history = recorder.history().map_err(|error| error.to_string())?;
    require_valid(dsm_checker::check(&history, model, CHECK_LIMIT))
}

fn require_valid(verdict: Result<Verdict, impl ToString>) -> Result<(), String> {
    match verdict.map_err(|error| error.to_string())? {
        Verdict::Valid => Ok(()),
        Verdict::Invalid(violation) => Err(violation.to_string()),
        Verdict::Unknown => Err("the checker could not decide".into()),
    }
}
