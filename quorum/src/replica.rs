//! The replica side of a quorum register.
//!
//! Guarantee: once a replica has reported or acknowledged a tag, it never reports a lower one,
//! even after a crash. A replica only answers. Whoever runs an operation carries values between replicas.

use std::sync::Arc;

use bytes::Bytes;
use imbl::OrdMap;

use crate::{CellId, Epoch, Page, Query, Reply, Store, Tag, Tagged};

/// What a replica holds for one cell.
#[derive(Debug, PartialEq, Eq)]
struct Held {
    tag: Tag,
    /// A copy, so that it never keeps alive a larger buffer that it arrived in. It has an allocation of
    /// its own, because cells tend to be a power of two in size, which an allocator need not round up.
    value: Box<[u8]>,
}

impl Held {
    fn tagged(&self) -> Tagged {
        Tagged { tag: self.tag, value: Bytes::copy_from_slice(&self.value) }
    }
}

/// One node's copy of an array of registers.
///
/// To serve a [`Store`], pass it through [`Replica::news`], write what is left to disk, hand that
/// to [`Replica::handle_durable`], and only then answer [`Reply::Stored`]. Every store is
/// answered, even one with no news, or a read's write-back would never end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Replica {
    /// Never ahead of the disk: a cell changes when its record is durable, not when it arrives.
    ///
    /// The map is persistent, so a clone for a checkpoint takes constant time. Its leaves may be half
    /// empty, so they hold only pointers.
    cells: OrdMap<CellId, Arc<Held>>,
    /// Every epoch before this one is sealed. Tags only ever rise, so a value from an old epoch cannot
    /// hide a newer one, and the cells are kept from one epoch to the next.
    open_from: Epoch,
}

impl Replica {
    /// Reports what the disk holds for these cells.
    pub fn handle_query(&self, query: &Query) -> Reply {
        let held = self.cells_from(query.cells.start).take_while(|(id, _)| *id < query.cells.end);
        let report = |(id, held): (CellId, &Held)| {
            let value = if query.values { &held.value[..] } else { &[] };
            (id, Tagged { tag: held.tag, value: Bytes::copy_from_slice(value) })
        };
        Reply::Held(held.map(report).collect())
    }

    /// The part of a store that must reach the disk before it is acknowledged, if any.
    pub fn news(&self, mut store: Store) -> Option<Store> {
        store.cells.retain(|(id, offered)| self.is_news(*id, offered));
        (!store.cells.is_empty()).then_some(store)
    }

    /// Takes in a store that is on disk. A newer one may have overtaken it on the way there.
    pub fn handle_durable(&mut self, store: Store) {
        for (id, offered) in store.cells {
            if self.is_news(id, &offered) {
                self.cells.insert(
                    id,
                    Arc::new(Held { tag: offered.tag, value: offered.value[..].into() }),
                );
            }
        }
    }

    /// The first epoch whose requests may be served.
    pub fn open_from(&self) -> Epoch {
        self.open_from
    }

    /// Serves no more requests of the epochs before `epoch`. The caller reports the seal only once it
    /// is durable, and with it every store that was accepted before.
    pub fn seal_before(&mut self, epoch: Epoch) {
        self.open_from = self.open_from.max(epoch);
    }

    /// Some of the cells that were ever written, from `from` on.
    pub fn scan(&self, from: CellId) -> Page {
        Page::of(self.cells_from(from).map(|(cell, held)| (cell, held.tagged())), None)
    }

    /// How many cells were ever written.
    pub fn written(&self) -> usize {
        self.cells.len()
    }

    fn cells_from(&self, first: CellId) -> impl Iterator<Item = (CellId, &Held)> {
        self.cells.range(first..).map(|(&id, held)| (id, &**held))
    }

    /// A cell's value, if it was ever written.
    pub fn value(&self, id: CellId) -> Option<&[u8]> {
        Some(&self.cells.get(&id)?.value)
    }

    /// Whether a value has a higher tag than the one that the cell holds.
    fn is_news(&self, id: CellId, offered: &Tagged) -> bool {
        self.cells.get(&id).is_none_or(|held| held.tag < offered.tag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_value_lets_go_of_the_buffer_that_it_arrived_in() {
        let frame = Bytes::from(vec![7; 1000]);
        let tagged = Tagged { tag: Tag::default(), value: frame.slice(8..16) };
        let mut replica = Replica::default();
        replica.handle_durable(Store { cells: vec![(CellId(3), tagged)] });
        assert_eq!(replica.value(CellId(3)), Some(&[7; 8][..]));
        assert!(frame.is_unique());
    }
}
