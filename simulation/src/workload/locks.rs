//! Critical sections, on every model that has locks. Two things are checked.
//!
//! - Exclusion, in true time: a guard says that it is lost before a conflicting one is granted.
//! - Fencing: in the order of the tokens, every read returns the last write. A stale holder's write
//!   that landed under its successor would break that.

use std::ops::Range;
use std::time::Duration;

use dsm_checker::{Instruction, LockMode, ReleaseOutcome, check_synchronized};
use dsm_client::{Client, Guard, Model, Region};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Outcome, PAGE, Process, REGION_SIZE, Workload, require_valid, word_at};
use crate::coverage::Seen;

const LOCKS: [&str; 2] = ["left", "right"];
/// More than the accesses in a section.
const STEPS: u64 = 16;

/// The two words that a lock guards, which lie on two pages.
fn guarded(lock: usize) -> Range<u64> {
    let boundary = (lock as u64 + 1) * PAGE;
    boundary - 8..boundary + 8
}

#[derive(Default)]
struct State {
    /// Each process's instructions. A release is entered as unknown, and amended when it returns.
    instructions: Vec<(u64, Instruction)>,
    /// For each lock, the highest token that any guard has had, and that an exclusive one has.
    granted: [(u64, u64); LOCKS.len()],
}

pub(super) struct Locks {
    model: Model,
    state: Mutex<State>,
}

/// Records one holding of a lock.
///
/// The checker takes a section's writes to be published by its release, and judges reads only in
/// sections that were released. So an access that counts whatever becomes of the release is recorded
/// as a section by itself: a write that goes out at once, or a read before any write is kept.
struct Section<'a> {
    state: &'a Mutex<State>,
    process: u64,
    lock: usize,
    mode: LockMode,
    token: u64,
    steps: u64,
    is_open: bool,
}

impl Section<'_> {
    fn push(&mut self, access: Instruction) {
        let (lock, token) = (LOCKS[self.lock].into(), self.token * STEPS + self.steps);
        let acquire = Instruction::Acquire { lock, mode: self.mode, token };
        let acquire = (!std::mem::replace(&mut self.is_open, true)).then_some(acquire);
        let entries = acquire.into_iter().chain([access]).map(|it| (self.process, it));
        self.state.lock().instructions.extend(entries);
        self.steps += 1;
    }

    fn read(&mut self, offset: u64, value: u64) {
        let has_kept_writes = self.is_open;
        self.push(Instruction::Read { key: offset.into(), value: value.into() });
        if !has_kept_writes {
            self.close(ReleaseOutcome::Published);
        }
    }

    /// Returns the place of the release, if there was anything to release.
    fn close(&mut self, outcome: ReleaseOutcome) -> Option<usize> {
        std::mem::take(&mut self.is_open).then(|| {
            let instructions = &mut self.state.lock().instructions;
            let release = Instruction::Release { lock: LOCKS[self.lock].into(), outcome };
            instructions.push((self.process, release));
            instructions.len() - 1
        })
    }

    /// Makes the call that publishes the writes so far.
    async fn publish(&mut self, call: impl Future<Output = Outcome<()>>) -> Option<()> {
        let (place, result) = (self.close(ReleaseOutcome::Unknown), call.await);
        if let Some(place) = place
            && let (_, Instruction::Release { outcome, .. }) =
                &mut self.state.lock().instructions[place]
        {
            *outcome = match result {
                Outcome::Done(()) => ReleaseOutcome::Published,
                Outcome::Failed => ReleaseOutcome::Refused,
                Outcome::Unknown => ReleaseOutcome::Unknown,
            };
        }
        result.done()
    }

    fn check_exclusion(&self, process: &Process, guard: &Guard) {
        let (any, exclusive) = &mut self.state.lock().granted[self.lock];
        *any = self.token.max(*any);
        let rival = match self.mode {
            LockMode::Exclusive => {
                *exclusive = self.token.max(*exclusive);
                *any
            }
            LockMode::Shared => *exclusive,
        };
        if rival > self.token && !guard.is_lost() {
            process.accuse(format!("token {} seems held after {rival} was granted", self.token));
        }
    }
}

impl Locks {
    pub(super) fn new(model: Model) -> Self {
        Self { model, state: Mutex::default() }
    }

    fn section(&self, process: u64, lock: usize, mode: LockMode, token: u64) -> Section<'_> {
        Section { state: &self.state, process, lock, mode, token, steps: 0, is_open: false }
    }

    async fn round(&self, process: &mut Process) -> Option<()> {
        let (region, chance) = (process.region.clone(), process.chance.clone());
        let (lock, mut granted) = (chance.pick(&[0, 0, 0, 1]), None);
        let mode = if chance.percent(20) { LockMode::Shared } else { LockMode::Exclusive };
        let within = Duration::from_millis(chance.pick(&[0, 50, 1000, 1000]));
        let acquire = async {
            granted = match mode {
                LockMode::Shared => region.try_acquire_shared(LOCKS[lock], within).await?,
                LockMode::Exclusive => region.try_acquire(LOCKS[lock], within).await?,
            };
            Ok(granted.as_ref().map(Guard::token))
        };
        process.call_or_drop(format!("acquire {} ({mode:?})", LOCKS[lock]), acquire).await;
        let mut guard = granted?;
        process.stage.trace.count(Seen::Grant);
        let mut section = self.section(process.id, lock, mode, guard.token());
        if self.work(process, &mut section, &mut guard).await.is_none() || chance.percent(10) {
            section.close(ReleaseOutcome::Abandoned);
            return None;
        }
        section.publish(process.call_or_drop("release", guard.release())).await
    }

    async fn work(
        &self,
        process: &mut Process,
        section: &mut Section<'_>,
        guard: &mut Guard,
    ) -> Option<()> {
        let chance = process.chance.clone();
        for step in 0..chance.within(2..6) {
            section.check_exclusion(process, guard);
            let offset = guarded(section.lock).start + chance.pick(&[0, 8]);
            if step == 0 || section.mode == LockMode::Shared || chance.percent(30) {
                let value = process.call(format!("read {offset}"), guard.load(offset)).await;
                section.read(offset, value.done()?);
            } else {
                self.write(process, section, guard, offset).await?;
            }
            // Some sections outlast a session, so that faults find their locks held.
            let is_long = process.stage.is_stormy() && chance.percent(3);
            for _ in 0..if is_long { 150 } else { chance.within(0..3) } {
                tokio::time::sleep(Duration::from_millis(2)).await;
                section.check_exclusion(process, guard);
            }
        }
        Some(())
    }

    async fn write(
        &self,
        process: &mut Process,
        section: &mut Section<'_>,
        guard: &mut Guard,
        offset: u64,
    ) -> Option<()> {
        process.expose().await;
        let (value, lock) = (process.stage.serial(), Some(LOCKS[section.lock].into()));
        section.push(Instruction::Write { key: offset.into(), value: value.into(), guard: lock });
        let write =
            process.call_or_drop(format!("write {offset} = {value}"), guard.store(offset, value));
        match self.model {
            Model::Linearizable | Model::Sequential => section.publish(write).await,
            _ => write.await.done(),
        }
    }

    async fn bind(&self, region: &Region) -> dsm_client::Result<()> {
        for (lock, name) in LOCKS.iter().enumerate().filter(|_| self.model == Model::Entry) {
            region.bind(name, guarded(lock)).await?;
        }
        Ok(())
    }
}

impl Workload for Locks {
    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let region = process.region.clone();
            if process.call("bind", self.bind(&region)).await.done().is_some() {
                while process.proceed().await {
                    self.round(process).await.inspect(|()| process.progressed());
                }
            }
        })
    }

    /// Reading under the locks also shows that none has been left held.
    fn dump<'a>(
        &'a self,
        _: &'a Client,
        region: &'a Region,
    ) -> BoxFuture<'a, dsm_client::Result<Vec<u8>>> {
        Box::pin(async move {
            let mut memory = vec![0; REGION_SIZE as usize];
            for (lock, name) in LOCKS.iter().enumerate() {
                let (guard, Range { start, end }) = (region.acquire(name).await?, guarded(lock));
                guard.read(start, &mut memory[start as usize..end as usize]).await?;
            }
            Ok(memory)
        })
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        for lock in 0..LOCKS.len() {
            let mut last = self.section(0, lock, LockMode::Exclusive, u32::MAX.into());
            guarded(lock).step_by(8).for_each(|offset| last.read(offset, word_at(memory, offset)));
        }
        let mut workload = dsm_checker::Workload::new();
        for (process, instruction) in &self.state.lock().instructions {
            workload.push(*process, instruction.clone());
        }
        require_valid(check_synchronized(&workload))
    }
}
