//! Getting out of the way while this node's disk has stalled.
//!
//! Such a node still answers heartbeats and holds its clients' connections, so nothing else would move
//! away from it. It gives up the leadership, and sends its clients to the other nodes. If no peer has a
//! working disk either, as when they share their storage, it stays as it is and serves what reads it can.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::log::LogGroup;
use crate::peers::Peers;
use crate::storage::Storage;
use crate::streams::Streams;

const TICK: Duration = Duration::from_millis(100);

pub(crate) struct Shedder {
    pub(crate) log: Arc<LogGroup>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) streams: Arc<Streams>,
}

impl Shedder {
    pub(crate) async fn run(&self) -> Infallible {
        let leadership = self.log.leadership();
        loop {
            tokio::time::sleep(TICK).await;
            let is_shedding = self.storage.wal.is_stalled() && self.peers.has_working_disk();
            let has_changed = leadership.set_shedding(is_shedding);
            if is_shedding && has_changed {
                self.streams.end_all_feeds();
            }
            if is_shedding && leadership.is_leader() {
                leadership.hand_over().await;
            }
        }
    }
}
