//! The end of a run: read each region through each node until they agree, then check its history.

use std::sync::Arc;
use std::time::Duration;

use dsm_client::internal::groups::overview;
use dsm_client::internal::{node_reports, open_any};
use dsm_client::{Client, Model};
use dsm_consistency::Format;
use dsm_node::NodeError;
use dsm_wire::Host;
use futures::future::try_join_all;
use parking_lot::Mutex;

use crate::configs;
use crate::workload::{Stage, Subject};
use crate::world::MachineId;

const RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Audit {
    stage: Arc<Stage>,
    nodes: Vec<MachineId>,
    /// The format that the cluster and every directory must have.
    format: Format,
    /// What stood in the way of the last attempt.
    obstacle: Mutex<Option<String>>,
}

impl Audit {
    pub(crate) fn new(stage: Arc<Stage>, nodes: Vec<MachineId>, format: Format) -> Arc<Self> {
        Arc::new(Self {
            stage,
            nodes,
            format,
            obstacle: Mutex::new(Some("no node has answered".into())),
        })
    }

    /// Why the audit is not over, if it is not.
    pub(crate) fn awaited(&self) -> Option<String> {
        self.obstacle.lock().clone()
    }

    pub(crate) async fn run(self: Arc<Self>, host: Host) -> Result<(), NodeError> {
        let connect = |&node: &MachineId| {
            let config = configs::client(MachineId::Admin, &[node]).node(node.to_string());
            dsm_client::internal::connect(config.cache_bytes(0), host.clone())
        };
        let connect_all = || async {
            try_join_all(self.nodes.iter().map(connect)).await.map_err(|error| error.to_string())
        };
        let clients = self.persist(connect_all).await;
        for subject in &self.stage.subjects {
            let memory = self.persist(|| self.agreed_memory(subject, &clients)).await;
            if let Err(violation) = subject.workload.check(&memory) {
                self.stage.trace.fail(format_args!("region {}: {violation}", subject.name));
            }
        }
        self.persist(|| self.agreed_format(&clients[0])).await;
        self.persist(|| settled_groups(&clients[0])).await;
        *self.obstacle.lock() = None;
        Ok(())
    }

    async fn persist<T, F: Future<Output = Result<T, String>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> T {
        loop {
            match attempt().await {
                Ok(result) => return result,
                Err(obstacle) => *self.obstacle.lock() = Some(obstacle),
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn agreed_format(&self, client: &Client) -> Result<(), String> {
        for (name, report) in node_reports(client).await.map_err(|error| error.to_string())? {
            let versions = report.ok_or_else(|| format!("{name} does not answer"))?.versions;
            if versions.cluster != self.format || versions.directory != self.format {
                return Err(format!("{name} should have format {}: {versions:?}", self.format));
            }
        }
        Ok(())
    }

    async fn agreed_memory(
        &self,
        subject: &Subject,
        clients: &[Client],
    ) -> Result<Vec<u8>, String> {
        let read = async |client: &Client| {
            let region = open_any(client, &subject.name).await?;
            // A mirror may lag, and what is checked must include every acknowledged write.
            if matches!(
                subject.model,
                Model::Sequential | Model::Weak | Model::Release | Model::LazyRelease
            ) {
                region.sync().await?;
            }
            subject.workload.dump(client, &region).await
        };
        let mut copies = (try_join_all(clients.iter().map(read)).await)
            .map_err(|error| format!("region {}: {error}", subject.name))?;
        let odd = copies.iter().position(|copy| *copy != copies[0]);
        match odd.filter(|_| subject.workload.converges()) {
            Some(odd) => Err(format!(
                "region {} differs between {} and {}",
                subject.name, self.nodes[0], self.nodes[odd]
            )),
            None => Ok(copies.swap_remove(0)),
        }
    }
}

/// Every data group must be served by just the nodes that it is meant to run on.
async fn settled_groups(client: &Client) -> Result<(), String> {
    let groups = overview(client).await.map_err(|error| error.to_string())?.groups;
    let mut unsettled = groups
        .iter()
        .filter(|it| it.leader.is_none() || !it.leaving.is_empty() || !it.unready.is_empty());
    unsettled.next().map_or(Ok(()), |group| Err(format!("{group:?}")))
}
