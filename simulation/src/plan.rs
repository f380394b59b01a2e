//! What a seed chooses before its run begins.
//!
//! Each run uses only some of the faults and a few of the models. Narrow runs that differ widely
//! reach states that an even mix of everything never does.

use std::ops::Range;
use std::time::Duration;

use dsm_client::Model;
use dsm_consistency::{Engine, Feature};
use dsm_wire::ByteSize;
use dsm_wire::config::Tuning;

use crate::chance::Chance;
use crate::faults::Fault;
use crate::groups::{Groups, Regrouping};
use crate::impostors::Impostor;
use crate::membership::Change;
use crate::releases::Releases;
use crate::workload::Activity;

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) nodes: u8,
    pub(crate) clients: u8,
    /// Whether each client prefers a node of its own. Otherwise most follow the leader.
    pub(crate) spread: bool,
    /// Whether the clients' certificates have patterns.
    pub(crate) is_restricted: bool,
    /// The first client whose pattern lets it only read, if any does. All after it are such too.
    pub(crate) first_reader: Option<u8>,
    pub(crate) regions: Vec<(Model, Activity)>,
    pub(crate) tuning: Tuning,
    pub(crate) segment_bytes: u64,
    pub(crate) latency: Duration,
    /// What a round trip between two nodes takes besides, if they are far apart.
    pub(crate) round_trip: Option<Duration>,
    pub(crate) disk_latency: Duration,
    pub(crate) drifts: bool,
    pub(crate) faults: Vec<Fault>,
    pub(crate) groups: Groups,
    pub(crate) changes: Vec<Change>,
    pub(crate) releases: Releases,
    pub(crate) impostor: Option<Impostor>,
    /// The mean time between faults.
    pub(crate) fault_interval: Duration,
    /// Whether the faults begin before the cluster has formed.
    pub(crate) rough_start: bool,
    /// How long the faults go on.
    pub(crate) storm: Duration,
    /// When some disks stall for up to 30 s, counted from the storm's start.
    pub(crate) long_stall: Option<Range<Duration>>,
}

/// A queue that grows while a disk stalls may take many seconds to fill. Those seconds cost as much
/// as any others to simulate, so few runs have them.
fn draw_long_stall(storm: Duration, chance: &Chance) -> Option<Range<Duration>> {
    let start = chance.within(Duration::ZERO..storm);
    chance.percent(6).then(|| start..start + chance.millis(4_000..30_001))
}

fn draw_model(chance: &Chance) -> Model {
    use Model::*;
    match chance.within(0..20) {
        0..5 => Linearizable,
        5..8 => Sequential,
        8..12 => chance.pick(&[Weak, Release, LazyRelease, Entry]),
        12..15 => chance.pick(&[Abd, Abd, AbdRegular]),
        _ => chance.pick(&[Causal, Causal, CausalMemory, Pram, Slow]),
    }
}

impl Plan {
    pub(crate) fn draw(chance: &Chance) -> Self {
        let region = |_| {
            let model = draw_model(chance);
            let may_flood = matches!(model, Model::Linearizable | Model::Abd | Model::Causal);
            let floods = may_flood && chance.percent(8);
            (model, if floods { Activity::Floods } else { chance.pick(Activity::suited_to(model)) })
        };
        // With many faults a cluster is mostly down, and with few it is at work when they strike.
        let share = chance.pick(&[0, 10, 20, 40]);
        let mut faults: Vec<Fault> =
            Fault::ALL.into_iter().filter(|_| chance.percent(share)).collect();
        let nodes = chance.pick(&[1, 2, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 4, 5]);
        // A founder that is wiped before the cluster has formed cannot be replaced.
        let rough_start = chance.percent(12);
        let changes =
            if rough_start { 0 } else { chance.pick(&[0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 2]) };
        let regions: Vec<_> = (0..chance.pick(&[1, 1, 1, 2, 2, 3])).map(region).collect();
        faults.extend(
            regions.iter().map(|&(model, activity)| Fault::feared_by(model, activity, chance)),
        );
        // What a failed sync has dropped is missed only when the power fails.
        if faults.contains(&Fault::FailedSync) {
            faults.push(Fault::Blackout);
        }
        let uses = |engine| regions.iter().any(|&(model, _)| Engine::of(model) == engine);
        let storm = chance.millis(if chance.percent(3) { 3500..4500 } else { 800..1800 });
        let mut plan = Self {
            nodes,
            // It takes three to see an effect before its cause, or an old value after a new one.
            clients: chance.pick(if uses(Engine::Gossip) || uses(Engine::Quorum) {
                &[3, 3, 3, 3, 4]
            } else {
                &[2, 2, 3]
            }),
            spread: chance.percent(if uses(Engine::Gossip) { 80 } else { 20 }),
            is_restricted: false,
            first_reader: None,
            regions,
            tuning: Tuning {
                heartbeat: Duration::from_millis(chance.pick(&[15, 30, 50, 50])),
                checkpoint_bytes: ByteSize(chance.pick(&[1 << 10, 8 << 10, 1 << 20])),
                log_bytes: ByteSize(chance.pick(&[1 << 10, 4 << 10, 1 << 20])),
            },
            segment_bytes: chance.pick(&[512, 4 << 10, 16 << 10]),
            latency: Duration::from_micros(chance.pick(&[100, 500, 2000])),
            round_trip: None,
            disk_latency: Duration::from_micros(chance.pick(&[300, 2000, 8000])),
            drifts: chance.percent(60),
            faults,
            groups: Groups::default(),
            changes: Change::draw(changes, nodes, chance),
            fault_interval: Duration::from_millis(chance.pick(&[100, 200, 400])),
            rough_start,
            storm,
            long_stall: draw_long_stall(storm, chance),
            releases: Releases::draw(chance),
            impostor: None,
        };
        plan.provide_for_releases(chance);
        if plan.nodes > 1 && chance.percent(5) {
            plan.round_trip = Some(chance.millis(60..151));
            plan.tuning.heartbeat = Tuning::default().heartbeat;
        }
        // Release 1 finds nobody out, and an image from before the cluster formed is just an empty disk.
        let is_settled =
            plan.releases == Releases::Latest && plan.changes.is_empty() && !rough_start;
        if is_settled && plan.nodes >= 3 && chance.percent(20) {
            plan.impostor = Some(chance.pick(&[Impostor::Reverted, Impostor::Cloned]));
        }
        plan.add_objects_and_views(chance);
        if plan.releases == Releases::Latest && chance.percent(30) {
            plan.add_groups(chance);
        }
        if plan.releases == Releases::Latest {
            plan.add_patterns(chance);
        }
        plan
    }

    /// Only the workload of registers has a part for a reader. On `abd`, the nodes write back for it.
    fn add_patterns(&mut self, chance: &Chance) {
        let suits_readers =
            self.regions.iter().all(|&(_, activity)| activity == Activity::Registers);
        let writes_back = self.regions.iter().any(|&(model, _)| model == Model::Abd);
        self.is_restricted = chance.percent(if suits_readers && writes_back { 50 } else { 20 });
        if self.is_restricted && suits_readers {
            self.first_reader = Some(chance.within(2..self.clients + 1));
        }
    }

    fn add_groups(&mut self, chance: &Chance) {
        // A node that goes must leave a majority of each group, and a place for its replicas.
        let removals = self.changes.iter().filter(|&&change| change == Change::Remove).count();
        let replicas = if self.loses_a_node() { 3 } else { chance.pick(&[1, 2, 3, 3, 3, 3]) };
        let spare_nodes = (removals as u8).max(chance.pick(&[0, 1, 1, 1]));
        self.nodes = self.nodes.max(replicas + spare_nodes);
        let count = if self.rough_start { 0 } else { chance.pick(&[0, 1, 2, 2, 2, 2]) };
        self.groups = Groups { count, replicas };

        use Regrouping::{Add, Balance, Move, Visit};
        for _ in 0..chance.pick(&[0, 1, 1, 2, 2]) {
            let change = Change::Groups(chance.pick(&[Move, Move, Move, Balance, Visit]));
            self.changes.insert(chance.within(0..self.changes.len() + 1), change);
        }
        if count == 0 {
            self.changes.insert(0, Change::Groups(Add(chance.pick(&[1, 2]))));
            self.regions[0].1 = Activity::Deletions;
            return;
        }
        // What goes wrong between groups shows only in work that spans them.
        use Activity::{Deletions, Registers, Twins};
        let (activities, faults): (&[Activity], &[Fault]) = match chance.within(0..5) {
            0 => (&[Registers, Registers], &[Fault::Ambush; 4]),
            1 => (&[Deletions], &[Fault::Ambush, Fault::Ambush, Fault::Partition, Fault::Crash]),
            2 => (&[Twins], &[Fault::Backup, Fault::Backup, Fault::MisledBackup, Fault::Partition]),
            _ => return,
        };
        self.regions = activities.iter().map(|&activity| (Model::Linearizable, activity)).collect();
        self.faults.extend(faults);
    }

    /// Gives half of the regions that could have them maps, queues or views, if every node and client knows
    /// of those.
    fn add_objects_and_views(&mut self, chance: &Chance) {
        for (model, activity) in &mut self.regions {
            let choices: &[Activity] = match *model {
                Model::Linearizable => &[Activity::Maps, Activity::Maps, Activity::Queues],
                model if Feature::Views.offered_by(model) => &[Activity::Views],
                _ => continue,
            };
            if self.releases == Releases::Latest && chance.percent(50) {
                *activity = chance.pick(choices);
                self.faults.push(Fault::feared_by(*model, *activity, chance));
            }
        }
    }

    /// Whether some node goes for good, and with it the gossip that only it had.
    fn loses_a_node(&self) -> bool {
        self.changes.iter().any(|change| change.takes_a_node())
            || self.impostor == Some(Impostor::Reverted)
    }

    /// The same for a replica, which goes for good when its group moves.
    pub(crate) fn loses_a_replica(&self) -> bool {
        let moves = |change: &Change| {
            matches!(change, Change::Groups(Regrouping::Move | Regrouping::Balance))
        };
        self.loses_a_node() || self.changes.iter().any(moves)
    }

    fn provide_for_releases(&mut self, chance: &Chance) {
        match self.releases {
            Releases::Latest => return,
            Releases::Mixed => {}
            // Another change could remove the node that blocks the upgrade.
            Releases::Blocked => self.changes = vec![Change::BlockedUpgrade],
            Releases::Upgraded => {
                self.changes.insert(chance.within(0..self.changes.len() + 1), Change::Upgrade);
                if chance.percent(50) {
                    self.changes.push(Change::LateRollback);
                }
            }
        }
        // A node changes its release when it restarts.
        self.faults.push(Fault::Restart);
    }
}
