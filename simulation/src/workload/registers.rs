//! Reads, writes and compare-and-swaps of a few keys, checked as a history of the region's model.
//!
//! Every write has a value of its own. A key that is wider than a word holds that value in each of
//! its words, and some keys lie across two pages, so a read that is not atomic shows.

use dsm_checker::{Action, Pending, Recorder};
use dsm_client::{Model, RegionBuilder};
use dsm_consistency::Feature;
use futures::future::{BoxFuture, OptionFuture, join};

use super::{Outcome, PAGE, Process, REGION_SIZE, Workload, check_history, word_at};
use crate::chance::Chance;
use crate::coverage::Seen;

const MAX_KEYS: u64 = 4;
const MAX_POLLS: usize = 30;

pub(super) struct Registers {
    model: Model,
    keys: u64,
    /// The bytes in a key.
    width: u64,
    /// How many calls in a hundred are updates. Pages are cached only if that is low.
    updates: u32,
    has_one_writer: bool,
    cached: bool,
    pipelined: bool,
    recorder: Recorder,
}

/// Pipelined writes whose fate is not known yet.
///
/// They enter the history once it is. The models that pipeline care for each process's order and
/// not for real time, so the delay changes nothing.
struct Queued<'a> {
    recorder: &'a Recorder,
    process: u64,
    /// Keys and values.
    writes: Vec<(u64, u64)>,
}

impl Queued<'_> {
    fn record(&mut self, outcome: fn(Pending)) {
        for (key, value) in self.writes.drain(..) {
            outcome(self.recorder.invoke(self.process, key, Action::write(value)));
        }
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.record(Pending::info);
    }
}

/// Records how an update ended, and says whether it happened.
pub(super) fn complete<T>(pending: Pending, outcome: Outcome<T>) -> Option<()> {
    match outcome {
        Outcome::Done(_) => pending.ok(),
        Outcome::Failed => pending.fail(),
        Outcome::Unknown => pending.info(),
    }
    outcome.done().map(drop)
}

impl Registers {
    pub(super) fn new(model: Model, chance: &Chance) -> Self {
        let can_pipeline = Feature::Pipelining.offered_by(model);
        Self {
            model,
            keys: chance.within(1..MAX_KEYS) + u64::from(can_pipeline),
            width: chance.pick(&[8, 8, 16, 256]),
            updates: chance.pick(if model == Model::Linearizable {
                &[15, 30, 60]
            } else {
                &[30, 50, 70]
            }),
            has_one_writer: model == Model::AbdRegular
                || model == Model::Linearizable && chance.percent(30),
            cached: model != Model::Linearizable || chance.percent(85),
            pipelined: can_pipeline && chance.percent(35),
            recorder: Recorder::new(),
        }
    }

    fn has_cells(&self) -> bool {
        Feature::Registers.offered_by(self.model)
    }

    fn offset(&self, key: u64) -> u64 {
        if self.has_cells() { key * self.width } else { (key + 1) * PAGE / 2 - self.width / 16 * 8 }
    }

    fn encode(&self, value: u64) -> Vec<u8> {
        value.to_le_bytes().repeat(self.width as usize / 8)
    }

    fn decode(&self, key: u64, bytes: &[u8]) -> Result<u64, String> {
        let value = word_at(bytes, 0);
        match bytes[..self.width as usize] == self.encode(value) {
            true => Ok(value),
            false => Err(format!("key {key} holds parts of several writes")),
        }
    }

    /// Now and then, another process to access the region's unused first word at the same moment, so
    /// that the client combines the two calls.
    fn company(&self, process: &Process) -> Option<dsm_client::Region> {
        let combines = Feature::LoggedWrites.offered_by(self.model) && !self.pipelined;
        (combines && process.chance.percent(25)).then(|| dsm_client::Region::clone(&process.region))
    }

    async fn fetch(&self, process: &mut Process, key: u64) -> Option<u64> {
        let (region, mut bytes) = (process.region.clone(), vec![0; self.width as usize]);
        let company = self.company(process).map(|other| async move { other.load::<u32>(0).await });
        let read = async {
            let (_, read) =
                join(OptionFuture::from(company), region.read(self.offset(key), &mut bytes)).await;
            read.map(|()| word_at(&bytes, 0))
        };
        process.call_or_drop(format!("read {key}"), read).await.done()?;
        self.decode(key, &bytes).map_err(|violation| process.accuse(violation)).ok()
    }

    async fn read(&self, process: &mut Process, key: u64) -> Option<u64> {
        let pending = self.recorder.invoke(process.id, key, Action::read());
        self.fetch(process, key).await.inspect(|&value| pending.ok_read(value))
    }

    async fn write(&self, process: &mut Process, key: u64) -> Option<()> {
        let (region, value) = (process.region.clone(), process.stage.serial());
        let (pending, bytes) =
            (self.recorder.invoke(process.id, key, Action::write(value)), self.encode(value));
        let company = self.company(process).map(|other| async move { other.store(0, value).await });
        let write = async {
            join(OptionFuture::from(company), region.write(self.offset(key), &bytes)).await.1
        };
        complete(pending, process.call_or_drop(format!("write {key} = {value}"), write).await)
    }

    async fn compare_and_swap(&self, process: &mut Process, key: u64) -> Option<()> {
        let expected = self.read(process, key).await?;
        let (region, new) = (process.region.clone(), process.stage.serial());
        let pending = self.recorder.invoke(process.id, key, Action::cas(expected, new));
        let swap = region.compare_and_swap(self.offset(key), expected, new);
        match process.call_or_drop(format!("cas {key} from {expected} to {new}"), swap).await {
            Outcome::Done(found) if found != expected => complete::<()>(pending, Outcome::Failed),
            outcome => complete(pending, outcome),
        }
    }

    /// Queues some writes, and then reads, which waits for them.
    async fn write_pipelined(&self, process: &mut Process) -> Option<()> {
        let (region, chance) = (process.region.clone(), process.chance.clone());
        let mut queued =
            Queued { recorder: &self.recorder, process: process.id, writes: Vec::new() };
        for _ in 0..chance.within(1..5) {
            let (key, value) = (chance.within(0..self.keys), process.stage.serial());
            queued.writes.push((key, value));
            process.stage.trace.count(Seen::PipelinedWrite);
            let write = async { region.write(self.offset(key), &self.encode(value)).await };
            process.call(format!("queue {key} = {value}"), write).await;
            if chance.percent(50) {
                tokio::task::yield_now().await;
            }
        }
        let key = chance.within(0..self.keys);
        let Some(value) = self.fetch(process, key).await else {
            process.call("flush", region.flush()).await;
            return None;
        };
        queued.record(Pending::ok);
        self.recorder.invoke(process.id, key, Action::read()).ok_read(value);
        Some(())
    }

    async fn update(&self, process: &mut Process, key: u64) -> Option<()> {
        let has_atomics = Feature::Atomics.offered_by(self.model);
        if self.pipelined {
            self.write_pipelined(process).await
        } else if has_atomics && self.width == 8 && process.chance.percent(30) {
            self.compare_and_swap(process, key).await
        } else {
            self.write(process, key).await
        }
    }

    async fn round(&self, process: &mut Process) -> Option<()> {
        let key = process.chance.within(0..self.keys);
        let client = process.seat.client;
        let may_write = !process.stage.is_reader(client) && (!self.has_one_writer || client == 1);
        if may_write && (process.is_awaited() || process.chance.percent(self.updates)) {
            self.update(process, key).await?;
        }
        let reads = if process.chance.percent(50) { 1 } else { self.keys };
        for next in key + 1..=key + reads {
            self.read(process, next % self.keys).await?;
        }
        // A reader that keeps to its lease is the one that a missed invalidation would fool. One that keeps
        // asking the leader is the one that a deposed leader would fool.
        let has_hit = process.has_hit;
        let polls = if has_hit { 40 } else { 15 };
        if self.model == Model::Linearizable && process.chance.percent(polls) {
            process.expose().await;
            for _ in 0..MAX_POLLS {
                tokio::time::sleep(process.chance.millis(2..20)).await;
                self.read(process, key).await?;
                if process.has_hit != has_hit || !process.stage.is_stormy() {
                    break;
                }
            }
        }
        Some(())
    }
}

impl Workload for Registers {
    fn shape(&self, mut builder: RegionBuilder) -> RegionBuilder {
        builder = match self.has_cells() {
            true => builder.size(self.keys * self.width).cell(self.width as u32),
            false => builder.size(REGION_SIZE),
        };
        builder = if self.cached { builder } else { builder.no_cache() };
        if self.pipelined { builder.pipelined() } else { builder }
    }

    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            if self.cached && !self.has_cells() && process.chance.percent(50) {
                // A cache that is too small refuses, and the pages are then read like any others.
                process.region.map(0..REGION_SIZE).await.ok();
            }
            while process.proceed().await {
                self.round(process).await.inspect(|()| process.progressed());
            }
        })
    }

    /// Without write-backs or stamps, racing writes may leave replicas different for good.
    fn converges(&self) -> bool {
        !matches!(self.model, Model::AbdRegular | Model::CausalMemory | Model::Pram | Model::Slow)
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        for key in 0..self.keys {
            let value = self.decode(key, &memory[self.offset(key) as usize..])?;
            self.recorder.invoke("audit", key, Action::read()).ok_read(value);
        }
        let model = self.model.to_string().parse().map_err(|_| "no checker for the model")?;
        check_history(&self.recorder, model)
    }
}
