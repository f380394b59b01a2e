//! Finding, creating, listing and deleting regions.
//!
//! The catalog lists the regions of every engine, and is itself replicated by the log engine. Quorum
//! and gossip regions must keep working while there is no leader, so this module takes more care over
//! them: it makes sure that each node hears of them, and can find them without a leader.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dsm_consistency::log::{Command, Operation, Outcome};
use dsm_consistency::object::Kind;
use dsm_consistency::{Engine, Name, Refusal, RegionId, RegionInfo, RegionSpec};
use dsm_wire::objects::Listing;
use dsm_wire::{Reply, Request};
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

/// A region that is to be created.
#[derive(Clone, Debug)]
pub(crate) enum Blueprint {
    Bytes(RegionSpec),
    /// A byte region that starts with these bytes.
    Headed(RegionSpec, Bytes),
    Object {
        kind: Kind,
        cached: bool,
    },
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

    /// Finds a region, or creates the one that `new` describes. Also says whether it has created it.
    pub(crate) async fn find_or_create(
        &self,
        name: &Name,
        intent: Intent,
        new: impl Fn() -> Result<Blueprint>,
        deadline: Deadline,
    ) -> Result<(Listed, bool)> {
        // Another client may create or delete the region between these two steps.
        loop {
            if intent != Intent::Create {
                match self.find(name, deadline).await {
                    Err(Error::NotFound { .. }) if intent == Intent::OpenOrCreate => {}
                    found => return Ok((found?, false)),
                }
            }
            match self.create(name.clone(), new()?, deadline).await {
                Err(Error::AlreadyExists { .. }) if intent == Intent::OpenOrCreate => {}
                created => return Ok((created?, true)),
            }
        }
    }

    /// Looks a region up. A log region is found as of the latest commit. The others work with no
    /// leader, so for them a node's own copy of the catalog will do when the leader does not answer.
    async fn find(&self, name: &Name, deadline: Deadline) -> Result<Listed> {
        tokio::select! {
            biased;
            found = self.find_latest(name, deadline) => found,
            info = self.find_without_leader(name) => Ok(Listed { info, kind: Kind::Bytes }),
        }
    }

    async fn find_latest(&self, name: &Name, deadline: Deadline) -> Result<Listed> {
        self.log.catch_up(deadline).await?;
        self.look_up(name, deadline).await
    }

    /// Searches until some node lists a quorum or gossip region of this name, which may be never.
    async fn find_without_leader(&self, name: &Name) -> RegionInfo {
        if self.log.has_route() {
            tokio::time::sleep(LEADER_HEAD_START).await;
        }
        loop {
            let search =
                broadcast::find_region(&self.links, name, |info| is_leaderless(&info.spec));
            if let Some(info) = Deadline::after(SEARCH_TIMEOUT).within(search).await.flatten() {
                return info;
            }
            tokio::time::sleep(SEARCH_RETRY_DELAY).await;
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

    async fn create(&self, name: Name, blueprint: Blueprint, deadline: Deadline) -> Result<Listed> {
        let (create, spec, kind) = match blueprint {
            Blueprint::Bytes(spec) => {
                (Operation::Create { name: name.clone(), spec: spec.clone() }, spec, Kind::Bytes)
            }
            Blueprint::Headed(spec, head) => {
                let create =
                    Operation::CreateHeaded { name: name.clone(), spec: spec.clone(), head };
                (create, spec, Kind::Bytes)
            }
            Blueprint::Object { kind, cached } => {
                let create = Operation::CreateObject { name: name.clone(), kind, cached };
                (create, RegionSpec::of_object(cached), kind)
            }
        };
        let Outcome::Created(id) = self.log.call(create, StreamClass::Main, deadline).await? else {
            return Err(Error::unexpected());
        };
        if is_leaderless(&spec) {
            // A node learns of a region from the leader. If the leader failed now, a node that had not
            // heard yet could not serve the region, so this waits until each node in reach has.
            broadcast::await_all(&self.links, &Request::AwaitRegion(id)).await;
        }
        Ok(Listed { info: RegionInfo { id, name, spec }, kind })
    }

    pub(crate) async fn delete(&self, name: &Name, deadline: Deadline) -> Result<()> {
        let region = self.find_latest(name, deadline).await?.info;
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
            Ok(found) if found.info.id == region.id => {}
            Ok(_) | Err(Error::NotFound { .. }) => self.open.handle_deleted(region.id),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Looks in the catalog of the route's node.
    async fn look_up(&self, name: &Name, deadline: Deadline) -> Result<Listed> {
        match self.log.ask(Request::Find(name.clone()), deadline).await? {
            Reply::Object(info, kind) => Ok(Listed { info, kind }),
            Reply::Regions(mut found) => {
                Ok(Listed { info: found.pop().ok_or_else(Error::unexpected)?, kind: Kind::Bytes })
            }
            _ => Err(Error::unexpected()),
        }
    }
}
