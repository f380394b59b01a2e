//! A snapshot as openraft hands it around, and sending one to a follower.

use dsm_consistency::log::{Piece, StateMachine};
use dsm_wire::raft::{Applied, Snapshot, Vote};
use dsm_wire::{FrameError, Inbox, Outbox};

use crate::disk::Bulky;
use crate::storage::{IncomingSnapshot, Reader, Storage};

/// How much of a snapshot is encoded ahead of the network.
const MAX_UNSENT: usize = 256 << 10;

pub(crate) enum SnapshotData {
    /// A clone of this node's state.
    Own(Box<Bulky<StateMachine>>),
    Received(IncomingSnapshot),
}

/// A state that is taken apart as it is sent. What is left when a transfer breaks off may be large.
pub(super) type Pieces = Bulky<Box<dyn Iterator<Item = Piece> + Send>>;

pub(super) fn pieces(storage: &Storage, state: Bulky<StateMachine>) -> Pieces {
    storage.bulky(Box::new(state.into_inner().into_pieces()))
}

/// Returns the follower's vote, once it has installed the snapshot.
pub(super) async fn send(
    mut pieces: Pieces,
    (vote, applied): (Vote, Applied),
    (outbox, mut inbox): (Outbox, Inbox<Vote>),
    reader: &Reader,
) -> Result<Vote, FrameError> {
    for piece in &mut *pieces {
        if !outbox.room(MAX_UNSENT).await {
            return Err(FrameError::Ended);
        }
        let taken = piece.item_bytes() as usize;
        reader.advance(outbox.send(&Snapshot::Piece(piece)).max(taken));
        // Tens of thousands of small pieces fit in the outbox, so waiting for room may never let another task run.
        tokio::task::coop::consume_budget().await;
    }
    outbox.send(&Snapshot::End { vote, applied });
    inbox.next().await
}
