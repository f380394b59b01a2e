//! State transfer: taking a replica apart, and taking over a peer's without losing any write.

use std::iter::once;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::replica::Authors;
use super::{Position, Replica, Stamp, Update, Vector};
use crate::{Diff, Model, NodeId, PageImage, Refusal, pages_of};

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
        match piece.0 {
            Part::Head { position, trimmed, authors } => {
                *self = Self { position, trimmed, authors, ..Self::default() }
            }
            Part::Page(page) => self.memory.restore(page),
            Part::Stamp(range, _)
                if range.is_empty() || pages_of(range.clone()).nth(1).is_some() =>
            {
                return Err(Refusal::Malformed);
            }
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
    pub fn install(&mut self, me: NodeId, donor: Self) {
        let own = std::mem::replace(self, donor);
        self.position.incarnation = own.position.incarnation + 1;
        if !self.position.applied.covers(&own.trimmed) {
            self.merge_by_stamp(&own);
        }
        for update in own.log.into_updates() {
            self.apply(me, update);
        }
        self.authors = own.authors;
    }

    /// Takes in the writes that `other` has trimmed, which survive only in its bytes.
    fn merge_by_stamp(&mut self, other: &Self) {
        for (range, stamp) in other.stamps.clone().into_ranges() {
            self.contest(&Diff::single(range.start, other.memory.read(range)).into(), stamp);
        }
        let mut missing = Vector::default();
        for (origin, number) in other.trimmed.iter() {
            if number > self.position.applied.get(origin) {
                missing.raise(origin, number);
            }
        }
        // Those updates now count as applied, but cannot be sent one by one. A log has no gaps, so
        // everything before them leaves it too.
        self.trim(&missing);
        self.trimmed.merge(&missing);
        self.position.applied.merge(&missing);
    }
}
