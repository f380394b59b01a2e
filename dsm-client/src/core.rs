//! The parts of one client, and the order in which they start and stop.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::limits::SESSION_TIMEOUTS;
use dsm_consistency::{Name, Refusal};
use dsm_wire::Host;
use tokio::sync::RwLock;

use crate::cache::Cache;
use crate::catalog::Catalog;
use crate::engine::Engines;
use crate::engine::gossip::GossipEngine;
use crate::engine::log::LogEngine;
use crate::engine::quorum::QuorumEngine;
use crate::entry_copies::EntryCopies;
use crate::net::{Deadline, Links};
use crate::open_regions::OpenRegions;
use crate::runtime::Runtime;
use crate::{Config, Error, Result};

/// How long closing a client waits for the cluster to end its session.
const SESSION_CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
const REPLACED: &str = "the client has closed, because its nodes answer as another cluster, as they do \
                        after a restore; connect again";

/// What all the handles of one client share. It is wiring only: each part owns its own state.
#[derive(Debug)]
pub(crate) struct Core {
    pub(crate) links: Arc<Links>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) regions: Arc<OpenRegions>,
    pub(crate) engines: Engines,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) label: Name,
    pub(crate) timeout: Duration,
    pub(crate) session_timeout: Duration,
    /// Each task that sends pipelined writes holds this shared, so that closing can wait for them all.
    pub(crate) pipelines: Arc<RwLock<()>>,
}

impl Core {
    pub(crate) async fn connect(config: Config, host: Host, runtime: Runtime) -> Result<Arc<Self>> {
        let label = config.checked_label()?;
        if !SESSION_TIMEOUTS.contains(&config.session_timeout) {
            return Err(Error::refused(Refusal::SessionTimeout));
        }
        let timeout = config.timeout;
        let cache = Arc::new(Cache::new(config.cache_bytes, host.clock.clone()));
        let client_id = host.entropy.draw();
        let links = Links::start(&config, host, runtime).await?;
        let copies = Arc::new(EntryCopies::new(config.cache_bytes));
        let regions = Arc::new(OpenRegions::new(cache.clone(), copies.clone()));
        let engines = Engines {
            log: LogEngine::start(&config, label.clone(), &links, &cache, &regions, copies),
            quorum: Arc::new(QuorumEngine::new(links.clone(), client_id)),
            gossip: GossipEngine::new(links.clone(), cache.clone()),
        };
        links.first_contact(Deadline::after(timeout)).await?;
        let catalog = Catalog::start(links.clone(), engines.log.clone(), regions.clone(), timeout);
        let pipelines = Arc::default();
        let core = Arc::new(Self {
            links,
            cache,
            regions,
            engines,
            catalog,
            label,
            timeout,
            session_timeout: config.session_timeout,
            pipelines,
        });
        core.links.runtime.background(core.clone().close_if_replaced());
        Ok(core)
    }

    /// Closes the client once its nodes answer as another cluster. It cannot move to that one, where
    /// its region ids, sessions and locks mean nothing, or something else.
    async fn close_if_replaced(self: Arc<Self>) {
        self.links.until(|nodes| nodes.are_replaced().then_some(())).await;
        tracing::warn!("{REPLACED}");
        // There is no node to tell, but the guards must learn that their locks are lost.
        let _no_new_session = self.engines.log.close_session(Deadline::after(Duration::ZERO)).await;
        self.links.close().await;
        self.cache.clear_all();
        self.links.runtime.abort(REPLACED);
    }

    /// Lets pipelined writes land, ends the session, which frees its locks, and stops all of the
    /// client's tasks.
    pub(crate) async fn close(&self) {
        Deadline::after(self.timeout).within(self.pipelines.write()).await;
        let deadline = Deadline::after(SESSION_CLOSE_TIMEOUT);
        let _no_new_session = self.engines.log.close_session(deadline).await;
        self.links.close().await;
        self.cache.clear_all();
        self.links.runtime.stop();
    }
}
