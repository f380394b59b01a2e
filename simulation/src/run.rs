//! One run, from its seed to its verdict.

use std::time::Duration;

use crate::audit::Audit;
use crate::chance::Chance;
use crate::cluster::Cluster;
use crate::coverage::Seen;
use crate::impostors::Image;
use crate::membership::{self, Admin};
use crate::plan::Plan;
use crate::trace::{Detail, Report, Trace};
use crate::workload::{Phase, Stage};
use crate::world::{MachineId, World};
use crate::{faults, listener};

const TIME_TO_PROVE_STABLE: Duration = Duration::from_secs(3);

/// Runs the cluster, the workload and the faults that a seed stands for, and checks the outcome.
pub fn run(seed: u64, detail: Detail) -> Report {
    let (chance, trace) = (Chance::new(seed), Trace::new(detail));
    listener::listen(&trace, || {
        let plan = Plan::draw(&chance.fork());
        trace.note(format_args!("{plan:?}"));
        let stage = Stage::new(&plan, &chance.fork(), trace.clone());
        let world = World::new(&plan, chance.fork(), trace.clone());
        play(&mut Cluster::new(&plan, world, stage, chance.fork()), &chance);
    });
    trace.report()
}

/// Stops at the first failure, which is then in the trace.
fn play(cluster: &mut Cluster<'_>, chance: &Chance) -> Option<()> {
    let (plan, stage) = (cluster.plan, cluster.stage.clone());
    if plan.groups.count > 0 {
        membership::add_first_groups(cluster, chance.fork())?;
    }
    if !plan.rough_start {
        cluster.demand("start", |_| stage.awaited())?;
    }

    stage.enter(Phase::Storm);
    let start = cluster.world.now;
    let mut next_fault = start;
    let mut long_stall = plan.long_stall.clone();
    let end = start + long_stall.as_ref().map_or(plan.storm, |stall| stall.end.max(plan.storm));
    let mut admin = Admin::new(cluster, chance.fork());
    let image_due = chance.within(Duration::ZERO..plan.storm / 2);
    let mut image = None;
    while cluster.world.now < end && !stage.trace.has_failed() {
        let elapsed = cluster.world.now - start;
        if let Some(stall) = long_stall.take_if(|stall| elapsed >= stall.start) {
            faults::long_stall(cluster, start + stall.end, chance);
        }
        // No more faults strike while a long stall runs out: a restart would undo any harm it did.
        if cluster.world.now >= next_fault && elapsed < plan.storm {
            chance.pick(&plan.faults).strike(cluster, chance);
            next_fault += chance.within(Duration::ZERO..plan.fault_interval * 2);
        }
        if plan.impostor.is_some() && image.is_none() && elapsed >= image_due {
            image = Image::take(cluster, chance);
        }
        if let Some(victim) = stage.take_victim() {
            faults::ambush(victim, cluster, chance);
        }
        admin.tend(cluster);
        cluster.tick();
    }

    cluster.heal();
    stage.enter(Phase::Calm);
    admin.finish(cluster)?;
    // Progress is demanded anew of the members that are left.
    stage.enter(Phase::Calm);
    cluster.demand("make progress after the faults", |_| stage.awaited())?;
    if let Some((impostor, image)) = plan.impostor.zip(image) {
        impostor.play(image, cluster)?;
        stage.enter(Phase::Calm);
        cluster.demand("make progress after an impostor", |_| stage.awaited())?;
    }
    stage.enter(Phase::End);
    cluster.demand("finish its calls", |_| stage.awaited())?;

    let audit = Audit::new(stage.clone(), cluster.nodes(), plan.releases.final_format());
    let now = cluster.world.now;
    cluster.world.machine(MachineId::Admin).start(now, |host| audit.clone().run(host));
    cluster.demand("converge", |_| audit.awaited())?;
    if plan.round_trip.is_some() {
        demand_stability(cluster);
    }
    Some(())
}

/// Long round trips alone must cause no election.
fn demand_stability(cluster: &mut Cluster<'_>) {
    let trace = cluster.world.trace.clone();
    // Quorum and gossip regions converge with no leader, so the last fault may still be owed one.
    cluster.run_for(TIME_TO_PROVE_STABLE);
    let elections = trace.times_seen(Seen::Election);
    cluster.run_for(TIME_TO_PROVE_STABLE);
    trace.count(Seen::FarCluster);
    if trace.times_seen(Seen::Election) > elections {
        trace.fail("there was an election with no fault");
    }
}
