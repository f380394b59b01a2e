//! This node's measurement of the cluster's time. `dsm_consistency::object::Stopwatch` has the rules.

use dsm_consistency::log::{Command, StateMachine};
use dsm_consistency::object::Stopwatch;
use dsm_wire::Clock;
use parking_lot::Mutex;

pub(super) struct Timekeeper {
    stopwatch: Mutex<Stopwatch>,
    clock: Clock,
}

impl Timekeeper {
    pub(super) fn new(machine: &StateMachine, clock: Clock, random: u64) -> Self {
        let stopwatch = Stopwatch::start(random, machine.last_tick(), clock.now());
        Self { stopwatch: stopwatch.into(), clock }
    }

    /// An entry has been applied, or a snapshot installed.
    pub(super) fn handle_applied(&self, machine: &StateMachine) {
        self.stopwatch.lock().handle_applied(machine.last_tick(), || self.clock.now());
    }

    /// The first command of an entry that this node is about to append.
    pub(super) fn tick(&self) -> Command {
        Command::Tick(self.stopwatch.lock().stamp(self.clock.now()))
    }
}
