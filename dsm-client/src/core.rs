//! The parts of one client, and the order in which they start and stop.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::limits::SESSION_TIMEOUTS;
use dsm_consistency::{Name, Refusal};
use dsm_wire::Host;
use futures::future::join_all;
use tokio::sync::RwLock;

use crate::cache::Cache;
use crate::directory::Directory;
use crate::engine::log::LogEngine;
use crate::entry_copies::EntryCopies;
use crate::group::Shared;
use crate::net::{Deadline, Links, Nodes};
use crate::runtime::Runtime;
use crate::{Config, Error, Result};

/// How long closing a client waits for the cluster to end its session.
const SESSION_CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
const REPLACED: &str = "the client has closed, because its nodes answer as another cluster, as they do \
                        after a restore; connect again";

/// What all the handles of one client share. It is wiring only: each part owns its own state.
#[derive(Debug)]
pub(crate) struct Core {
    /// Those of the home group.
    pub(crate) links: Arc<Links>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) directory: Directory,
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
        let session_timeout = config.session_timeout;
        let shared =
            Shared { config, label: label.clone(), client_id, cache: cache.clone(), copies };
        let directory = Directory::start(links.clone(), shared);
        links.first_contact(Deadline::after(timeout)).await?;
        let pipelines = Arc::default();
        let core =
            Arc::new(Self { links, cache, directory, label, timeout, session_timeout, pipelines });
        core.links.runtime.background(core.clone().close_if_shut_out());
        Ok(core)
    }

    /// The home group's log, which has the catalog and the members.
    pub(crate) fn home_log(&self) -> &LogEngine {
        &self.directory.home.engines.log
    }

    /// Closes the client once its certificate is revoked, or its nodes answer as another cluster. It cannot move to
    /// that one, where its region ids, sessions and locks mean nothing, or something else.
    async fn close_if_shut_out(self: Arc<Self>) {
        let replaced = |nodes: &Nodes| {
            nodes.are_replaced().then(|| Error::Closed { message: REPLACED.into() })
        };
        let cause = self.links.until(|nodes| nodes.revocation().or_else(|| replaced(nodes))).await;
        tracing::warn!("{cause}");
        // There is no node to tell, but the guards must learn that their locks are lost.
        self.links.runtime.set_abort_cause(cause);
        self.disconnect(Duration::ZERO).await;
    }

    /// Lets pipelined writes land, ends the sessions, which frees their locks, and stops all of the
    /// client's tasks.
    pub(crate) async fn close(&self) {
        Deadline::after(self.timeout).within(self.pipelines.write()).await;
        self.disconnect(SESSION_CLOSE_TIMEOUT).await;
    }

    /// Gives each group this long to end its session.
    async fn disconnect(&self, within: Duration) {
        let deadline = Deadline::after(within);
        let groups = self.directory.in_use();
        let _no_new_sessions =
            join_all(groups.iter().map(|it| it.engines.log.close_session(deadline))).await;
        join_all(groups.iter().map(|group| group.links.send_queued())).await;
        self.links.close().await;
        self.cache.clear_all();
        self.links.runtime.stop();
    }
}
