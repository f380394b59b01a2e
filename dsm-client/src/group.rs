//! All that a client keeps for one group: its links, its engines with their session, and its open regions.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{Name, RegionId};
use dsm_wire::{Reply, Request};
use futures::StreamExt;

use crate::cache::Cache;
use crate::catalog::{Catalog, Listed, Lookup};
use crate::engine::Engines;
use crate::engine::gossip::GossipEngine;
use crate::engine::log::LogEngine;
use crate::engine::quorum::QuorumEngine;
use crate::entry_copies::EntryCopies;
use crate::net::{Deadline, Links, Nodes, broadcast};
use crate::open_regions::{Generation, OpenRegions};
use crate::{Config, Result};

/// How often a client asks where a data group is, while it finds no leader of that group.
const SEARCH_INTERVAL: Duration = Duration::from_millis(200);

/// What a client's groups share.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) label: Name,
    pub(crate) client_id: u64,
    pub(crate) cache: Arc<Cache>,
    pub(crate) copies: Arc<EntryCopies>,
}

#[derive(Debug)]
pub(crate) struct Group {
    pub(crate) links: Arc<Links>,
    pub(crate) regions: Arc<OpenRegions>,
    pub(crate) engines: Engines,
    pub(crate) catalog: Arc<Catalog>,
}

/// A region that has been found or created, with its group.
#[derive(Debug)]
pub(crate) struct Located {
    pub(crate) group: Arc<Group>,
    pub(crate) listed: Listed,
    /// That of the group's open regions, from before the lookup.
    pub(crate) generation: Generation,
    pub(crate) is_new: bool,
}

impl Group {
    pub(crate) fn start(links: Arc<Links>, shared: &Shared) -> Arc<Self> {
        let Shared { config, label, client_id, cache, copies } = shared;
        let regions = Arc::new(OpenRegions::new(cache.clone(), copies.clone()));
        let engines = Engines {
            log: LogEngine::start(config, label.clone(), &links, cache, &regions, copies.clone()),
            quorum: Arc::new(QuorumEngine::new(links.clone(), *client_id)),
            gossip: GossipEngine::new(links.clone(), cache.clone()),
        };
        let catalog =
            Catalog::start(links.clone(), engines.log.clone(), regions.clone(), config.timeout);
        Arc::new(Self { links, regions, engines, catalog })
    }

    /// Finds a region that the home group has placed in this one.
    pub(crate) async fn find(
        self: Arc<Self>,
        name: &Name,
        id: RegionId,
        deadline: Deadline,
    ) -> Result<Located> {
        let generation = self.regions.generation();
        let listed = tokio::select! {
            biased;
            found = self.catalog.find_adopted(name, id, deadline) => found?,
            Lookup::Here(listed) = self.catalog.find_without_leader(name, id) => listed,
        };
        Ok(Located { group: self, listed, generation, is_new: false })
    }

    /// Asks the home group where this data group is, at first and whenever it has no leader in reach. Returns when
    /// the group has been removed, which counts as the deletion of its regions.
    pub(crate) async fn follow(self: Arc<Self>, home: Arc<Links>) {
        let id = self.links.group;
        let is_lost =
            |nodes: &Nodes| nodes.linked().all(|(_, _, view)| view.leader.is_none()).then_some(());
        loop {
            self.links.until(is_lost).await;
            let next_search = Deadline::after(SEARCH_INTERVAL);
            let mut replies = broadcast::ask_each(&home, &Request::Groups);
            while let Some(Some(Reply::Groups(groups))) = next_search.within(replies.next()).await {
                if let Some(group) = groups.table.groups.get(&id) {
                    let members = home.nodes.borrow().members().to_vec();
                    self.links.add_hosts(group, &members);
                } else if id <= groups.table.last_group {
                    self.regions.handle_all_deleted();
                    return self.links.runtime.stop();
                }
            }
            tokio::time::sleep_until(next_search.at).await;
        }
    }
}
