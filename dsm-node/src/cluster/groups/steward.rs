//! Keeping the table of groups, on the home group's leader.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::group::GroupTable;
use dsm_consistency::log::{Command, Directory};
use dsm_consistency::{Format, GroupId, NodeId, Refusal};
use dsm_wire::groups::{GroupChange, GroupRefusal};
use dsm_wire::{Entropy, Failure, Reply};
use tokio::time::{sleep, timeout};

use super::layout::Layout;
use super::survey::Surveyor;
use crate::catalog::Catalog;
use crate::engine::log::LogGroup;
use crate::timeouts::Timeouts;

/// The time between surveys.
const TICK: Duration = Duration::from_millis(250);
/// How many times a request is tried. An attempt fails if another table, or a new region in a group that it
/// removes, is logged first.
const MAX_ATTEMPTS: usize = 5;

pub(crate) struct Steward {
    pub(crate) log: Arc<LogGroup>,
    pub(crate) catalog: Catalog,
    pub(crate) surveyor: Surveyor,
    pub(crate) entropy: Arc<dyn Entropy>,
    pub(crate) timeouts: Timeouts,
}

impl Steward {
    /// Whenever this node leads, records what the groups report, and moves them off nodes that are leaving.
    pub(crate) async fn run(&self) -> Infallible {
        let mut last_refusal = None;
        loop {
            sleep(TICK).await;
            if !self.log.leadership().is_leader()
                || self.catalog.directory().table.groups.is_empty()
            {
                continue;
            }
            let survey = self.surveyor.survey(self.timeouts.election()).await;
            let present = self.catalog.directory().table;
            let mut layout = Layout::new(&present, &survey, &*self.entropy);
            let refusal = layout.evacuate().err();
            if let Some(refusal) = refusal.as_ref().filter(|_| refusal != last_refusal) {
                tracing::warn!("a node cannot leave yet: {refusal}");
            }
            last_refusal = refusal;
            self.commit(&present, layout.finish(), false).await.ok();
        }
    }

    /// On the leader: records a change unless that has been done, and reports what is left to do.
    pub(crate) async fn serve(&self, change: &GroupChange) -> Result<Reply, Failure> {
        self.log.read_index().confirm_leadership().await?;
        if self.log.format() < Format::V2 {
            return Err(Refusal::NeedsUpgrade(Format::V2).into());
        }
        for _ in 0..MAX_ATTEMPTS {
            let survey = self.surveyor.survey(self.timeouts.request()).await;
            let directory = self.catalog.directory();
            let mut layout = Layout::new(&directory.table, &survey, &*self.entropy);
            // A forced removal frees the names of the group's regions without their being deleted. A group
            // that has a leader could then go on serving regions whose names had been reused, so it must
            // delete them itself. Force therefore applies only to a group with no leader.
            let is_forced = matches!(*change, GroupChange::Remove { group, is_forced: true } if survey.leader(group).is_none());
            let concerned = apply(change, is_forced, &directory, &mut layout)?;
            let pending = concerned.into_iter().find_map(|group| layout.pending(group));
            if self.commit(&directory.table, layout.finish(), is_forced).await? {
                return Ok(Reply::Pending(pending));
            }
        }
        Err(Failure::Overloaded)
    }

    /// Checks that the groups can do without a node. Its replicas go to its successor if it `is_replaced`, and
    /// otherwise need room on the other nodes.
    pub(crate) async fn check_departure(
        &self,
        node: NodeId,
        is_replaced: bool,
    ) -> Result<(), GroupRefusal> {
        let table = self.catalog.directory().table;
        if table.hosted_by(node).next().is_none() {
            return Ok(());
        }
        let mut survey = self.surveyor.survey(self.timeouts.request()).await;
        survey.0.entry(node).and_modify(|site| site.is_staying = false);
        let mut layout = Layout::new(&table, &survey, &*self.entropy);
        layout.check_replaceable(node)?;
        if is_replaced { Ok(()) } else { layout.evacuate() }
    }

    /// Logs `next` and waits for the outcome, unless it differs from `present` only in its version. Returns
    /// false if the state machine ignores it: either another table was logged first, or `next` drops a
    /// group that has regions and is not forced.
    async fn commit(
        &self,
        present: &GroupTable,
        next: GroupTable,
        is_forced: bool,
    ) -> Result<bool, Failure> {
        if next == (GroupTable { version: next.version, ..present.clone() }) {
            return Ok(true);
        }
        let table = Arc::new(next);
        let mut changes = self.log.progress().watch_catalog();
        self.log.propose_own(Command::SetGroups { table: table.clone(), is_forced });
        let settled = async {
            loop {
                let directory = self.catalog.directory();
                let is_blocked = !is_forced
                    && directory.groups_in_use().any(|it| !table.groups.contains_key(&it));
                if directory.table.version > present.version || is_blocked {
                    return directory.table == table;
                }
                changes.changed().await.ok();
            }
        };
        timeout(self.timeouts.request(), settled).await.map_err(|_| Failure::Uncertain)
    }
}

/// Makes a change in the next table, and returns the groups that must match the table before the change
/// counts as done.
fn apply(
    change: &GroupChange,
    is_forced: bool,
    directory: &Directory,
    layout: &mut Layout<'_>,
) -> Result<Vec<GroupId>, Failure> {
    let last_group = layout.table().last_group;
    match *change {
        GroupChange::Add(ref new) => Ok(layout.add(new)?),
        GroupChange::Balance => Ok(layout.balance()),
        GroupChange::Move { group, ref from, ref to } => {
            if !layout.table().groups.contains_key(&group) {
                return Err(Refusal::NoSuchGroup { group }.into());
            }
            layout.move_replica(group, from, to)?;
            Ok(vec![group])
        }
        GroupChange::Remove { group, .. } => {
            if group == GroupId::HOME || group > last_group {
                return Err(Refusal::NoSuchGroup { group }.into());
            }
            if let Some(first) = directory.of(group).next().filter(|_| !is_forced) {
                let regions = directory.of(group).count() as u64;
                return Err(Failure::Declined(
                    GroupRefusal::NotEmpty { group, regions, first: first.name.clone() }.into(),
                ));
            }
            layout.remove(group);
            Ok(Vec::new())
        }
    }
}
