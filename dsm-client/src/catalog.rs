//! One group's catalog: finding, creating, listing and deleting its regions.
//!
//! The catalog lists the regions of every engine, and is itself replicated by the log engine. Quorum
//! and gossip regions must keep working while there is no leader, so this module takes more care over
//! them: it makes sure that each node hears of them, and can find them without a leader.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::group::{Blueprint, Placement};
use dsm_consistency::log::{Command, Operation, Outcome};
use dsm_consistency::object::Kind;
use dsm_consistency::{Engine, Name, Refusal, RegionId, RegionInfo, RegionSpec};
use dsm_wire::groups::Groups;
use dsm_wire::objects::Listing;
use dsm_wire::{Reply, Request};
use futures::StreamExt;
use futures::future::try_join_all;

use crate::engine::log::{Fault, LogEngine};
use crate::net::{Deadline, Links, StreamClass, broadcast};
use crate::open_regions::{OpenRegion, OpenRegions};
use crate::{Error, Result};

/// How long the leader has to answer a lookup before a node's own copy of the catalog is believed.
const LEADER_HEAD_START: Duration = Duration::from_millis(250);
/// How long one search of the nodes' own copies may take, and the pause before the next.
const SEARCH_TIMEOUT: Duration = Duration::from_millis(250);
const SEARCH_RETRY_DELAY: Duration = Duration::from_millis(25);
/// The pause after a failure to confirm that the open regions still exist.
const CONFIRM_RETRY_DELAY: Duration = Duration::from_millis(250);
const LOOKUPS_IN_FLIGHT: usize = 64;

#[derive(Debug)]
pub(crate) struct Catalog {
    links: Arc<Links>,
    log: Arc<LogEngine>,
    open: Arc<OpenRegions>,
    /// For each request that confirms an open region.
    timeout: Duration,
}

/// A region of any kind, as the catalog has it.
#[derive(Debug)]
pub(crate) struct Listed {
    pub(crate) info: RegionInfo,
    pub(crate) kind: Kind,
}

impl Listed {
    pub(crate) fn require(&self, wanted: Kind) -> Result<()> {
        if self.kind == wanted {
            return Ok(());
        }
        let region = self.info.name.clone();
        Err(Error::refused(Refusal::WrongKind { region, found: self.kind, wanted }))
    }
}

/// What a region takes on one node.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// Its memory.
    pub resident_bytes: u64,
    /// For an object, how many entries or jobs it has.
    pub items: Option<u64>,
}

/// Whether a region must exist already, must not, or may.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// It must.
    Open,
    /// It must not.
    Create,
    /// It may.
    OpenOrCreate,
}

/// What a group's catalog has under a name.
#[derive(Debug)]
pub(crate) enum Lookup {
    Here(Listed),
    /// In the home group's: a region of a data group.
    Elsewhere(RegionId),
}

fn is_leaderless(spec: &RegionSpec) -> bool {
    match Engine::of(spec.model) {
        Engine::Log => false,
        Engine::Quorum | Engine::Gossip => true,
    }
}

impl Catalog {
    /// Starts the task that looks for deletions of which the client may have missed the news.
    pub(crate) fn start(
        links: Arc<Links>,
        log: Arc<LogEngine>,
        open: Arc<OpenRegions>,
        timeout: Duration,
    ) -> Arc<Self> {
        let catalog = Arc::new(Self { links, log, open, timeout });
        catalog.links.runtime.background(catalog.clone().confirm_open_regions());
        catalog
    }

    /// Looks a name up as of the latest commit.
    pub(crate) async fn find_latest(&self, name: &Name, deadline: Deadline) -> Result<Lookup> {
        self.log.catch_up(deadline).await?;
        self.look_up(name, deadline).await
    }

    /// In a data group, looks up a region that the home group has placed there under `id`. Until the group has
    /// adopted that, it would seem to have been deleted.
    pub(crate) async fn find_adopted(
        &self,
        name: &Name,
        id: RegionId,
        deadline: Deadline,
    ) -> Result<Listed> {
        let found = match self.find_latest(name, deadline).await {
            Err(Error::NotFound { .. }) => {
                self.log.ask(Request::AwaitRegion(id), deadline).await?;
                self.find_latest(name, deadline).await
            }
            found => found,
        };
        match found? {
            Lookup::Here(listed) => Ok(listed),
            Lookup::Elsewhere(_) => Err(Error::unexpected()),
        }
    }

    /// Searches the nodes' own copies of the catalog until one lists this name as something that needs no
    /// leader of this group: a quorum or gossip region, or a region of another group. That may be never.
    /// A region with an id below `least` is known to have been deleted.
    pub(crate) async fn find_without_leader(&self, name: &Name, least: RegionId) -> Lookup {
        if self.log.has_route() {
            tokio::time::sleep(LEADER_HEAD_START).await;
        }
        let is_usable = |found: &Lookup| match found {
            Lookup::Here(listed) => is_leaderless(&listed.info.spec) && listed.info.id >= least,
            Lookup::Elsewhere(_) => true,
        };
        loop {
            let replies = broadcast::ask_each(&self.links, &Request::Find(name.clone()));
            let mut usable =
                replies.filter_map(|reply| ready(Lookup::of(reply).ok().filter(is_usable)));
            if let Some(found) =
                Deadline::after(SEARCH_TIMEOUT).within(usable.next()).await.flatten()
            {
                return found;
            }
            tokio::time::sleep(SEARCH_RETRY_DELAY).await;
        }
    }

    /// The data groups, as the route's node knows them. A node of format 1 has none.
    pub(crate) async fn groups(&self, deadline: Deadline) -> Result<Groups> {
        match self.log.ask(Request::Groups, deadline).await {
            Ok(Reply::Groups(groups)) => Ok(groups),
            Ok(_) => Err(Error::unexpected()),
            Err(Error::Unsupported { .. }) => Ok(Groups::default()),
            Err(error) => Err(error),
        }
    }

    /// Every region as of the latest commit, in order of name. A node of format 1 does not tell the usage.
    pub(crate) async fn list(&self, deadline: Deadline) -> Result<Vec<(Listed, Option<Usage>)>> {
        self.log.catch_up(deadline).await?;
        let mut regions: Vec<(Listed, Option<Usage>)> = Vec::new();
        loop {
            let after = regions.last().map_or(RegionId(0), |(last, _)| last.info.id);
            let more = self.list_after(after, deadline).await?;
            if more.is_empty() {
                regions.sort_by(|(a, _), (b, _)| a.info.name.cmp(&b.info.name));
                return Ok(regions);
            }
            regions.extend(more);
        }
    }

    async fn list_after(
        &self,
        after: RegionId,
        deadline: Deadline,
    ) -> Result<Vec<(Listed, Option<Usage>)>> {
        let reply = match self.log.ask(Request::Listings { after }, deadline).await {
            Err(Error::Unsupported { .. }) => {
                self.log.ask(Request::Catalog { after }, deadline).await
            }
            reply => reply,
        };
        let with_usage = |Listing { info, kind, resident_bytes, items }| {
            (Listed { info, kind }, Some(Usage { resident_bytes, items }))
        };
        let without = |info| (Listed { info, kind: Kind::Bytes }, None);
        match reply? {
            Reply::Listings(listings) => Ok(listings.into_iter().map(with_usage).collect()),
            Reply::Regions(regions) => Ok(regions.into_iter().map(without).collect()),
            _ => Err(Error::unexpected()),
        }
    }

    /// Commits a creation in the home group. A cluster with no data groups needs no `placement`, and one of
    /// format 1 could not take it.
    pub(crate) async fn create(
        &self,
        name: Name,
        blueprint: Blueprint,
        placement: Option<Placement>,
        deadline: Deadline,
    ) -> Result<RegionId> {
        let create = match (placement, blueprint) {
            (Some(placement), blueprint) => {
                Operation::Place { name, blueprint: blueprint.into(), placement }
            }
            (None, Blueprint::Bytes(spec)) => Operation::Create { name, spec },
            (None, Blueprint::Headed(spec, head)) => Operation::CreateHeaded { name, spec, head },
            (None, Blueprint::Object { kind, cached }) => {
                Operation::CreateObject { name, kind, cached }
            }
        };
        match self.log.call(create, StreamClass::Main, deadline).await? {
            Outcome::Created(id) => Ok(id),
            _ => Err(Error::unexpected()),
        }
    }

    /// Follows the creation of a region, in its group and in the home group.
    pub(crate) async fn announce(&self, region: &RegionInfo) {
        if is_leaderless(&region.spec) {
            // A node learns of a region from the leader. If the leader failed now, a node that had not
            // heard yet could not serve the region, so this waits until each node in reach has.
            broadcast::await_all(&self.links, &Request::AwaitRegion(region.id)).await;
        }
    }

    /// Deletes one of this group's regions.
    pub(crate) async fn delete(&self, region: &RegionInfo, deadline: Deadline) -> Result<()> {
        self.commit_deletion(region.id, deadline).await?;
        self.open.handle_deleted(region.id);
        if is_leaderless(&region.spec) {
            // A node serves such a region without asking the leader, and goes on doing so until it
            // has applied the deletion. So this waits until each node in reach has.
            broadcast::await_all(&self.links, &Request::CatchUp).await;
        }
        Ok(())
    }

    async fn commit_deletion(&self, region: RegionId, deadline: Deadline) -> Result<()> {
        match self.log.call(Operation::Delete { region }, StreamClass::Main, deadline).await {
            Err(Error::LimitReached { .. }) => {}
            deleted => return deleted.map(drop),
        }
        // The cluster is at its limit of sessions, so the deletion goes without one. A retry that
        // finds the region gone then cannot tell whether it was this call that deleted it, and counts
        // that as a success.
        match self.log.submit(Request::Propose(Command::Delete(region)), deadline).await {
            Ok(_) | Err(Fault::Refused(Refusal::RegionDeleted)) => Ok(()),
            Err(fault) => Err(fault.into_error()),
        }
    }

    /// Looks up each open region that becomes unconfirmed. It never returns.
    async fn confirm_open_regions(self: Arc<Self>) {
        loop {
            let regions = self.open.take_unconfirmed().await;
            while self.confirm_all(&regions).await.is_err() {
                tokio::time::sleep(CONFIRM_RETRY_DELAY).await;
            }
        }
    }

    async fn confirm_all(&self, regions: &[Arc<OpenRegion>]) -> Result<()> {
        self.log.catch_up(Deadline::after(self.timeout)).await?;
        for group in regions.chunks(LOOKUPS_IN_FLIGHT) {
            try_join_all(group.iter().map(|region| self.confirm(region))).await?;
        }
        Ok(())
    }

    async fn confirm(&self, region: &OpenRegion) -> Result<()> {
        match self.look_up(&region.name, Deadline::after(self.timeout)).await {
            Ok(Lookup::Here(found)) if found.info.id == region.id => {}
            Ok(_) | Err(Error::NotFound { .. }) => self.open.handle_deleted(region.id),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Looks in the catalog of the route's node.
    async fn look_up(&self, name: &Name, deadline: Deadline) -> Result<Lookup> {
        Lookup::of(self.log.ask(Request::Find(name.clone()), deadline).await?)
    }
}

impl Lookup {
    pub(crate) fn id(&self) -> RegionId {
        match self {
            Self::Here(listed) => listed.info.id,
            Self::Elsewhere(id) => *id,
        }
    }

    fn of(reply: Reply) -> Result<Self> {
        match reply {
            Reply::Object(info, kind) => Ok(Self::Here(Listed { info, kind })),
            Reply::Regions(mut found) => Ok(Self::Here(Listed {
                info: found.pop().ok_or_else(Error::unexpected)?,
                kind: Kind::Bytes,
            })),
            Reply::Elsewhere(id) => Ok(Self::Elsewhere(id)),
            _ => Err(Error::unexpected()),
        }
    }
}
