//! Taking over a peer's replica of a gossip region, without holding two copies of the region.
//!
//! The peer's pieces go to a spool, followed by whatever this node must put back on top of them. Then the
//! node frees its own pages, and builds the new replica from the spool. Meanwhile the replica in the
//! storage is as it was, less its pages, and the engine must neither change it nor read its bytes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dsm_consistency::gossip::{Piece, Remainder, Replica};
use dsm_consistency::{NodeId, RegionId};
use serde::{Deserialize, Serialize};
use tokio::sync::MutexGuard;

use super::checkpoint::{self, Target};
use super::record::Record;
use super::replicas::Change;
use super::spool::Spool;
use super::state::Storage;
use crate::error::StorageError;

const MAGIC: &[u8; 8] = b"dsm-gsp\n";
/// How many pieces are freed in one turn of the serving thread.
const PIECES_IN_TURN: usize = 256;

#[derive(Serialize, Deserialize)]
enum Step {
    Piece(Piece),
    Remainder(Remainder),
}

/// No checkpoint begins, and no other replica is installed, for as long as this lives.
pub(crate) struct Turn<'a> {
    storage: &'a Arc<Storage>,
    _checkpointing: MutexGuard<'a, ()>,
}

impl<'a> Turn<'a> {
    pub(crate) async fn take(storage: &'a Arc<Storage>) -> Self {
        Self { storage, _checkpointing: storage.take_turn().await }
    }

    /// Every replica has its pages. If a turn is dropped in the midst of an installation instead, as when
    /// the node is shut out, no checkpoint is written again.
    pub(crate) fn end(self) {
        self.storage.has_hollow_replica.store(false, Relaxed);
    }
}

/// A peer's replica that has arrived in part or in whole.
pub(crate) struct IncomingReplica {
    region: RegionId,
    spool: Spool<Step>,
    /// The peer's replica as far as its first piece, which says how far it has come.
    head: Replica,
}

impl IncomingReplica {
    pub(crate) fn start(storage: &Arc<Storage>, region: RegionId, head: Replica) -> Self {
        Self { region, spool: Spool::start(storage, MAGIC), head }
    }

    pub(crate) fn head(&self) -> &Replica {
        &self.head
    }

    pub(crate) async fn push(&mut self, piece: Piece) -> Result<(), StorageError> {
        self.spool.push(&Step::Piece(piece)).await
    }

    /// Follows the last piece. The node's own replica must not change from now on. After an error it
    /// is still whole.
    pub(crate) async fn add_own(&mut self, storage: &Storage) -> Result<(), StorageError> {
        let own = storage.replicas.lock().get(self.region).clone();
        for remainder in own.into_remainders(&self.head.position().applied) {
            self.spool.push(&Step::Remainder(remainder)).await?;
        }
        self.spool.flush().await
    }

    /// Returns the new replica once it is durable. The caller puts it in place before it ends its turn.
    /// After an error the node must stop.
    pub(crate) async fn install(
        mut self,
        turn: &Turn<'_>,
        me: NodeId,
    ) -> Result<Replica, StorageError> {
        let Turn { storage, .. } = turn;
        let region = self.region;
        // Recovery holds a logged replica beside the old one, so a large one goes in a checkpoint.
        let is_logged = self.spool.bytes() <= storage.copies().allowed;
        storage.has_hollow_replica.store(true, Relaxed);
        drop_pages(storage, region).await;

        let mut replica = storage.bulky(Replica::default());
        let build = |step| match step {
            Step::Piece(piece) => {
                if is_logged {
                    storage.wal.append(&Record::Gossip(region, Change::Piece(piece.clone())));
                }
                replica.restore(piece).map_err(|error| error.to_string())
            }
            Step::Remainder(remainder) => {
                replica.put_back(me, remainder);
                Ok(())
            }
        };
        let keep_pace_with_the_log = || async {
            if is_logged {
                storage.wal.durable().await;
            }
        };
        self.spool.read_back(build, keep_pace_with_the_log).await?;
        self.spool.remove().await?;

        if is_logged {
            storage.wal.append(&Record::Gossip(region, Change::Install));
            storage.wal.durable().await;
        } else {
            checkpoint::insist(storage, || Target::With(region, replica.clone())).await?;
        }
        Ok(replica.into_inner())
    }
}

async fn drop_pages(storage: &Storage, region: RegionId) {
    let pages = storage.replicas.lock().get_mut(region).take_pages();
    let memory = pages.memory().clone();
    let mut pieces = pages.into_pieces();
    while pieces.nth(PIECES_IN_TURN).is_some() {
        tokio::task::yield_now().await;
    }
    storage.orphans.free_in_turns(memory).await;
}
