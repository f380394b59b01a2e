//! The record of one run: its digest, its counts, its first failure and, if wanted, its log.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::coverage::{Coverage, Seen};
use crate::world::MachineId;

/// How much a run prints. It has no effect on what happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Detail {
    /// Nothing.
    Quiet,
    /// The plan, each fault, each call, and the logs of nodes and clients.
    Calls,
    /// The same, and openraft's log.
    Raft,
}

/// What came of a run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The first promise that was broken, if any was.
    pub failure: Option<String>,
    /// A hash of every datagram's time, route and size, every byte written to a disk, and every
    /// call's time and result. Two runs with one digest did the same.
    pub digest: u64,
    /// How long the run took in simulated time.
    pub elapsed: Duration,
    /// What it exercised.
    pub coverage: Coverage,
}

#[derive(Debug, Default)]
struct State {
    now: Duration,
    running: Option<MachineId>,
    digest: DefaultHasher,
    coverage: Coverage,
    failure: Option<String>,
    leader: Option<MachineId>,
    announcements: BTreeSet<String>,
    /// The machine that has forgotten its promises, if there is one.
    impostor: Option<MachineId>,
    /// How often it has said that it is shut out.
    confessions: u32,
}

/// Clones add to the same record.
#[derive(Clone, Debug)]
pub(crate) struct Trace {
    state: Arc<Mutex<State>>,
    pub(crate) detail: Detail,
}

impl Trace {
    pub(crate) fn new(detail: Detail) -> Self {
        Self { state: Arc::default(), detail }
    }

    /// Says when, and on which machine, the next things happen.
    pub(crate) fn enter(&self, now: Duration, running: Option<MachineId>) {
        let mut state = self.state.lock();
        (state.now, state.running) = (now, running);
    }

    /// The true time, which no machine knows.
    pub(crate) fn now(&self) -> Duration {
        self.state.lock().now
    }

    /// Adds something to the digest.
    pub(crate) fn absorb(&self, event: impl Hash) {
        let state = &mut *self.state.lock();
        (state.now, state.running, event).hash(&mut state.digest);
    }

    /// Adds a line to the digest and to the log.
    pub(crate) fn note(&self, line: impl Display) {
        let line = line.to_string();
        self.absorb(&line);
        self.log(line);
    }

    pub(crate) fn log(&self, line: impl Display) {
        if self.detail > Detail::Quiet {
            let State { now, running, .. } = *self.state.lock();
            let place = running.map(|machine| machine.to_string()).unwrap_or_default();
            writeln!(std::io::stdout(), "{:9.5} {place:<5} {line}", now.as_secs_f64()).ok();
        }
    }

    pub(crate) fn count(&self, seen: Seen) {
        self.state.lock().coverage.count(seen);
    }

    pub(crate) fn times_seen(&self, seen: Seen) -> u64 {
        self.state.lock().coverage.get(seen)
    }

    /// Allows one machine, or none, to be shut out.
    pub(crate) fn expect_impostor(&self, impostor: Option<MachineId>) {
        self.state.lock().impostor = impostor;
    }

    /// The running node says that it is shut out.
    pub(crate) fn heard_confession(&self, confession: &str) {
        let State { running, impostor, .. } = *self.state.lock();
        if running == impostor {
            self.state.lock().confessions += 1;
        } else {
            self.fail(format_args!("{running:?} is honest, and yet: {confession}"));
        }
    }

    pub(crate) fn confessions(&self) -> u32 {
        self.state.lock().confessions
    }

    /// Takes the running node for the leader, if it is the one that `announcement` names.
    pub(crate) fn heard_of_leader(&self, announcement: &str) {
        let mut state = self.state.lock();
        if state.running.is_some_and(|node| announcement.contains(&format!("\"{node}\""))) {
            state.leader = state.running;
            // A leader that finds its quorum again announces the same term.
            if state.announcements.insert(announcement.to_owned()) {
                state.coverage.count(Seen::Election);
            }
        }
    }

    /// The node that last became the leader of any group.
    pub(crate) fn leader(&self) -> Option<MachineId> {
        self.state.lock().leader
    }

    /// Fails the run, unless it has failed already.
    pub(crate) fn fail(&self, reason: impl Display) {
        self.log(format_args!("FAILED: {reason}"));
        self.state.lock().failure.get_or_insert_with(|| reason.to_string());
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.state.lock().failure.is_some()
    }

    pub(crate) fn report(&self) -> Report {
        let state = self.state.lock();
        Report {
            failure: state.failure.clone(),
            digest: state.digest.finish(),
            elapsed: state.now,
            coverage: state.coverage.clone(),
        }
    }
}
