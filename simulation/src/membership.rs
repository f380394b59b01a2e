//! An administrator, who changes the membership, the groups or the format in the midst of the faults.
//!
//! Changes are made one at a time, and each is asked for again until it is reported complete. A
//! node that has been removed must then stop by itself.

use std::time::Duration;

use dsm_client::internal::{change_members, connect, members, upgrade};
use dsm_client::{Client, Config, Error};
use dsm_node::NodeError;
use dsm_wire::{Host, MemberChange};

use crate::chance::Chance;
use crate::cluster::Cluster;
use crate::configs;
use crate::coverage::Seen;
use crate::groups::{Errand, Regrouping};
use crate::trace::Trace;
use crate::world::MachineId;

const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    AddVoter,
    AddReplica,
    Remove,
    /// A node's disk is wiped, and the node is admitted in place of its former self.
    Replace,
    /// The format is raised, once every node has been restarted with the latest release.
    Upgrade,
    /// The same is asked while a node keeps the old release, and must be refused.
    BlockedUpgrade,
    /// After an upgrade, a node is restarted with the old release.
    LateRollback,
    Groups(Regrouping),
}

impl Change {
    /// Draws changes that take a node only from three voters or more, so that a majority is left.
    pub(crate) fn draw(count: usize, mut voters: u8, chance: &Chance) -> Vec<Self> {
        use Change::*;
        let change = |_| {
            let change = match voters {
                ..3 => chance.pick(&[AddVoter, AddVoter, AddReplica]),
                _ => {
                    chance.pick(&[AddVoter, AddVoter, AddReplica, Remove, Remove, Replace, Replace])
                }
            };
            voters = voters + u8::from(change == AddVoter) - u8::from(change == Remove);
            change
        };
        (0..count).map(change).collect()
    }

    pub(crate) fn takes_a_node(self) -> bool {
        matches!(self, Self::Remove | Self::Replace)
    }
}

/// What the administrator asks for, until the cluster gives the answer that is expected.
enum Demand {
    Members(MemberChange),
    Upgrade,
    RefusalOfUpgrade,
    Groups(Errand),
}

pub(crate) struct Admin {
    /// How many of the plan's changes have been begun.
    begun: usize,
    /// When the first is due.
    due: Duration,
    chance: Chance,
}

impl Admin {
    pub(crate) fn new(cluster: &Cluster<'_>, chance: Chance) -> Self {
        let due = cluster.world.now + chance.within(Duration::ZERO..cluster.plan.storm / 2);
        Self { begun: 0, due, chance }
    }

    /// Makes the changes that are left. They come one after another, so each has its own time to comply.
    pub(crate) fn finish(&mut self, cluster: &mut Cluster<'_>) -> Option<()> {
        loop {
            let begun = self.begun;
            let until_next =
                |cluster: &mut Cluster<'_>| self.tend(cluster).filter(|_| self.begun == begun);
            cluster.demand("make its change", until_next)?;
            if self.begun == begun {
                return Some(());
            }
        }
    }

    /// Begins the next change if it is time to, and names what is left to do.
    pub(crate) fn tend(&mut self, cluster: &mut Cluster<'_>) -> Option<String> {
        if cluster.world.machine(MachineId::Admin).is_running() {
            return Some(format!("{:?} is under way", cluster.plan.changes[self.begun - 1]));
        }
        if let Some(node) = cluster.leaving() {
            return Some(format!("{node} has been removed, and runs on"));
        }
        let &change = cluster.plan.changes.get(self.begun)?;
        if cluster.world.now >= self.due {
            self.begun += 1;
            self.begin(change, cluster);
        }
        Some(format!("{change:?} is due"))
    }

    fn begin(&self, change: Change, cluster: &mut Cluster<'_>) {
        let config = configs::client(MachineId::Admin, &cluster.nodes());
        let demand = match change {
            Change::Upgrade => Demand::Upgrade,
            Change::BlockedUpgrade => Demand::RefusalOfUpgrade,
            Change::Groups(regrouping) => {
                Demand::Groups(Errand::new(regrouping, cluster.plan.groups, self.chance.fork()))
            }
            Change::LateRollback => {
                let node = cluster.pick_node(&self.chance);
                cluster.installer.roll_back(node);
                return cluster.ask_to_stop(node);
            }
            _ => Demand::Members(prepare(change, self.pick_node(change, cluster), cluster)),
        };
        if matches!(demand, Demand::Upgrade | Demand::RefusalOfUpgrade) {
            cluster.world.trace.note(format_args!("{change:?}"));
            cluster.installer.handle_upgrade_asked();
        }
        ask_for(demand, config, cluster);
    }

    fn pick_node(&self, change: Change, cluster: &Cluster<'_>) -> MachineId {
        match change.takes_a_node() {
            true => cluster.pick_node(&self.chance),
            false => MachineId::Node(cluster.plan.nodes + self.begun as u8),
        }
    }
}

/// Adds the plan's first groups, while the clients are kept down.
pub(crate) fn add_first_groups(cluster: &mut Cluster<'_>, chance: Chance) -> Option<()> {
    let clients = (1..=cluster.plan.clients).map(MachineId::Client);
    clients.clone().for_each(|client| cluster.hold_down(client, Duration::MAX));
    let groups = cluster.plan.groups;
    let errand = Errand::new(Regrouping::Add(groups.count), groups, chance);
    ask_for(Demand::Groups(errand), configs::client(MachineId::Admin, &cluster.nodes()), cluster);
    cluster.demand("add its groups", awaits_admin)?;
    clients.for_each(|client| cluster.hold_down(client, Duration::ZERO));
    Some(())
}

pub(crate) fn awaits_admin(cluster: &mut Cluster<'_>) -> Option<String> {
    cluster.world.machine(MachineId::Admin).is_running().then(|| "it is under way".into())
}

/// Wipes a node, and has it admitted in place of its former self.
pub(crate) fn replace(cluster: &mut Cluster<'_>, node: MachineId) {
    let config = configs::client(MachineId::Admin, &cluster.nodes());
    ask_for(Demand::Members(prepare(Change::Replace, node, cluster)), config, cluster);
}

/// Installs or dismisses the node that a change of membership is about.
fn prepare(change: Change, node: MachineId, cluster: &mut Cluster<'_>) -> MemberChange {
    let trace = cluster.world.trace.clone();
    trace.note(format_args!("{change:?} {node}"));
    match change {
        Change::Remove => cluster.let_leave(node),
        _ => cluster.install(node),
    }
    let name = node.to_string().parse().expect("a machine's name suits a node");
    let (address, voter) = (node.node_address().into(), change == Change::AddVoter);
    let (request, seen) = match change {
        Change::Remove => (MemberChange::Remove { name }, Seen::Removal),
        Change::Replace => {
            (MemberChange::Replace { name, address: Some(address) }, Seen::Replacement)
        }
        _ => (MemberChange::Add { name, address, voter }, Seen::Addition),
    };
    trace.count(seen);
    request
}

fn ask_for(demand: Demand, config: Config, cluster: &mut Cluster<'_>) {
    let (trace, now) = (cluster.world.trace.clone(), cluster.world.now);
    cluster.world.machine(MachineId::Admin).start(now, |host| insist(demand, config, host, trace));
}

async fn insist(demand: Demand, config: Config, host: Host, trace: Trace) -> Result<(), NodeError> {
    let config = config.cache_bytes(0).timeout(Duration::from_secs(1));
    let mut connected = None;
    loop {
        let attempt = async {
            let client = match &connected {
                Some(client) => client,
                None => connected.insert(connect(config.clone(), host.clone()).await?),
            };
            match &demand {
                Demand::Members(change) => ask(client, change, &trace).await,
                Demand::Groups(errand) => errand.attempt(client, &trace).await,
                Demand::Upgrade => upgrade(client).await.map(|_| trace.count(Seen::Upgrade)),
                Demand::RefusalOfUpgrade => expect_refusal(client, &trace).await,
            }
        };
        match attempt.await {
            Ok(()) => return Ok(()),
            Err(error) => trace.note(error),
        }
        tokio::time::sleep(RETRY).await;
    }
}

async fn ask(client: &Client, change: &MemberChange, trace: &Trace) -> dsm_client::Result<()> {
    // An earlier attempt may have succeeded unseen, and removing a stranger is an error.
    if let MemberChange::Remove { name } = change
        && members(client).await?.iter().all(|member| member.name != *name)
    {
        return Ok(());
    }
    change_members(client, change.clone(), |step| trace.note(step)).await
}

async fn expect_refusal(client: &Client, trace: &Trace) -> dsm_client::Result<()> {
    match upgrade(client).await {
        Ok(_) => trace.fail("the cluster was upgraded while a node ran the old release"),
        Err(Error::InvalidInput { .. }) => trace.count(Seen::RefusedUpgrade),
        Err(error) => return Err(error),
    }
    Ok(())
}
