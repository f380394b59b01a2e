//! State transfer: taking a replica apart, and taking over a peer's without losing any write.

use std::iter::once;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::replica::Authors;
use super::stamps::Stamps;
use super::{Position, Replica, Stamp, Update, Vector};
use crate::limits::MAX_REGION;
use crate::{Diff, Model, NodeId, PAGE_SIZE, PageImage, Refusal, pages_of};

/// A part of a replica, small enough for one frame. The same pieces go to checkpoints and to peers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece(Part);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Part {
    /// Comes first, and starts a replica afresh.
    Head {
        position: Position,
        trimmed: Vector,
        authors: Arc<Authors>,
    },
    Page(PageImage),
    /// Some bytes of one page.
    Stamp(Range<u64>, Stamp),
    Logged(Arc<Update>),
}

impl Piece {
    /// Whether [`Replica::restore`] takes it.
    pub fn is_valid(&self) -> bool {
        match &self.0 {
            Part::Head { .. } => true,
            Part::Page(page) => page.number.0 < MAX_REGION / PAGE_SIZE as u64,
            Part::Stamp(range, _) => {
                !range.is_empty()
                    && range.end <= MAX_REGION
                    && pages_of(range.clone()).nth(1).is_none()
            }
            Part::Logged(update) => update.is_valid(),
        }
    }
}

/// A part of a replica that must outlive the installation of a peer's state. It is never stored for good.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Remainder(Kept);

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Kept {
    /// Bytes that may come from a write which has left the log, and which the peer lacks.
    Stamped(Arc<Diff>, Stamp),
    /// The updates that have left the log.
    Trimmed(Vector),
    Logged(Arc<Update>),
    Tail {
        incarnation: u64,
        authors: Arc<Authors>,
    },
}

impl Replica {
    /// Takes the replica apart, one piece at a time.
    pub fn into_pieces(self) -> impl Iterator<Item = Piece> {
        once(Part::Head { position: self.position, trimmed: self.trimmed, authors: self.authors })
            .chain(self.memory.into_images().map(Part::Page))
            .chain(self.stamps.into_ranges().map(|(range, stamp)| Part::Stamp(range, stamp)))
            .chain(self.log.into_updates().map(Part::Logged))
            .map(Piece)
    }

    /// Adds the next of the pieces that [`Replica::into_pieces`] made.
    pub fn restore(&mut self, piece: Piece) -> Result<(), Refusal> {
        if !piece.is_valid() {
            return Err(Refusal::Malformed);
        }
        match piece.0 {
            Part::Head { position, trimmed, authors } => {
                *self = Self { position, trimmed, authors, ..Self::default() }
            }
            Part::Page(page) => self.memory.restore(page),
            Part::Stamp(range, stamp) => self.stamps.contest(range, stamp, drop),
            Part::Logged(update) => self.log.push(update),
        }
        Ok(())
    }

    /// Whether a node that has dropped `trimmed` from its log can install this replica.
    ///
    /// Stamps can always be merged. Without them, the node must replay whatever this replica lacks,
    /// and so must still have all of that in its log.
    pub fn can_replace(&self, model: Model, trimmed: &Vector) -> bool {
        model == Model::Causal || self.position.applied.covers(trimmed)
    }

    /// Takes over a peer's state, and puts back on top every write that the peer lacks.
    ///
    /// A node that cannot hold both states at once takes the same steps one by one.
    pub fn install(&mut self, me: NodeId, donor: Self) {
        let own = std::mem::replace(self, donor);
        for remainder in own.into_remainders(&self.position.applied) {
            self.put_back(me, remainder);
        }
    }

    /// What must be put back on top of a peer's state, which has applied the updates `theirs`.
    pub fn into_remainders(self, theirs: &Vector) -> impl Iterator<Item = Remainder> + use<> {
        let Self { memory, stamps, position, trimmed, log, authors } = self;
        // Writes that have been trimmed survive only in the bytes.
        let stamps = (!theirs.covers(&trimmed)).then_some(stamps);
        let stamped =
            stamps.into_iter().flat_map(Stamps::into_ranges).map(move |(range, stamp)| {
                Kept::Stamped(Diff::single(range.start, memory.read(range)).into(), stamp)
            });
        stamped
            .chain([Kept::Trimmed(trimmed)])
            .chain(log.into_updates().map(Kept::Logged))
            .chain([Kept::Tail { incarnation: position.incarnation.wrapping_add(1), authors }])
            .map(Remainder)
    }

    /// Adds the next of the remainders that [`Replica::into_remainders`] made on the node `me`.
    pub fn put_back(&mut self, me: NodeId, remainder: Remainder) {
        match remainder.0 {
            Kept::Stamped(diff, stamp) => drop(self.contest(&diff, stamp)),
            Kept::Trimmed(trimmed) => self.skip_to(&trimmed),
            Kept::Logged(update) => drop(self.apply(me, update)),
            Kept::Tail { incarnation, authors } => {
                self.position.incarnation = incarnation;
                self.authors = authors;
            }
        }
    }

    /// Counts some updates as applied, whose bytes have been merged. They cannot be sent one by one, and
    /// a log has no gaps, so everything before them leaves the log.
    fn skip_to(&mut self, merged: &Vector) {
        let mut missing = Vector::default();
        for (origin, number) in merged.iter() {
            if number > self.position.applied.get(origin) {
                missing.raise(origin, number);
            }
        }
        self.trim(&missing);
        self.trimmed.merge(&missing);
        self.position.applied.merge(&missing);
    }

    /// Moves the pages and their stamps to a replica of their own, so that the caller can free them.
    pub fn take_pages(&mut self) -> Self {
        let memory = self.memory.take_pages();
        Self { memory, stamps: std::mem::take(&mut self.stamps), ..Self::default() }
    }
}
