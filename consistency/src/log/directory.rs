//! What the home group knows of the data groups. [`crate::group`] has the protocols.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use imbl::OrdMap;

use super::machine::Step;
use super::{Answer, Event, Outcome, StateMachine};
use crate::group::{Blueprint, GroupTable, Placed, Placement};
use crate::limits::TOKEN_LEAP;
use crate::{FencingToken, GroupId, Name, Refusal, RegionId};

/// The data groups and their regions. A clone shares nearly everything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Directory {
    /// Where the groups are meant to run.
    pub table: Arc<GroupTable>,
    /// The last id that each group's regions have been given, if they have been given any.
    pub(super) last_regions: BTreeMap<GroupId, RegionId>,
    /// Each is in a group of the table.
    pub(super) placed: OrdMap<RegionId, Arc<Placed>>,
}

impl Directory {
    /// The regions past `after`, in order of id.
    pub fn after(&self, after: RegionId) -> impl Iterator<Item = &Arc<Placed>> {
        self.placed.range(after..).map(|(_, placed)| placed).filter(move |placed| placed.id > after)
    }

    /// The regions of one group, in order of id.
    pub fn of(&self, group: GroupId) -> impl Iterator<Item = &Arc<Placed>> {
        self.after(group.before_first_region()).take_while(move |placed| placed.id.group() == group)
    }

    /// The groups that have regions.
    pub fn groups_in_use(&self) -> impl Iterator<Item = GroupId> {
        self.table.groups.keys().copied().filter(|&group| self.of(group).next().is_some())
    }

    /// Whether the id has been given out, or never will be because its group has been removed.
    pub fn has_placed(&self, id: RegionId) -> bool {
        let is_removed =
            id.group() <= self.table.last_group && !self.table.groups.contains_key(&id.group());
        is_removed || self.last_regions.get(&id.group()).is_some_and(|&last| id <= last)
    }

    /// How many regions the data groups have in all.
    pub fn count(&self) -> usize {
        self.placed.len()
    }

    /// See [`Placement::Anywhere`].
    fn emptiest(&self) -> Option<GroupId> {
        let best = self.table.groups.iter().max_by_key(|&(&id, group)| {
            let free = group.quota.bytes().saturating_sub(group.used_bytes);
            (group.is_serving, free, Reverse(self.of(id).count()), Reverse(id))
        });
        best.map(|(&id, _)| id)
    }
}

impl StateMachine {
    /// The data groups and their regions. It is empty in a data group's own machine.
    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// The id of the region of this name, in whichever group.
    pub fn id_of(&self, name: &Name) -> Result<RegionId, Refusal> {
        self.names.get(name).copied().ok_or_else(|| Refusal::NoSuchRegion { region: name.clone() })
    }

    pub(super) fn place(
        &mut self,
        name: &Name,
        blueprint: &Blueprint,
        placement: &Placement,
        step: &mut Step<'_>,
    ) -> Answer {
        self.check_new(name, blueprint)?;
        let group = match placement {
            Placement::Anywhere if blueprint.belongs_at_home() => GroupId::HOME,
            Placement::Anywhere => self.directory.emptiest().unwrap_or(GroupId::HOME),
            Placement::Beside(other) => self.id_of(other)?.group(),
            Placement::In(group) => *group,
        };
        if group == GroupId::HOME {
            return self.create(name, blueprint, step);
        }
        if !self.directory.table.groups.contains_key(&group) {
            return Err(Refusal::NoSuchGroup { group });
        }
        if blueprint.names_nodes() {
            return Err(Refusal::QuorumsNeedHome { region: name.clone() });
        }
        let last = self.directory.last_regions.entry(group).or_insert(group.before_first_region());
        *last = last.next().ok_or(Refusal::OutOfRegionIds { group })?;
        let id = *last;
        let floor = self.counters.last_token;
        self.insert_placed(
            Placed { id, name: name.clone(), blueprint: blueprint.clone(), floor }.into(),
        );
        step.events.push(Event::Regrouped);
        Ok(Outcome::Created(id))
    }

    pub(super) fn insert_placed(&mut self, placed: Arc<Placed>) {
        self.names.insert(placed.name.clone(), placed.id);
        self.directory.placed.insert(placed.id, placed);
    }

    /// Frees the names of regions that their group has deleted.
    pub(super) fn free(
        &mut self,
        regions: &[RegionId],
        last_token: FencingToken,
        step: &mut Step<'_>,
    ) {
        self.counters.raise_tokens(last_token);
        for id in regions {
            if let Some(placed) = self.directory.placed.remove(id) {
                self.names.remove(&placed.name);
            }
        }
        step.events.push(Event::Regrouped);
    }

    /// Void unless the table follows the present one, and unless each group that it drops has no regions or
    /// `is_forced`.
    pub(super) fn set_groups(
        &mut self,
        table: &Arc<GroupTable>,
        is_forced: bool,
        step: &mut Step<'_>,
    ) {
        let is_dropped = |id: &RegionId| !table.groups.contains_key(&id.group());
        let lost: Vec<RegionId> =
            self.directory.placed.keys().copied().filter(is_dropped).collect();
        if table.version.0 != self.directory.table.version.0 + 1 || !(lost.is_empty() || is_forced)
        {
            return;
        }
        if !lost.is_empty() {
            self.free(&lost, FencingToken(self.counters.last_token.0 + TOKEN_LEAP), step);
        }
        self.directory.last_regions.retain(|group, _| table.groups.contains_key(group));
        self.directory.table = table.clone();
        step.events.push(Event::Regrouped);
    }

    /// In a data group. It is void unless the region is the next in order of id, since a region that was passed
    /// over would count as deleted. No limit may refuse it: its creation is committed already.
    pub(super) fn adopt(&mut self, placed: &Placed, step: &mut Step<'_>) -> Answer {
        if placed.id.serial() != self.counters.last_region.serial() + 1 {
            return Ok(Outcome::Done);
        }
        self.counters.raise_tokens(placed.floor);
        let limit = std::mem::replace(&mut self.counters.limits.resident_bytes, u64::MAX);
        let adopted = self.insert_new(placed.id, &placed.name, &placed.blueprint, step);
        self.counters.limits.resident_bytes = limit;
        adopted
    }
}
