//! Keeps the programs of a run going, as a service manager would, and judges how they end.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::Format;
use dsm_node::{NodeError, StorageError};
use tokio::sync::oneshot;

use crate::bounds::Bounds;
use crate::chance::Chance;
use crate::configs;
use crate::coverage::Seen;
use crate::plan::Plan;
use crate::releases::Installer;
use crate::workload::Stage;
use crate::world::{Drive, Exit, MachineId, Mishap, World};

/// How often the programs are looked after.
pub(crate) const TICK: Duration = Duration::from_millis(5);
/// Clients that start sooner mostly spend handshakes on nodes that must turn them away.
const TIME_TO_FORM: Duration = Duration::from_millis(80);
/// How long a node may run on after its disk has reported an error.
const TIME_TO_STOP: Duration = Duration::from_secs(1);

/// How long a cluster that is free of faults has for each thing that is demanded of it.
const TIME_TO_COMPLY: Duration = Duration::from_secs(15);
/// Nodes that are far apart have this many of their round trips besides.
const ROUND_TRIPS_TO_COMPLY: u32 = 100;

/// A program that ought to be running.
#[derive(Default)]
struct Service {
    /// The node whose name it goes by, if that is another machine's.
    alias: Option<MachineId>,
    /// Once it has ended, it stays down until then.
    down_until: Duration,
    /// Dropping this asks a node to stop.
    shutdown: Option<oneshot::Sender<()>>,
    on_failed_disk: Duration,
    /// Whether it is being removed from the cluster, and so is to stop of its own accord.
    is_leaving: bool,
    /// A node that has left is started once more, as by a careless operator, and must stop again.
    has_left: bool,
}

pub(crate) struct Cluster<'a> {
    pub(crate) world: World,
    pub(crate) stage: Arc<Stage>,
    pub(crate) plan: &'a Plan,
    pub(crate) installer: Installer,
    services: BTreeMap<MachineId, Service>,
    chance: Chance,
}

impl<'a> Cluster<'a> {
    pub(crate) fn new(plan: &'a Plan, world: World, stage: Arc<Stage>, chance: Chance) -> Self {
        let installer = Installer::new(plan.releases, chance.fork());
        let mut cluster = Self { world, stage, plan, installer, services: BTreeMap::new(), chance };
        (1..=plan.nodes).map(MachineId::Node).for_each(|node| cluster.install(node));
        let down_until = if plan.rough_start { Duration::ZERO } else { TIME_TO_FORM };
        let client =
            |number| (MachineId::Client(number), Service { down_until, ..Service::default() });
        cluster.services.extend((1..=plan.clients).map(client));
        cluster
    }

    /// Gives a machine an empty disk, and keeps a node running on it.
    pub(crate) fn install(&mut self, node: MachineId) {
        self.install_copy(
            node,
            node,
            Drive::new(self.plan.segment_bytes, self.world.trace.clone()),
        );
    }

    /// Gives a machine a disk of the node `original`, and keeps that node running on it.
    pub(crate) fn install_copy(&mut self, id: MachineId, original: MachineId, drive: Drive) {
        let machine = self.world.machine(id);
        machine.crash();
        (machine.drive, machine.disk_latency) = (Some(drive), self.plan.disk_latency);
        let alias = (original != id).then_some(original);
        self.services.insert(id, Service { alias, ..Service::default() });
    }

    pub(crate) fn uninstall(&mut self, id: MachineId) {
        self.world.machine(id).crash();
        self.services.remove(&id);
    }

    pub(crate) fn machines(&self) -> Vec<MachineId> {
        self.services.keys().copied().collect()
    }

    pub(crate) fn nodes(&self) -> Vec<MachineId> {
        let is_node =
            |(id, service): &(&MachineId, &Service)| id.is_node() && service.alias.is_none();
        self.services.iter().filter(is_node).map(|(&id, _)| id).collect()
    }

    /// Any node, and half of the time the leader.
    pub(crate) fn pick_node(&self, chance: &Chance) -> MachineId {
        let (nodes, leader) = (self.nodes(), self.world.trace.leader());
        let leader = leader.filter(|leader| nodes.contains(leader) && chance.percent(50));
        leader.unwrap_or_else(|| chance.pick(&nodes))
    }

    /// Keeps a program down until then, if it ends sooner.
    pub(crate) fn hold_down(&mut self, id: MachineId, until: Duration) {
        self.services.entry(id).and_modify(|service| service.down_until = until);
    }

    pub(crate) fn ask_to_stop(&mut self, node: MachineId) {
        self.services.entry(node).and_modify(|service| service.shutdown = None);
    }

    /// Lets a node stop of its own accord, and then leaves it stopped.
    pub(crate) fn let_leave(&mut self, node: MachineId) {
        self.services.entry(node).and_modify(|service| service.is_leaving = true);
    }

    pub(crate) fn leaving(&self) -> Option<MachineId> {
        self.services.iter().find(|(_, service)| service.is_leaving).map(|(&node, _)| node)
    }

    /// Ends every fault, and lets every program start.
    pub(crate) fn heal(&mut self) {
        self.world.heal();
        for (&id, service) in &mut self.services {
            service.down_until = Duration::ZERO;
            self.world.machine(id).disk_latency = self.plan.disk_latency;
        }
    }

    /// Runs until `awaited` has nothing left to name. `None` if the run has failed.
    pub(crate) fn demand(
        &mut self,
        what: &str,
        mut awaited: impl FnMut(&mut Self) -> Option<String>,
    ) -> Option<()> {
        let trace = self.world.trace.clone();
        let time =
            TIME_TO_COMPLY + self.plan.round_trip.unwrap_or_default() * ROUND_TRIPS_TO_COMPLY;
        let deadline = self.world.now + time;
        while !trace.has_failed() {
            match awaited(self) {
                None => return Some(()),
                Some(missing) if self.world.now > deadline => {
                    trace.fail(format_args!("the cluster did not {what} in {time:?}: {missing}"));
                }
                Some(_) => self.tick(),
            }
        }
        None
    }

    pub(crate) fn run_for(&mut self, duration: Duration) {
        let end = self.world.now + duration;
        while self.world.now < end {
            self.tick();
        }
    }

    /// Lets a little time pass.
    pub(crate) fn tick(&mut self) {
        for id in self.machines() {
            if let Some(exit) = self.world.machine(id).take_exit() {
                self.judge(id, exit);
            }
            if self.world.machine(id).is_running() {
                self.watch_disk(id);
                let is_old = self.world.machine(id).speaks < Format::LATEST;
                if is_old && id.is_node() && self.installer.rolls_forward() {
                    self.ask_to_stop(id);
                }
            } else if self.services.get(&id).is_some_and(|it| it.down_until <= self.world.now) {
                self.start(id);
            }
        }
        self.world.run_for(TICK);
    }

    fn start(&mut self, id: MachineId) {
        let (now, nodes) = (self.world.now, self.nodes());
        self.install_release(id);
        let machine = self.world.machine(id);
        let Some(drive) = machine.drive.clone() else {
            let (stage, chance) = (self.stage.clone(), self.chance.fork());
            return machine.start(now, |host| stage.run_client(id, nodes, host, chance));
        };
        if self.stage.is_stormy() && self.chance.percent(15) {
            let mishap = self.chance.pick(&[Mishap::Crash, Mishap::Crash, Mishap::Error]);
            drive.arm(self.chance.within(0..30), mishap);
        }
        let name = self.services[&id].alias.unwrap_or(id);
        let (config, credentials) = configs::node(name, id, &nodes, &self.plan.tuning);
        let mut bounds = Bounds::of(self.plan);
        let trace = self.stage.trace.clone();
        let check_bounds = Box::new(move |backlog| {
            if let Err(excess) = bounds.check(backlog) {
                trace.fail(format_args!("{id}: {excess}"));
            }
        });
        let (shutdown, asked) = oneshot::channel();
        machine.start(now, |host| {
            let asked = async { drop(asked.await) };
            dsm_node::run_on(config, credentials, host, Arc::new(drive), check_bounds, asked)
        });
        self.services.entry(id).and_modify(|service| {
            (service.shutdown, service.on_failed_disk) = (Some(shutdown), Duration::ZERO)
        });
    }

    fn install_release(&mut self, id: MachineId) {
        let trace = self.world.trace.clone();
        let speaks = self.installer.pick(id, trace.leader().is_some(), self.stage.is_stormy());
        trace.note(format_args!("{id} starts, and speaks format {speaks}"));
        let before = std::mem::replace(&mut self.world.machine(id).speaks, speaks);
        if id.is_node() && trace.leader().is_some() && speaks != before {
            trace.count(if speaks > before { Seen::RollForward } else { Seen::Rollback });
        }
    }

    fn judge(&mut self, id: MachineId, exit: Exit) {
        let trace = &self.world.trace;
        trace.note(format_args!("{id} has ended: {exit:?}"));
        let Some(service) = self.services.get_mut(&id) else { return };
        let (was_asked, is_leaving) = (service.shutdown.is_none(), service.is_leaving);
        match exit {
            Exit::Crashed if id.is_node() => trace.count(Seen::NodeCrash),
            Exit::Crashed => trace.count(Seen::ClientCrash),
            Exit::Returned { result: Ok(()), .. } if was_asked => trace.count(Seen::CleanStop),
            Exit::Returned { result: Ok(()), .. } if is_leaving => {
                if std::mem::replace(&mut service.has_left, true) {
                    self.services.remove(&id);
                }
            }
            Exit::Returned {
                result: Err(NodeError::Storage(StorageError::Io { .. })),
                disk_failed: true,
            } => trace.count(Seen::DiskError),
            // A node may fail to start on a full disk, or to write past the end of its last segment.
            Exit::Returned {
                result: Err(NodeError::Storage(StorageError::Io { error, .. })),
                ..
            } if error.kind() == ErrorKind::StorageFull => {}
            Exit::Returned {
                result: Err(NodeError::Storage(StorageError::Format { .. })), ..
            } if self.installer.may_have_marked() => trace.count(Seen::RefusedRollback),
            Exit::Returned { result, .. } => trace.fail(format_args!("{id} stopped: {result:?}")),
        }
    }

    fn watch_disk(&mut self, id: MachineId) {
        let now = self.world.now;
        let machine = self.world.machine(id);
        if let Some(service) = self.services.get_mut(&id)
            && machine.drive.as_ref().and_then(Drive::struck).is_some()
            && !machine.is_paused(now)
            // A node may learn of the error only when the write that it is waiting for returns.
            && !machine.is_disk_stalled(now)
        {
            service.on_failed_disk += TICK;
            if service.on_failed_disk > TIME_TO_STOP {
                self.world.trace.fail(format_args!("{id} runs on after an error of its disk"));
            }
        }
    }
}
