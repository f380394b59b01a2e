//! Notices when openraft's core, the one task that runs the protocol, has stopped answering.
//!
//! The core stands still while it saves a vote, and may while a snapshot is installed. That lasts as
//! long as the disk takes, and a restart would only meet the same disk. So the core counts as stuck
//! only if it is silent while Raft is not waiting for the disk.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::Raft;
use openraft::storage::RaftStateMachine;
use tokio::time::{sleep, timeout};

use super::types::Types;
use crate::activity::Activity;

/// The time between probes, and between checks on a probe that is unanswered.
const INTERVAL: Duration = Duration::from_secs(1);
/// The core is stuck once it has missed this many checks in a row. Checks are counted, and not time,
/// so that a pause of the whole process counts once.
const MAX_MISSED_CHECKS: u32 = 10;

#[derive(Default)]
pub(crate) struct Watchdog {
    /// Goes on while any of Raft's tasks waits for the disk.
    disk_waits: Activity,
    missed_checks: AtomicU32,
}

impl Watchdog {
    pub(crate) fn is_core_stuck(&self) -> bool {
        self.missed_checks.load(Relaxed) >= MAX_MISSED_CHECKS
    }

    /// Waits for work on the disk. The core may be silent meanwhile.
    pub(super) async fn wait_for_disk<T>(&self, work: impl Future<Output = T>) -> T {
        let _wait = self.disk_waits.begin();
        work.await
    }

    /// Probes the core until Raft stops.
    ///
    /// Raft's timer is stopped while a probe is late. The channel that carries its ticks has no
    /// limit, and they would pile up there for as long as the core stands still.
    pub(crate) async fn run<M: RaftStateMachine<Types>>(self: Arc<Self>, raft: Raft<Types, M>) {
        let stop_timer = || raft.runtime_config().tick(false);
        while self.await_probe(raft.with_raft_state(|_| ()), stop_timer).await.is_ok() {
            raft.runtime_config().tick(true);
            sleep(INTERVAL).await;
        }
    }

    async fn await_probe<T>(&self, probe: impl Future<Output = T>, on_late: impl Fn()) -> T {
        let mut probe = pin!(probe);
        loop {
            if let Ok(answer) = timeout(INTERVAL, &mut probe).await {
                self.missed_checks.store(0, Relaxed);
                return answer;
            }
            on_late();
            let missed = match self.disk_waits.count() {
                0 => self.missed_checks.load(Relaxed).saturating_add(1),
                _ => 0,
            };
            self.missed_checks.store(missed, Relaxed);
            if missed == MAX_MISSED_CHECKS {
                tracing::error!("the Raft core is stuck, and not on the disk; restart this node");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::future::pending;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    /// Lets a little more than this many intervals pass, in which `probe` must stay unanswered.
    async fn pass(intervals: u32, probe: impl Future<Output = ()>) {
        assert!(timeout(INTERVAL * intervals + INTERVAL / 10, probe).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_core_is_stuck_until_it_answers() {
        let watchdog = Watchdog::default();
        let mut probe = pin!(watchdog.await_probe(sleep(HOUR), || {}));
        pass(MAX_MISSED_CHECKS - 1, &mut probe).await;
        assert!(!watchdog.is_core_stuck());
        pass(1, &mut probe).await;
        assert!(watchdog.is_core_stuck());
        probe.await;
        assert!(!watchdog.is_core_stuck());
    }

    #[tokio::test(start_paused = true)]
    async fn a_core_is_late_while_it_waits_for_the_disk_and_stuck_if_it_stays_silent_afterwards() {
        let watchdog = Watchdog::default();
        let was_late = Cell::new(false);
        let mut probe = pin!(watchdog.await_probe(pending(), || was_late.set(true)));
        watchdog.wait_for_disk(pass(3600, &mut probe)).await;
        assert!(was_late.get());
        assert!(!watchdog.is_core_stuck());
        pass(MAX_MISSED_CHECKS, &mut probe).await;
        assert!(watchdog.is_core_stuck());
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_of_the_whole_process_is_not_a_stuck_core() {
        let watchdog = Watchdog::default();
        let mut probe = pin!(watchdog.await_probe(pending(), || {}));
        pass(0, &mut probe).await;
        tokio::time::advance(HOUR).await;
        pass(0, &mut probe).await;
        assert!(!watchdog.is_core_stuck());
    }
}
