//! Under crashes, pauses and partitions, a program with no data race reads the last write that
//! happens before it, on each model that promises only that.

use std::cell::RefCell;
use std::ops::Range;
use std::time::Duration;

use dsm_checker::{Instruction, LockMode, ReleaseOutcome, Verdict, Workload, check_synchronized};
use dsm_client::{Error, Guard, Model, Region};
use dsm_harness::{Cluster, PATIENCE, wait_for};
use futures::future::join_all;
use tokio::sync::Mutex;

use crate::faults::{Progress, spread_clients, torment};
use crate::support::{PAGE, builder, config, create};

const LOCKS: [&str; 3] = ["left", "middle", "right"];
/// Shorter than an outage, so that releases are refused or go unanswered.
const TIMEOUT: Duration = Duration::from_millis(400);
const SESSION_TIMEOUT: Duration = Duration::from_secs(1);

/// Four words. The middle lock's lie on two pages, each of which it shares with another lock.
fn guarded_by(lock: usize) -> Range<u64> {
    let start = PAGE - 48 + 32 * lock as u64;
    start..start + 32
}

#[derive(Default)]
struct Record {
    workload: RefCell<Workload>,
    progress: Progress,
}

impl Record {
    async fn judge(&self, cluster: &Cluster, processes: impl Future) {
        let faults = async {
            torment(cluster, || self.progress.completed()).await;
            self.progress.end();
        };
        tokio::join!(processes, faults);
        println!("{} sections were published", self.progress.completed());
        match check_synchronized(&self.workload.borrow()).unwrap() {
            Verdict::Invalid(violation) => panic!("{violation}"),
            verdict => assert_eq!(verdict, Verdict::Valid),
        }
    }
}

struct Process<'a> {
    id: usize,
    region: Region,
    record: &'a Record,
}

/// The result of a call, or `None` if a fault kept it from having any effect.
fn unless_faulted<T>(result: Result<T, Error>) -> Option<T> {
    match result {
        Err(Error::Unavailable { .. } | Error::LockLost { .. }) => None,
        result => Some(result.unwrap()),
    }
}

impl Process<'_> {
    fn note(&self, instruction: Instruction) {
        self.record.workload.borrow_mut().push(self.id, instruction);
    }

    async fn take_locks(&self) {
        while self.record.progress.goes_on().await {
            let index = rand::random_range(0..LOCKS.len());
            let (lock, is_shared) = (LOCKS[index], rand::random_bool(0.3));
            let (mode, granted) = if is_shared {
                (LockMode::Shared, self.region.acquire_shared(lock).await)
            } else {
                (LockMode::Exclusive, self.region.acquire(lock).await)
            };
            let Some(mut guard) = unless_faulted(granted) else { continue };
            self.note(Instruction::Acquire { lock: lock.into(), mode, token: guard.token() });
            let is_done = self.visit(&mut guard, index, mode).await.is_some();
            let outcome = if is_done && rand::random_bool(0.9) {
                self.release(guard).await
            } else {
                ReleaseOutcome::Abandoned
            };
            self.note(Instruction::Release { lock: lock.into(), outcome });
        }
    }

    /// Reads each of a lock's words, and overwrites some if it may.
    async fn visit(&self, guard: &mut Guard, lock: usize, mode: LockMode) -> Option<()> {
        for offset in guarded_by(lock).step_by(8) {
            let value: u64 = unless_faulted(guard.load(offset).await)?;
            self.note(Instruction::Read { key: offset.into(), value: value.into() });
            if mode == LockMode::Exclusive && rand::random() {
                let value = self.record.progress.fresh_value();
                unless_faulted(guard.store(offset, value).await)?;
                let guard = Some(LOCKS[lock].into());
                self.note(Instruction::Write { key: offset.into(), value: value.into(), guard });
            }
        }
        Some(())
    }

    async fn release(&self, guard: Guard) -> ReleaseOutcome {
        match guard.release().await {
            Err(Error::OutcomeUnknown { .. }) => ReleaseOutcome::Unknown,
            released => unless_faulted(released).map_or(ReleaseOutcome::Refused, |()| {
                self.record.progress.complete();
                ReleaseOutcome::Published
            }),
        }
    }

    /// The turns are agreed outside the memory, which learns of them only through `sync`.
    async fn take_turns(&self, syncs: &Mutex<u64>) {
        while self.record.progress.goes_on().await {
            let mut syncs = syncs.lock().await;
            self.sync(&mut syncs).await;
            for offset in guarded_by(rand::random_range(0..LOCKS.len())).step_by(8) {
                let value: u64 = self.region.load(offset).await.unwrap();
                self.note(Instruction::Read { key: offset.into(), value: value.into() });
                if rand::random() {
                    let (key, value) = (offset.into(), self.record.progress.fresh_value());
                    self.region.store(offset, value).await.unwrap();
                    self.note(Instruction::Write { key, value: value.into(), guard: None });
                }
            }
            self.sync(&mut syncs).await;
            self.record.progress.complete();
        }
    }

    async fn sync(&self, syncs: &mut u64) {
        self.region.sync().await.unwrap();
        *syncs += 1;
        self.note(Instruction::Sync { order: *syncs });
    }
}

/// Two processes on each node's client, with these timeouts for calls and for sessions.
async fn processes<'a>(
    cluster: &Cluster,
    model: Model,
    [timeout, session_timeout]: [Duration; 2],
    record: &'a Record,
) -> Vec<Process<'a>> {
    create(cluster, "shared", model).await;
    let mut regions = Vec::new();
    for client in spread_clients(cluster, config(cluster).session_timeout(session_timeout)).await {
        let opens = async || unless_faulted(client.region("shared").timeout(timeout).open().await);
        let region = wait_for("the region to open", opens).await.unwrap();
        regions.extend([region.clone(), region]);
    }
    if model == Model::Entry {
        let client = dsm_client::Client::connect(config(cluster)).await.unwrap();
        let region = client.region("shared").open().await.unwrap();
        for (index, lock) in LOCKS.into_iter().enumerate() {
            region.bind(lock, guarded_by(index)).await.unwrap();
        }
    }
    regions.into_iter().enumerate().map(|(id, region)| Process { id, region, record }).collect()
}

async fn locks_order_the_writes(model: Model) {
    let (cluster, record) = (builder().start().await.unwrap(), Record::default());
    let processes = processes(&cluster, model, [TIMEOUT, SESSION_TIMEOUT], &record).await;
    record.judge(&cluster, join_all(processes.iter().map(Process::take_locks))).await;
}

/// Nothing fences a sync, so one of unknown outcome would race with the next turn. These wait the
/// faults out instead.
#[tokio::test]
async fn weak_holds_under_faults() {
    let (cluster, record) = (builder().start().await.unwrap(), Record::default());
    let processes = processes(&cluster, Model::Weak, [PATIENCE; 2], &record).await;
    let syncs = Mutex::new(0);
    let turns = processes.iter().map(|process| process.take_turns(&syncs));
    record.judge(&cluster, join_all(turns)).await;
}

#[tokio::test]
async fn release_holds_under_faults() {
    locks_order_the_writes(Model::Release).await;
}

#[tokio::test]
async fn lazy_release_holds_under_faults() {
    locks_order_the_writes(Model::LazyRelease).await;
}

#[tokio::test]
async fn entry_holds_under_faults() {
    locks_order_the_writes(Model::Entry).await;
}
