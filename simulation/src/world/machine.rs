//! One machine: when its program runs, what reaches it, and how it is paused or killed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::Format;
use dsm_node::NodeError;
use dsm_wire::Host;

use super::clock::Quartz;
use super::disk::Job;
use super::program::Program;
use super::socket::{Datagram, Sockets};
use super::{Drive, MachineId, Mishap};
use crate::chance::Chance;
use crate::trace::Trace;

/// tokio does not tell when its next timer is due, so a machine with no input is run after a wait
/// of this many milliseconds. Timers fire that much late at most, as on a busy machine.
const TIMER_SLACK: std::ops::Range<u64> = 2..8;

/// How a program ended.
#[derive(Debug)]
pub(crate) enum Exit {
    Crashed,
    Returned { result: Result<(), NodeError>, disk_failed: bool },
}

enum Input {
    Datagram(Datagram),
    /// A job does all its work on the disk at the moment when it ends.
    Job(Job),
}

pub(crate) struct Machine {
    id: MachineId,
    clock: Quartz,
    /// The latest format of the release that is installed. A running program keeps its own.
    pub(crate) speaks: Format,
    pub(crate) drive: Option<Drive>,
    /// The longest that a job on the disk takes.
    pub(crate) disk_latency: Duration,
    /// The disk finishes no job before this time, whichever program asks.
    disk_stalled_until: Duration,
    disk_full_until: Duration,
    /// The jobs that a stall holds up.
    stalled_jobs: Vec<Job>,
    program: Option<Program>,
    exit: Option<Exit>,
    /// By time of arrival, and then in the order in which they were expected.
    inputs: BTreeMap<(Duration, u64), Input>,
    expected: u64,
    next_run: Duration,
    paused_until: Duration,
    /// Until the first of these times, the program waits up to the second for each turn on a core.
    slowness: (Duration, Duration),
    /// Whether tokio's clock misses the pause, as it does when a machine is suspended.
    suspended: bool,
    chance: Chance,
    trace: Trace,
}

impl Machine {
    pub(super) fn new(id: MachineId, drifts: bool, chance: Chance, trace: Trace) -> Self {
        Self {
            id,
            clock: Quartz::new(drifts, &chance),
            speaks: Format::LATEST,
            drive: None,
            disk_latency: Duration::from_millis(1),
            disk_stalled_until: Duration::ZERO,
            disk_full_until: Duration::ZERO,
            stalled_jobs: Vec::new(),
            program: None,
            exit: None,
            inputs: BTreeMap::new(),
            expected: 0,
            next_run: Duration::ZERO,
            paused_until: Duration::ZERO,
            slowness: Default::default(),
            suspended: false,
            chance,
            trace,
        }
    }

    pub(crate) fn start<F>(&mut self, now: Duration, main: impl FnOnce(Host) -> F)
    where
        F: Future<Output = Result<(), NodeError>> + 'static,
    {
        let sockets = Sockets::new(self.id, self.chance.fork());
        let main = main(Host {
            clock: self.clock.clock(),
            network: Arc::new(sockets.clone()),
            entropy: Arc::new(self.chance.fork()),
            speaks: self.speaks,
        });
        self.clock.advance_to(now);
        (self.next_run, self.paused_until, self.suspended) = (now, now, false);
        (self.program, self.exit) = (Some(Program::new(main, sockets)), None);
    }

    pub(crate) fn is_running(&self) -> bool {
        self.program.is_some()
    }

    pub(crate) fn is_paused(&self, now: Duration) -> bool {
        self.paused_until > now
    }

    /// How the last program ended. It is reported once.
    pub(crate) fn take_exit(&mut self) -> Option<Exit> {
        self.exit.take()
    }

    /// Freezes the program. Its clock goes on, and its datagrams queue up.
    pub(crate) fn pause(&mut self, until: Duration) {
        self.paused_until = self.paused_until.max(until);
        self.suspended = self.chance.percent(25);
    }

    /// Has the program wait up to `wait` whenever it has something to do.
    pub(crate) fn slow_down(&mut self, wait: Duration, until: Duration) {
        self.slowness = (until, wait);
    }

    /// Leaves only `free` bytes on the disk.
    pub(crate) fn fill_disk(&mut self, free: u64, until: Duration) {
        self.disk_full_until = until;
        if let Some(drive) = &self.drive {
            drive.fill(free);
        }
    }

    /// Holds up every job on the disk, those under way too. The program runs on.
    pub(crate) fn stall_disk(&mut self, until: Duration) {
        self.disk_stalled_until = self.disk_stalled_until.max(until);
    }

    pub(crate) fn is_disk_stalled(&self, now: Duration) -> bool {
        self.disk_stalled_until > now
    }

    /// Kills the program, in the middle of any work on its disk. Mostly the power fails too.
    pub(crate) fn crash(&mut self) {
        if !self.is_running() {
            return;
        }
        if let Some(drive) = &self.drive {
            drive.arm(self.chance.within(0..4), Mishap::Crash);
            for job in std::mem::take(&mut self.stalled_jobs) {
                job();
            }
            for input in std::mem::take(&mut self.inputs).into_values() {
                if let Input::Job(job) = input {
                    job();
                }
            }
            if self.chance.percent(75) {
                drive.lose_power(&self.chance);
            }
        }
        self.end_program();
        self.exit = Some(Exit::Crashed);
    }

    /// Returns what has struck the disk.
    fn end_program(&mut self) -> Option<Mishap> {
        self.inputs.clear();
        self.stalled_jobs.clear();
        self.program = None;
        self.drive.as_ref().and_then(Drive::release)
    }

    pub(super) fn heal(&mut self, now: Duration) {
        self.paused_until = self.paused_until.min(now);
        self.disk_stalled_until = self.disk_stalled_until.min(now);
        self.disk_full_until = Duration::ZERO;
        self.slowness = Default::default();
        if let Some(drive) = &self.drive {
            drive.disarm();
        }
    }

    pub(super) fn expect(&mut self, arrival: Duration, datagram: Datagram) {
        if self.is_running() {
            self.schedule(arrival, Input::Datagram(datagram));
        }
    }

    fn schedule(&mut self, arrival: Duration, input: Input) {
        self.expected += 1;
        self.inputs.insert((arrival, self.expected), input);
        self.next_run = self.next_run.min(arrival);
    }

    /// When the program next has to run, if there is one.
    pub(super) fn due(&self) -> Option<Duration> {
        self.is_running().then(|| self.next_run.max(self.paused_until))
    }

    /// Runs the program until it is idle, and returns what it has sent.
    pub(super) fn step(&mut self, now: Duration) -> Vec<Datagram> {
        self.trace.enter(now, Some(self.id));
        let is_disk_stalled = self.is_disk_stalled(now);
        if let Some(drive) = self.drive.as_ref().filter(|_| now >= self.disk_full_until) {
            drive.make_room();
        }
        let Some(program) = &mut self.program else { return Vec::new() };
        let mut passed = self.clock.advance_to(now);
        if std::mem::take(&mut self.suspended) {
            passed = Duration::ZERO;
        }
        // After a pause, a program may act on its timers before it reads what came meanwhile.
        if self.next_run < self.paused_until && self.chance.percent(50) {
            program.run_until_idle(std::mem::take(&mut passed));
        }
        while let Some(input) = self.inputs.first_entry().filter(|input| input.key().0 <= now) {
            match input.remove() {
                Input::Datagram(datagram) => program.sockets.deliver(datagram),
                Input::Job(job) if is_disk_stalled => self.stalled_jobs.push(job),
                Input::Job(job) => job(),
            }
        }
        program.run_until_idle(passed);
        let sent = program.sockets.take_sent();
        if self.drive.as_ref().and_then(Drive::struck) == Some(Mishap::Crash) {
            self.crash();
            return Vec::new();
        }
        self.plan_next_step(now);
        sent
    }

    fn plan_next_step(&mut self, now: Duration) {
        if let Some(result) = self.program.as_mut().and_then(|program| program.result.take()) {
            let disk_failed = self.end_program().is_some();
            self.exit = Some(Exit::Returned { result, disk_failed });
            return;
        }
        let first_input = self.inputs.keys().next().map_or(Duration::MAX, |&(arrival, _)| arrival);
        self.next_run = first_input.min(now + self.chance.millis(TIMER_SLACK));
        let (slow_until, wait) = self.slowness;
        if now < slow_until {
            self.paused_until = now + self.chance.within(wait / 2..wait);
        }
        let mut jobs: Vec<Job> = self.drive.iter().flat_map(Drive::take_jobs).collect();
        if !self.is_disk_stalled(now) {
            jobs.append(&mut self.stalled_jobs);
        }
        for job in jobs {
            let latency = self.chance.within(self.disk_latency / 10..self.disk_latency);
            self.schedule(now + latency, Input::Job(job));
        }
    }
}
