//! One group's life on this node: recover, join, serve, stop.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::GroupId;
use dsm_wire::config::NodeConfig;
use dsm_wire::{Host, Introduction};
use futures::future::{BoxFuture, OptionFuture, join};
use quinn::Incoming;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use crate::cluster::groups::Uplink;
use crate::cluster::{self, Dialer};
use crate::disk::{Disk, offload};
use crate::error::NodeError;
use crate::group_disk::SharedDisk;
use crate::hosted::Hosted;
use crate::metrics::Meters;
use crate::node::{Node, Setup};
use crate::revocations::Revocations;
use crate::runs::Runs;
use crate::server::{self, Admission, Listener};
use crate::storage::{History, Identity, ShutOutCause, Storage, Writer};
use crate::tasks::Tasks;

/// How long a stopping node waits for Raft to end, and for the packets that close its connections to be sent.
pub(super) const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);
/// How long a stopping node waits for its disk.
pub(super) const SYNC_TIMEOUT: Duration = Duration::from_secs(2);

/// What all of a node's groups share.
pub(super) struct Shared {
    pub(super) config: NodeConfig,
    /// Where this node can be reached.
    pub(super) address: String,
    pub(super) host: Host,
    pub(super) disk: Arc<SharedDisk>,
    pub(super) dialer: Dialer,
    pub(super) admission: Arc<Admission>,
    pub(super) hosted: Arc<Hosted>,
    pub(super) meters: Arc<Meters>,
    pub(super) revocations: Revocations,
}

/// A group's state, as its files have it.
pub(super) struct Recovered {
    pub(super) identity: Identity,
    pub(super) storage: Arc<Storage>,
    disk: Arc<dyn Disk>,
    writer: Writer,
    runs: Arc<Runs>,
}

impl Recovered {
    pub(super) fn open(
        disk: Arc<dyn Disk>,
        config: &NodeConfig,
        host: &Host,
    ) -> Result<Self, NodeError> {
        let identity = Identity::load_or_create(&*disk, host, &config.name)?;
        if identity.name != config.name {
            return Err(NodeError::WrongDirectory {
                path: disk.folder().to_owned(),
                owner: identity.name,
                name: config.name.clone(),
            });
        }
        let log_bytes = config.tuning.log_bytes.0 as usize;
        let is_new = identity.cluster.is_none();
        let (storage, writer) =
            Storage::open(disk.clone(), host.entropy.clone(), identity.node, is_new, log_bytes)?;
        let history = History::begin_run(&*disk, host.entropy.draw(), storage.wal.position())?;
        let runs = Arc::new(Runs::new(history, storage.clone(), disk.clone()));
        Ok(Self { identity, storage, disk, writer, runs })
    }
}

/// What runs for as long as a member serves.
pub(super) trait Dependants: Sync {
    /// It ends only by failing.
    fn run<'a>(&'a self, node: &'a Arc<Node>) -> BoxFuture<'a, NodeError>;
    /// The member has been removed, and ends when this does.
    fn finish<'a>(&'a self, node: &'a Node) -> BoxFuture<'a, ()>;
}

pub(super) struct Life {
    member: Member,
    identity: Identity,
    writer: Writer,
}

struct Member {
    shared: Arc<Shared>,
    group: GroupId,
    uplink: Option<Uplink>,
    disk: Arc<dyn Disk>,
    storage: Arc<Storage>,
    runs: Arc<Runs>,
    listener: Arc<Listener>,
    tasks: Tasks,
}

impl Life {
    /// Starts to accept connections. A data group has an `uplink`. [`Life::run`] must follow.
    pub(super) fn start(
        shared: Arc<Shared>,
        group: GroupId,
        uplink: Option<Uplink>,
        recovered: Recovered,
        incoming: mpsc::Receiver<Incoming>,
    ) -> Self {
        let Recovered { identity, storage, disk, writer, runs } = recovered;
        let tasks = Tasks::default();
        let admission = shared.admission.clone();
        let credentials = shared.dialer.credentials();
        let listener = Listener::start(
            incoming,
            &identity,
            admission,
            runs.clone(),
            credentials,
            tasks.clone(),
        );
        Self {
            member: Member { shared, group, uplink, disk, storage, runs, listener, tasks },
            identity,
            writer,
        }
    }

    pub(super) fn listener(&self) -> &Arc<Listener> {
        &self.member.listener
    }

    /// Runs until `shutdown` resolves, this node is removed from the group, or it cannot go on. Only the home group
    /// has `dependants`.
    pub(super) async fn run(
        self,
        dependants: Option<&dyn Dependants>,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), NodeError> {
        let Self { member, identity, writer } = self;
        let Member { shared, storage, runs, listener, tasks, .. } = &member;
        let end_tasks = tasks.guard();
        let stop = async {
            shutdown.await;
            if let Some(node) = listener.node() {
                node.log().leadership().hand_over().await;
            }
            // Nothing that was acknowledged depends on this, so a stalled disk is not waited for.
            timeout(SYNC_TIMEOUT, join(storage.wal.sync(), runs.save())).await.ok();
        };
        // The writer has a task of its own, which runs as soon as it is woken. As a branch of the
        // `select!` below it would run only after every other task that is ready.
        let checkpoint_bytes = shared.config.tuning.checkpoint_bytes.0;
        let (failed, disk_failure) = oneshot::channel();
        tasks.spawn(async move { drop(failed.send(writer.run(checkpoint_bytes).await)) });
        let result = tokio::select! {
            biased;
            ended = disk_failure => match ended.expect("the log's writer has panicked") {
                Err(failure) => Err(failure.into()),
            },
            result = member.serve_unless_shut_out(identity, dependants) => result,
            never = runs.keep_saved() => match never {},
            () = stop => Ok(()),
        };

        if member.group == GroupId::HOME {
            shared.dialer.endpoint().close(0u32.into(), b"the node has stopped");
        }
        drop(end_tasks);
        stop_raft(&member.listener).await;
        result
    }
}

pub(super) async fn stop_raft(listener: &Listener) {
    if let Some(node) = listener.node() {
        timeout(CLOSE_TIMEOUT, node.log().shutdown()).await.ok();
    }
}

impl Member {
    async fn serve_unless_shut_out(
        &self,
        identity: Identity,
        dependants: Option<&dyn Dependants>,
    ) -> Result<(), NodeError> {
        let was_shut_out = self.runs.shut_out_cause().is_some();
        let cause = tokio::select! {
            biased;
            cause = self.runs.until_shut_out() => cause,
            ended = self.serve(identity, dependants) => return ended,
        };
        stop_raft(&self.listener).await;
        self.runs.save().await;
        if cause == ShutOutCause::Contradicted && !was_shut_out {
            return Err(NodeError::Contradicted(cause.to_string()));
        }
        // The node stays up to say why, since a restart would not help.
        tracing::error!("{cause}");
        std::future::pending().await
    }

    async fn serve(
        &self,
        mut identity: Identity,
        dependants: Option<&dyn Dependants>,
    ) -> Result<(), NodeError> {
        let Self { shared, group, disk, storage, listener, .. } = self;
        let is_home = *group == GroupId::HOME;
        let tasks = self.tasks.subgroup();
        let _end_tasks = tasks.guard();
        let dialer = Arc::new(shared.dialer.for_group(*group));
        let cluster = if is_home {
            let on_accepted = |founders| listener.set_founders(founders);
            cluster::form(&dialer, &shared.config.nodes, disk, &mut identity, on_accepted).await?
        } else {
            cluster::join_group(disk, &mut identity).await?
        };
        storage.wal.handle_marked(identity.format);
        let member = identity.clone();
        let was_admitted = offload(disk, move |disk| member.was_admitted(disk)).await?;
        let node = Node::start(Setup {
            config: &shared.config,
            group: *group,
            uplink: self.uplink.clone(),
            hosted: shared.hosted.clone(),
            meters: if is_home {
                shared.meters.clone()
            } else {
                Arc::new(shared.meters.for_data_group())
            },
            revocations: shared.revocations.clone(),
            cluster,
            me: Introduction { node: identity.node, address: shared.address.clone() },
            founders: identity.founders,
            was_admitted,
            host: shared.host.clone(),
            disk: disk.clone(),
            storage: storage.clone(),
            runs: self.runs.clone(),
            dialer,
            tasks: tasks.clone(),
        });
        let node = Arc::new(node.await?);
        listener.admit(cluster, node.clone());
        tracing::info!(%cluster, "serving");
        let take_part = async {
            node.run().await?;
            if let Some(dependants) = dependants {
                dependants.finish(&node).await;
            }
            Ok::<(), NodeError>(())
        };
        tokio::select! {
            biased;
            removed = take_part => removed?,
            Some(failure) = OptionFuture::from(dependants.map(|it| it.run(&node))) => return Err(failure),
            never = server::log_changes(&node) => match never {},
        }
        if is_home {
            tracing::warn!(
                "this node has been removed from the cluster; its data directory is no longer needed"
            );
        }
        Ok(())
    }
}
