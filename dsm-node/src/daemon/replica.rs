//! One replica of a data group: its files, and its thread.

use std::sync::Arc;

use dsm_consistency::group::{Group, Host};
use dsm_consistency::{Format, NodeId};
use dsm_wire::{Clock, EndpointKeys, Founders};
use futures::FutureExt;
use quinn::Incoming;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::life::{Life, Recovered, Shared};
use crate::cluster::groups::Uplink;
use crate::disk::{Disk, failed, offload};
use crate::error::{NodeError, StorageError};
use crate::group_disk::ReplicaKey;
use crate::hosted::{Mailbox, Summary};
use crate::server;
use crate::storage::Identity;

fn remove_files(disk: &dyn Disk) -> Result<(), StorageError> {
    let mut names = disk.list().map_err(failed(disk, ""))?;
    names.sort_by_key(|name| name != Identity::FILE);
    for name in &names {
        match disk.remove(name) {
            // A last job of the replica's may have removed it.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            removed => removed.map_err(failed(disk, name))?,
        }
        if name == Identity::FILE {
            disk.sync_folder().map_err(failed(disk, ""))?;
        }
    }
    Ok(())
}

/// Removes a replica's files. It must not be running.
pub(super) async fn delete(shared: &Shared, key: ReplicaKey) -> Result<(), StorageError> {
    let whole = shared.disk.clone();
    let delete = move |disk: &dyn Disk| {
        whole.retire(key);
        remove_files(disk)
    };
    offload(&shared.disk.part(Some(key)), delete).await
}

/// Makes the files of a replica that has never run.
pub(super) async fn create(
    shared: &Shared,
    key: ReplicaKey,
    group: &Group,
    host: &Host,
    format: Format,
) -> Result<(), StorageError> {
    let identity = Identity {
        node: host.replica,
        name: shared.config.name.clone(),
        keys: EndpointKeys::generate(&shared.host),
        founders: Some(Founders(group.founders.clone())),
        cluster: None,
        format,
    };
    let create = move |disk: &dyn Disk| remove_files(disk).and_then(|()| identity.save(disk));
    offload(&shared.disk.part(Some(key)), create).await
}

/// What a replica is started with.
pub(super) struct Launch {
    pub(super) shared: Arc<Shared>,
    pub(super) key: ReplicaKey,
    pub(super) id: NodeId,
    pub(super) uplink: Uplink,
    /// Asks it to hand over and stop.
    pub(super) shutdown: CancellationToken,
    pub(super) failures: mpsc::UnboundedSender<NodeError>,
}

/// A replica that has been started. Dropping this ends it at once.
pub(super) struct Running {
    power: DropGuard,
    /// Is cancelled once the replica has ended, with all that it had begun on the disk.
    pub(super) ended: CancellationToken,
}

impl Running {
    pub(super) async fn kill(self) {
        drop(self.power);
        self.ended.cancelled().await;
    }
}

impl Launch {
    /// Under a manual clock the replica runs on the caller's thread, because another would not replay.
    pub(super) fn start(self) -> Result<Running, NodeError> {
        let group = self.key.group;
        let (mailbox, incoming) = Mailbox::new(Summary::not_ready(self.id, "starting".into()));
        self.shared.hosted.insert(group, mailbox.clone());

        let power_cut = CancellationToken::new();
        let running =
            Running { power: power_cut.clone().drop_guard(), ended: CancellationToken::new() };
        let is_alive = running.ended.clone().drop_guard();
        let is_real = matches!(self.shared.host.clock, Clock::Real);
        let failures = self.failures.clone();
        let live = self.live(mailbox, incoming, power_cut).boxed();
        if !is_real {
            tokio::spawn(live.map(|()| drop(is_alive)));
            return Ok(running);
        }
        let failed = move |error| NodeError::Thread { group, error };
        let run = move || {
            let _span = tracing::error_span!("group", id = group.0).entered();
            match tokio::runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime.block_on(live),
                Err(error) => drop(failures.send(failed(error))),
            }
            drop(is_alive);
        };
        std::thread::Builder::new()
            .name(format!("dsm-group-{group}"))
            .spawn(run)
            .map_err(failed)?;
        Ok(running)
    }

    async fn live(
        self,
        mailbox: Arc<Mailbox>,
        incoming: mpsc::Receiver<Incoming>,
        power_cut: CancellationToken,
    ) {
        let Self { shared, key, uplink, shutdown, failures, .. } = self;
        let live = async {
            let disk = shared.disk.part(Some(key));
            let recovered = Recovered::open(disk, &shared.config, &shared.host)?;
            let life = Life::start(shared.clone(), key.group, Some(uplink), recovered, incoming);
            let listener = life.listener().clone();
            let ended = tokio::select! {
                biased;
                () = power_cut.cancelled() => Ok(()),
                ended = life.run(None, shutdown.cancelled()) => ended,
                never = mailbox.publish(|| server::summarize(&listener)) => match never {},
            };
            // Raft's own tasks would otherwise go on where the runtime does.
            super::life::stop_raft(&listener).await;
            ended
        };
        if let Err(failure) = live.await {
            failures.send(failure).ok();
        }
        shared.hosted.remove(key.group);
    }
}
