//! An administrator's side of raising the cluster's format.

use std::time::Duration;

use dsm_consistency::{Format, Name, Refusal};
use dsm_wire::{Obstacles, Request};

use crate::core::Core;
use crate::engine::log::Fault;
use crate::net::Deadline;
use crate::status::{self, Report};
use crate::{Error, Result};

const POLL: Duration = Duration::from_millis(20);

/// Returns the members that have not confirmed the new format.
pub(crate) async fn run(core: &Core) -> Result<Vec<Name>> {
    let format = core.links.host.speaks;
    match core.home_log().submit(Request::Upgrade(format), Deadline::after(core.timeout)).await {
        Ok(_) => Ok(await_members(core, format).await),
        // The node that was asked, or the leader, is too old to be asked, let alone to say who else is.
        Err(Fault::Refused(Refusal::NeedsUpgrade(_))) => Err(name_obstacles(core, format).await),
        Err(fault) => Err(fault.into_error()),
    }
}

async fn name_obstacles(core: &Core, format: Format) -> Error {
    let mut obstacles = Obstacles { format, old: Vec::new(), absent: Vec::new() };
    for (name, report) in status::reports(&core.links, core.timeout).await {
        match report {
            Some(report) if report.versions.speaks >= format => {}
            Some(_) => obstacles.old.push(name),
            None => obstacles.absent.push(name),
        }
    }
    if obstacles.old.is_empty() {
        return Error::unanswered(false, "a node changed its release meanwhile; ask again");
    }
    Error::invalid(obstacles)
}

/// The leader answers once a majority has the upgrade. A program may use any member next, so this
/// waits for the rest, and returns those that do not have it in time.
async fn await_members(core: &Core, format: Format) -> Vec<Name> {
    let has_it = |report: &Report| report.versions.cluster.min(report.versions.directory) >= format;
    let deadline = Deadline::after(core.timeout);
    loop {
        let reports = status::reports(&core.links, core.timeout).await;
        let behind = reports.into_iter().filter(|(_, report)| !report.as_ref().is_some_and(has_it));
        let behind: Vec<Name> = behind.map(|(name, _)| name).collect();
        if behind.is_empty() || deadline.within(tokio::time::sleep(POLL)).await.is_none() {
            return behind;
        }
    }
}
