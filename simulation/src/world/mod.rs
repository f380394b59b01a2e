//! Machines, the network between them, and the one true time.
//!
//! Each machine runs its program on a tokio runtime of its own, whose clock is paused. The world
//! picks the machine that is due soonest, moves that clock on, hands over the datagrams and disk
//! results that have arrived, and runs the program until it has nothing left to do. Computing takes
//! no simulated time.
//!
//! This is how turmoil works too, but turmoil moves every host on by the same tick. It cannot hold
//! one still or give one a faster clock, and those are the faults that leases and locks must bear.

mod address;
mod clock;
mod disk;
mod machine;
mod network;
mod program;
mod socket;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use address::MachineId;
pub(crate) use disk::{Drive, Mishap};
pub(crate) use machine::{Exit, Machine};
pub(crate) use network::{Effect, Impairment, Network};

use crate::chance::Chance;
use crate::plan::Plan;
use crate::trace::Trace;

pub(crate) struct World {
    pub(crate) now: Duration,
    pub(crate) network: Network,
    pub(crate) trace: Trace,
    machines: BTreeMap<MachineId, Machine>,
    drifts: bool,
    chance: Chance,
}

impl World {
    pub(crate) fn new(plan: &Plan, chance: Chance, trace: Trace) -> Self {
        Self {
            now: Duration::ZERO,
            network: Network::new(plan, chance.fork(), trace.clone()),
            machines: BTreeMap::new(),
            drifts: plan.drifts,
            chance,
            trace,
        }
    }

    /// A machine, which comes into being when it is first asked for.
    pub(crate) fn machine(&mut self, id: MachineId) -> &mut Machine {
        let new = || Machine::new(id, self.drifts, self.chance.fork(), self.trace.clone());
        self.machines.entry(id).or_insert_with(new)
    }

    /// Lets time pass.
    pub(crate) fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some((due, machine)) = (self.machines.values_mut())
            .filter_map(|machine| Some((machine.due()?, machine)))
            .min_by_key(|&(due, _)| due)
            && due <= end
        {
            self.now = self.now.max(due);
            for datagram in machine.step(self.now) {
                for arrival in self.network.carry(self.now, &datagram) {
                    if let Some(receiver) = self.machines.get_mut(&datagram.to.machine) {
                        receiver.expect(arrival, datagram.clone());
                    }
                }
            }
        }
        self.now = end;
        self.trace.enter(end, None);
    }

    /// Ends every fault of the network, every pause and stall, and every threat to a disk.
    pub(crate) fn heal(&mut self) {
        self.network.heal();
        self.machines.values_mut().for_each(|machine| machine.heal(self.now));
    }
}
