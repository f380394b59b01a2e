//! A node that is put back to an older image of its disk, or started a second time from a copy.
//!
//! The image is taken in the midst of the faults. It is used once they are over, while the clients work
//! on, because the promise holds only when the impostor meets a peer that knows better.

use std::time::Duration;

use crate::chance::Chance;
use crate::cluster::Cluster;
use crate::coverage::Seen;
use crate::membership;
use crate::world::{Drive, Effect, Impairment, MachineId};

/// The machine on which a clone runs.
const TWIN: MachineId = MachineId::Node(99);
/// Time for every peer to hear how far the node has come since the image.
const TIME_TO_DIVERGE: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Impostor {
    Reverted,
    Cloned,
}

/// A node's disk as it once was.
pub(crate) struct Image {
    node: MachineId,
    drive: Drive,
}

impl Image {
    pub(crate) fn take(cluster: &mut Cluster<'_>, chance: &Chance) -> Option<Self> {
        let node = cluster.pick_node(chance);
        cluster.world.trace.note(format_args!("an image of {node} is taken"));
        Some(Self { node, drive: cluster.world.machine(node).drive.as_ref()?.image() })
    }
}

impl Impostor {
    /// The impostor must be shut out, and again after a restart that finds no peer. A node that was put
    /// back is then replaced.
    pub(crate) fn play(self, image: Image, cluster: &mut Cluster<'_>) -> Option<()> {
        let trace = cluster.world.trace.clone();
        cluster.run_for(TIME_TO_DIVERGE);
        trace.note(format_args!("{} is {self:?}", image.node));
        let (machine, seen) = match self {
            Self::Reverted => (image.node, Seen::Reversion),
            Self::Cloned => (TWIN, Seen::Cloning),
        };
        trace.count(seen);
        trace.expect_impostor(Some(machine));
        let peers = cluster.nodes();
        cluster.install_copy(machine, image.node, image.drive);
        let confessed = |times| {
            let trace = trace.clone();
            move |_: &mut Cluster<'_>| (trace.confessions() < times).then(|| "it runs on".into())
        };
        cluster.demand("shut an impostor out", confessed(1))?;

        let (to, effect, until) = (vec![machine], Effect::Lose(100), Duration::MAX);
        cluster.world.network.impair(Impairment { from: peers, to, effect, until });
        cluster.world.machine(machine).crash();
        cluster.demand("keep an impostor out", confessed(2))?;
        cluster.heal();

        trace.expect_impostor(None);
        match self {
            Self::Cloned => cluster.uninstall(TWIN),
            Self::Reverted => membership::replace(cluster, machine),
        }
        cluster.demand("replace an impostor", membership::awaits_admin)
    }
}
