//! Finding, creating and deleting regions by name, in whichever group.
//!
//! The home group has every name. For a region of a data group it gives only the id, and that group has the last
//! word on whether the region exists: it adopts a region after the name is taken, and deletes it before the name is
//! freed. `dsm_consistency::group` has the protocols.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::group::{Blueprint, Placement};
use dsm_consistency::{GroupId, Name, RegionId, RegionInfo};
use futures::future::join_all;
use parking_lot::Mutex;

use crate::catalog::{Intent, Listed, Lookup, Usage};
use crate::group::{Group, Located, Shared};
use crate::net::broadcast::STRAGGLER_TIMEOUT;
use crate::net::{Deadline, Links};
use crate::open_regions::Generation;
use crate::{Error, Result};

/// The pause between looks at a name that is about to be freed.
const FREE_POLL: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(250);
/// The pause after a data group has not had what an old copy of the catalog said.
const RETRY_DELAY: Duration = Duration::from_millis(25);

#[derive(Debug)]
pub(crate) struct Directory {
    pub(crate) home: Arc<Group>,
    /// The data groups that the client has used.
    data: Mutex<BTreeMap<GroupId, Arc<Group>>>,
    shared: Shared,
}

impl Directory {
    pub(crate) fn start(links: Arc<Links>, shared: Shared) -> Self {
        Self { home: Group::start(links, &shared), data: Mutex::default(), shared }
    }

    /// A group. The client connects to it when it is first asked for.
    pub(crate) fn group(&self, id: GroupId) -> Arc<Group> {
        if id == GroupId::HOME {
            return self.home.clone();
        }
        let start = || {
            let home = &self.home.links;
            let group = Group::start(home.for_group(id), &self.shared);
            home.runtime.background(group.clone().follow(home.clone()));
            group
        };
        self.data.lock().entry(id).or_insert_with(start).clone()
    }

    /// The groups that the client has used, and that have not been removed.
    pub(crate) fn in_use(&self) -> Vec<Arc<Group>> {
        let data = self.data.lock();
        let live = data.values().filter(|group| !group.links.runtime.is_stopped());
        [&self.home].into_iter().chain(live).cloned().collect()
    }

    /// Finds a region, or creates the one that `new` describes.
    pub(crate) async fn find_or_create(
        &self,
        name: &Name,
        intent: Intent,
        placement: &Placement,
        new: impl Fn() -> Result<Blueprint>,
        deadline: Deadline,
    ) -> Result<Located> {
        let mut pause = Duration::ZERO;
        // Another client may create or delete the region between these two steps.
        loop {
            if intent != Intent::Create {
                match self.find(name, deadline).await {
                    Err(Error::NotFound { .. }) if intent == Intent::OpenOrCreate => {}
                    found => return found,
                }
            }
            match self.create(name, new()?, placement, deadline).await {
                Err(Error::AlreadyExists { .. }) if intent == Intent::OpenOrCreate => {}
                Err(Error::AlreadyExists { .. }) if self.is_being_freed(name, deadline).await => {}
                created => return created,
            }
            // Each attempt is logged, and a name may take long to be freed.
            tokio::time::sleep(pause).await;
            pause = (pause * 2).clamp(FREE_POLL, MAX_PAUSE);
        }
    }

    /// Whether a name that was taken a moment ago is that of a region which has been deleted.
    async fn is_being_freed(&self, name: &Name, deadline: Deadline) -> bool {
        matches!(self.find_latest(name, deadline).await, Err(Error::NotFound { .. }))
    }

    /// Looks a region up. A log region is found as of its group's latest commit. The others work with no
    /// leader, so for them a node's own copy of the catalog will do when the leader does not answer.
    async fn find(&self, name: &Name, deadline: Deadline) -> Result<Located> {
        let generation = self.home.regions.generation();
        let without_leader = async {
            loop {
                let lookup = self.home.catalog.find_without_leader(name, RegionId(0)).await;
                match self.locate(name, lookup, generation, deadline).await {
                    Ok(located) => return located,
                    Err(_) => tokio::time::sleep(RETRY_DELAY).await,
                }
            }
        };
        let lookup = tokio::select! {
            biased;
            found = self.home.catalog.find_latest(name, deadline) => found?,
            located = without_leader => return Ok(located),
        };
        self.locate(name, lookup, generation, deadline).await
    }

    async fn find_latest(&self, name: &Name, deadline: Deadline) -> Result<Located> {
        let generation = self.home.regions.generation();
        let lookup = self.home.catalog.find_latest(name, deadline).await?;
        self.locate(name, lookup, generation, deadline).await
    }

    /// Follows a lookup in the home group to the region. `generation` is that group's, from before the lookup.
    async fn locate(
        &self,
        name: &Name,
        lookup: Lookup,
        generation: Generation,
        deadline: Deadline,
    ) -> Result<Located> {
        match lookup {
            Lookup::Here(listed) => {
                Ok(Located { group: self.home.clone(), listed, generation, is_new: false })
            }
            Lookup::Elsewhere(id) => self.group(id.group()).find(name, id, deadline).await,
        }
    }

    async fn create(
        &self,
        name: &Name,
        blueprint: Blueprint,
        placement: &Placement,
        deadline: Deadline,
    ) -> Result<Located> {
        let catalog = &self.home.catalog;
        let has_groups = !catalog.groups(deadline).await?.table.groups.is_empty();
        let placement = match placement {
            Placement::Anywhere | Placement::In(GroupId::HOME) if !has_groups => None,
            Placement::Beside(other) if !has_groups => {
                match catalog.find_latest(other, deadline).await? {
                    Lookup::Here(_) => None,
                    Lookup::Elsewhere(_) => Some(placement.clone()),
                }
            }
            placement => Some(placement.clone()),
        };
        let generation = self.home.regions.generation();
        let id = catalog.create(name.clone(), blueprint.clone(), placement, deadline).await?;
        let info = RegionInfo { id, name: name.clone(), spec: blueprint.spec() };
        catalog.announce(&info).await;
        let listed = Listed { info, kind: blueprint.kind() };
        if id.group() == GroupId::HOME {
            return Ok(Located { group: self.home.clone(), listed, generation, is_new: true });
        }
        let group = self.group(id.group());
        let generation = group.regions.generation();
        match group.clone().find(name, id, deadline).await {
            Ok(located) if located.listed.info.id == id => {
                group.catalog.announce(&located.listed.info).await;
                Ok(Located { is_new: true, ..located })
            }
            // Another client has deleted it already. The creator gets a handle that says so, and not a namesake.
            Ok(_) | Err(Error::NotFound { .. }) => {
                group.regions.handle_deleted(id);
                Ok(Located { group, listed, generation, is_new: true })
            }
            Err(error) => Err(error.after("the region was created")),
        }
    }

    pub(crate) async fn delete(&self, name: &Name, deadline: Deadline) -> Result<()> {
        let Located { group, listed, .. } = self.find_latest(name, deadline).await?;
        group.catalog.delete(&listed.info, deadline).await?;
        if listed.info.id.group() != GroupId::HOME {
            self.await_freeing(name, listed.info.id, deadline).await;
        }
        Ok(())
    }

    /// Waits until the home group no longer lists a deleted region. The name is freed even if this wait fails.
    async fn await_freeing(&self, name: &Name, id: RegionId, deadline: Deadline) {
        while self
            .home
            .catalog
            .find_latest(name, deadline)
            .await
            .is_ok_and(|found| found.id() == id)
        {
            tokio::time::sleep(FREE_POLL).await;
        }
    }

    /// Every region in order of name. What it takes is left out if its group does not say so in good time.
    pub(crate) async fn list_with_usage(
        &self,
        deadline: Deadline,
    ) -> Result<Vec<(Listed, Option<Usage>)>> {
        let mut regions = self.home.catalog.list(deadline).await?;
        let mut groups: BTreeSet<GroupId> =
            regions.iter().map(|(it, _)| it.info.id.group()).collect();
        groups.remove(&GroupId::HOME);
        let soon = Deadline::after(deadline.timeout.min(2 * STRAGGLER_TIMEOUT));
        let lists =
            groups.into_iter().map(|id| async move { self.group(id).catalog.list(soon).await });
        let listed = join_all(lists).await.into_iter().flatten().flatten();
        let usages: BTreeMap<RegionId, Option<Usage>> =
            listed.map(|(it, usage)| (it.info.id, usage)).collect();
        for (listed, usage) in &mut regions {
            if listed.info.id.group() != GroupId::HOME {
                *usage = usages.get(&listed.info.id).copied().flatten();
            }
        }
        Ok(regions)
    }
}
