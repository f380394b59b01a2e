//! The things that go wrong.
//!
//! Faults overlap freely, and nothing keeps a majority alive: the promises must hold even when no
//! progress can be made. Half of them aim at the leader, where they do the most.

use std::time::Duration;

use dsm_client::Model;
use dsm_consistency::Engine;

use crate::backups;
use crate::chance::Chance;
use crate::cluster::Cluster;
use crate::coverage::Seen;
use crate::workload::Activity;
use crate::world::{Effect, Impairment, MachineId, Mishap};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Crash,
    /// Every node crashes at once.
    Blackout,
    /// A node is asked to stop.
    Restart,
    DiskError,
    /// A sync fails, and drops its pages. The node is restarted at once.
    FailedSync,
    SlowDisk,
    /// Another program takes nearly all of the free space.
    FullDisk,
    /// The disks of one node, of some or of all finish nothing, while the nodes run on.
    DiskStall,
    /// A node gets a core only now and then.
    SlowNode,
    Pause,
    ClientPause,
    ClientCrash,
    /// A node and some other machines are cut off from the rest.
    Partition,
    /// The same, in one direction only.
    OneWayPartition,
    /// A client is cut off from some nodes or from all.
    ClientPartition,
    /// Two nodes are cut off from each other, and both still reach the rest.
    BrokenLink,
    Loss,
    Delay,
    /// The links to a node carry little.
    SlowLink,
    /// A node is the only one near to one client, and far from another: they hear different quorums.
    UnevenLinks,
    Repeats,
    /// Waits for a client that reads from its cache, polls the leader, holds a job, or is about to write under a lock.
    Ambush,
    /// No fault in itself, but it may meet the others.
    Backup,
    /// A node is cut off, and a backup finds it first while it still takes itself for a group's leader.
    /// Only plans with data groups have this one.
    MisledBackup,
}

impl Fault {
    pub(crate) const ALL: [Self; 23] = [
        Self::Crash,
        Self::Blackout,
        Self::Restart,
        Self::DiskError,
        Self::FailedSync,
        Self::SlowDisk,
        Self::FullDisk,
        Self::DiskStall,
        Self::SlowNode,
        Self::Pause,
        Self::ClientPause,
        Self::ClientCrash,
        Self::Partition,
        Self::OneWayPartition,
        Self::ClientPartition,
        Self::BrokenLink,
        Self::Loss,
        Self::Delay,
        Self::SlowLink,
        Self::UnevenLinks,
        Self::Repeats,
        Self::Ambush,
        Self::Backup,
    ];

    /// A fault that tries this kind of region hard.
    pub(crate) fn feared_by(model: Model, activity: Activity, chance: &Chance) -> Self {
        use Fault::*;
        chance.pick(match (activity, Engine::of(model)) {
            (Activity::Floods, _) => &[SlowLink, SlowLink, SlowDisk, SlowNode, DiskStall],
            (Activity::Maps, _) => &[Ambush, Ambush, Partition, Crash],
            (Activity::Views, _) => &[Ambush, Ambush, Partition, Crash, ClientPartition],
            (Activity::Locks | Activity::Queues, _) => &[Ambush, Ambush, Ambush, ClientPartition],
            (Activity::Registers, Engine::Log) => &[Ambush, Ambush, Ambush, Partition],
            (_, Engine::Log) => &[Partition, Partition, OneWayPartition, Crash],
            (_, Engine::Quorum) => &[UnevenLinks, UnevenLinks, UnevenLinks, Blackout],
            (_, Engine::Gossip) => &[BrokenLink, BrokenLink, BrokenLink, Crash],
        })
    }

    pub(crate) fn strike(self, cluster: &mut Cluster<'_>, chance: &Chance) {
        let (nodes, all, trace) = (
            cluster.nodes(),
            [cluster.machines(), vec![MachineId::Admin, MachineId::Archive]].concat(),
            cluster.world.trace.clone(),
        );
        let node = cluster.pick_node(chance);
        let clients: Vec<_> = (1..=cluster.plan.clients).map(MachineId::Client).collect();
        let client = chance.pick(&clients);
        let until = cluster.world.now + duration(chance);
        let some = |of: &[MachineId], percent| -> Vec<MachineId> {
            of.iter().copied().filter(|_| chance.percent(percent)).collect()
        };
        let (inside, outside): (Vec<_>, Vec<_>) =
            all.iter().partition(|&&id| id == node || chance.percent(25));
        let mut impair = |from: &[MachineId], to: &[MachineId], effect| {
            let (from, to) = (from.to_vec(), to.to_vec());
            cluster.world.network.impair(Impairment { from, to, effect, until });
        };
        match self {
            Self::Partition => cut(cluster, &inside, &outside, until),
            Self::ClientPartition => {
                cut(cluster, &[client], &some(&nodes, chance.pick(&[50, 100])), until)
            }
            Self::BrokenLink => {
                let place = chance.within(0..nodes.len());
                cut(cluster, &[nodes[place]], &[nodes[(place + 1) % nodes.len()]], until)
            }
            Self::Ambush => cluster.stage.lay_ambush(),
            Self::OneWayPartition => {
                trace.count(Seen::OneWayPartition);
                let (from, to) = chance.pick(&[(&inside, &outside), (&outside, &inside)]);
                impair(from, to, Effect::Lose(100));
            }
            Self::Loss => impair(&some(&all, 70), &all, Effect::Lose(chance.pick(&[5, 20, 50]))),
            Self::Delay => {
                impair(&some(&all, 50), &some(&all, 50), Effect::Delay(chance.millis(5..300)))
            }
            Self::SlowLink => {
                impair(&nodes, &[node], Effect::Throttle(chance.pick(&[20_000, 100_000, 400_000])))
            }
            Self::Backup => backups::start(cluster, Duration::ZERO),
            Self::MisledBackup => mislead_backup(node, cluster, chance),
            Self::UnevenLinks => {
                let (slow, rest) = (Effect::Delay(chance.millis(20..150)), but(&nodes, node));
                impair(&[client], &rest, slow);
                impair(&[chance.pick(&but(&clients, client))], &[node], slow);
            }
            Self::Repeats => impair(&some(&all, 50), &all, Effect::Repeat(chance.millis(5..500))),
            Self::DiskStall => stall_disks(cluster, until, chance),
            Self::Blackout => nodes.iter().for_each(|&node| self.hit(cluster, node, until, chance)),
            Self::ClientPause | Self::ClientCrash => self.hit(cluster, client, until, chance),
            _ => self.hit(cluster, node, until, chance),
        }
    }

    /// Strikes one machine.
    fn hit(self, cluster: &mut Cluster<'_>, id: MachineId, until: Duration, chance: &Chance) {
        let trace = cluster.world.trace.clone();
        trace.note(format_args!("{self:?} of {id} until {until:?}"));
        let machine = cluster.world.machine(id);
        match (self, &machine.drive) {
            (Self::Pause | Self::ClientPause, _) => {
                trace.count(if self == Self::Pause { Seen::NodePause } else { Seen::ClientPause });
                return machine.pause(until);
            }
            (Self::SlowDisk, _) => {
                machine.disk_latency = chance.millis(1..100);
                return;
            }
            (Self::SlowNode, _) => {
                trace.count(Seen::SlowNode);
                return machine.slow_down(chance.millis(5..80), until);
            }
            (Self::FullDisk, _) => {
                trace.count(Seen::FullDisk);
                return machine.fill_disk(chance.pick(&[0, 1 << 10, 16 << 10, 64 << 10]), until);
            }
            (Self::FailedSync, Some(drive)) => {
                return drive.arm(chance.within(0..4), Mishap::FailedSync);
            }
            (Self::Restart, _) => cluster.ask_to_stop(id),
            (Self::DiskError, Some(drive)) => drive.arm(chance.within(0..20), Mishap::Error),
            // A crash at a random time seldom finds the disk at work, so some wait for it.
            (Self::Crash, Some(drive)) if chance.percent(60) => {
                drive.arm(chance.within(0..20), Mishap::Crash)
            }
            _ => machine.crash(),
        }
        cluster.hold_down(id, until);
    }
}

/// Freezes or cuts off a client for about as long as a session lasts. The leader may change at the
/// same moment, and the next one then knows nothing of the client's leases. Or the leader is cut off together with
/// the client, and must stop serving it before a successor takes a write.
pub(crate) fn ambush(victim: MachineId, cluster: &mut Cluster<'_>, chance: &Chance) {
    let (now, mut nodes) = (cluster.world.now, cluster.nodes());
    let until = now + chance.millis(400..1100);
    if let Some(leader) = cluster.world.trace.leader().filter(|_| chance.percent(20)) {
        let others = but(&but(&cluster.machines(), leader), victim);
        return cut(cluster, &[victim, leader], &others, until);
    }
    // The client may keep the leader of one group, and lose that of another.
    if cluster.plan.groups.count > 1 {
        nodes.retain(|_| chance.percent(60));
    }
    match chance.percent(20) {
        true => Fault::ClientPause.hit(cluster, victim, until, chance),
        false => cut(cluster, &[victim], &nodes, until),
    }
    if let Some(leader) = cluster.world.trace.leader().filter(|_| chance.percent(40)) {
        let fault = chance.pick(&[Fault::Restart, Fault::Restart, Fault::Crash]);
        fault.hit(cluster, leader, now + chance.millis(5..300), chance);
    }
}

/// A successor takes writes after about six heartbeats, and the old leader gives up after twelve. The backup
/// begins between those two moments, and is nearer to the old leader than to any other node.
fn mislead_backup(node: MachineId, cluster: &mut Cluster<'_>, chance: &Chance) {
    let heartbeat = cluster.plan.tuning.heartbeat;
    let until = cluster.world.now + heartbeat * 20;
    let others = but(&cluster.machines(), node);
    cut(cluster, &[node], &others, until);
    let effect = Effect::Delay(heartbeat / 5);
    cluster.world.network.impair(Impairment {
        from: vec![MachineId::Archive],
        to: others,
        effect,
        until,
    });
    backups::start(cluster, chance.within(heartbeat * 7..heartbeat * 10));
}

/// Stalls some disks. Half of the time the leader is also cut off for long enough to be replaced, so
/// that nodes have votes to save.
pub(crate) fn long_stall(cluster: &mut Cluster<'_>, until: Duration, chance: &Chance) {
    stall_disks(cluster, until, chance);
    if let Some(leader) = cluster.world.trace.leader().filter(|_| chance.percent(50)) {
        let peers = but(&cluster.nodes(), leader);
        let healed = cluster.world.now + chance.millis(600..1300);
        cut(cluster, &[leader], &peers, healed);
    }
}

/// Stalls the disk of one node, and those of none, some or all of the others.
fn stall_disks(cluster: &mut Cluster<'_>, until: Duration, chance: &Chance) {
    let first = cluster.pick_node(chance);
    let share = chance.pick(&[0, 50, 100]);
    for node in cluster.nodes() {
        if node == first || chance.percent(share) {
            cluster.world.trace.note(format_args!("DiskStall of {node} until {until:?}"));
            cluster.world.trace.count(Seen::DiskStall);
            cluster.world.machine(node).stall_disk(until);
        }
    }
}

fn but(machines: &[MachineId], left_out: MachineId) -> Vec<MachineId> {
    machines.iter().copied().filter(|&id| id != left_out).collect()
}

fn cut(cluster: &mut Cluster<'_>, one: &[MachineId], other: &[MachineId], until: Duration) {
    cluster.world.trace.count(Seen::Partition);
    for (from, to) in [(one, other), (other, one)] {
        let (from, to, effect) = (from.to_vec(), to.to_vec(), Effect::Lose(100));
        cluster.world.network.impair(Impairment { from, to, effect, until });
    }
}

/// How long a fault lasts: less than an election, about a lease, more than a session, or more than
/// a connection's idle timeout.
fn duration(chance: &Chance) -> Duration {
    chance.millis(match chance.within(0..100) {
        0..30 => 5..100,
        30..65 => 100..500,
        65..96 => 500..1300,
        _ => 3000..4000,
    })
}
