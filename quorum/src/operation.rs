//! The client side of the multi-writer ABD register (Attiya, Bar-Noy and Dolev).
//!
//! Every operation starts by asking a read quorum for its tags. That quorum meets the write quorum
//! of every completed write, so the highest tag heard is at least as new as any of them.
//!
//! - A **write** then stores its value on a write quorum, under a tag above all that it heard.
//! - An **atomic read** stores the newest value back on a write quorum before returning it.
//!   Otherwise it could return a write that is still on its way, and a later read could miss that
//!   write. If the replies already show the value on a write quorum, the second round is skipped.
//! - A **regular read** never writes back, and so allows that new-then-old inversion.
//!
//! An operation covers a run of cells with one set of messages, but each cell is its own register.
//! Nothing here sends or times out: the caller repeats [`Operation::request`] as it sees fit.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::{
    CellId, Query, QuorumSystem, Reply, Request, Slot, SlotSet, Store, Tag, Tagged, WriteId,
};

/// What a read promises when it overlaps a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Semantics {
    /// Once a read has returned a value, no later read returns an older one.
    Atomic,
    /// It returns the last completed write, or one that it overlaps.
    Regular,
}

/// What the driver of an [`Operation`] does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Wait for more replies.
    Wait,
    /// Send the new [`Operation::request`] to every replica.
    Send,
    /// The operation is complete.
    Done,
}

#[derive(Clone, Debug)]
enum Goal {
    Read(Semantics),
    Write { id: WriteId, values: Vec<Bytes> },
}

/// The value of a cell with the highest tag heard so far, and the replicas that reported that tag.
#[derive(Clone, Debug, Default)]
struct Newest {
    tagged: Tagged,
    holders: SlotSet,
}

/// One read or write in progress.
///
/// Send [`Operation::request`] to every replica, and feed each answer to
/// [`Operation::handle_reply`] until it says [`Step::Done`].
#[derive(Clone, Debug)]
pub struct Operation {
    goal: Goal,
    cells: Range<CellId>,
    /// Fixed for the whole round, so a retry reuses its tag. With a fresh tag, a repeated write
    /// could land on top of a later one and bring its old value back.
    request: Request,
    /// The replicas that have answered `request`.
    heard: SlotSet,
    newest: BTreeMap<CellId, Newest>,
}

impl Operation {
    /// Starts a read of a run of cells.
    pub fn read(cells: Range<CellId>, semantics: Semantics) -> Self {
        Self::new(Goal::Read(semantics), Query { cells, values: true })
    }

    /// Starts a write of one value each to `first` and the cells after it.
    pub fn write(first: CellId, values: Vec<Bytes>, id: WriteId) -> Self {
        let cells = first..CellId(first.0 + values.len() as u64);
        Self::new(Goal::Write { id, values }, Query { cells, values: false })
    }

    fn new(goal: Goal, query: Query) -> Self {
        Self {
            goal,
            cells: query.cells.clone(),
            request: Request::Query(query),
            heard: SlotSet::default(),
            newest: BTreeMap::new(),
        }
    }

    /// The message of the current round.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// What a completed read found. Cells that were never written are left out.
    pub fn values(&self) -> impl Iterator<Item = (CellId, &Bytes)> {
        self.newest.iter().map(|(&id, newest)| (id, &newest.tagged.value))
    }

    /// Whether replies from these replicas alone would end the current round.
    pub fn can_finish(&self, system: &QuorumSystem, replicas: SlotSet) -> bool {
        match self.request {
            Request::Query(_) => system.is_read_quorum(replicas),
            Request::Store(_) => system.is_write_quorum(replicas),
        }
    }

    /// Starts the current round again, for another epoch's replicas. A write keeps its tag.
    pub fn restart_round(&mut self) {
        self.heard = SlotSet::default();
        if matches!(self.request, Request::Query(_)) {
            self.newest.clear();
        }
    }

    /// Starts a read again from its first round, and returns true. A write cannot start again, since its first value
    /// could then come back after a later one.
    pub fn restart_read(&mut self) -> bool {
        let Goal::Read(semantics) = self.goal else { return false };
        *self = Self::read(self.cells.clone(), semantics);
        true
    }

    /// Counts a reply. Repeats, and late replies to the first round, change nothing.
    pub fn handle_reply(&mut self, system: &QuorumSystem, from: Slot, reply: Reply) -> Step {
        match (&self.request, reply) {
            (Request::Query(_), Reply::Held(cells)) => {
                self.hear(from, cells);
                if !system.is_read_quorum(self.heard) {
                    return Step::Wait;
                }
                let cells = self.cells_to_store(system);
                if cells.is_empty() {
                    return Step::Done;
                }
                self.request = Request::Store(Store { cells });
                self.heard = SlotSet::default();
                Step::Send
            }
            (Request::Store(_), Reply::Stored) => {
                self.heard.insert(from);
                if system.is_write_quorum(self.heard) { Step::Done } else { Step::Wait }
            }
            (Request::Query(_), Reply::Stored) | (Request::Store(_), Reply::Held(_)) => Step::Wait,
        }
    }

    fn hear(&mut self, from: Slot, cells: Vec<(CellId, Tagged)>) {
        self.heard.insert(from);
        for (id, tagged) in cells {
            let newest = self.newest.entry(id).or_default();
            let tag = tagged.tag;
            if tag > newest.tagged.tag {
                *newest = Newest { tagged, holders: SlotSet::default() };
            }
            if tag == newest.tagged.tag {
                newest.holders.insert(from);
            }
        }
    }

    /// What the second round must store. With nothing, there is no second round.
    fn cells_to_store(&self, system: &QuorumSystem) -> Vec<(CellId, Tagged)> {
        debug_assert!(system.is_read_quorum(self.heard), "fewer replicas could miss a write");
        match &self.goal {
            Goal::Read(Semantics::Regular) => Vec::new(),
            Goal::Read(Semantics::Atomic) => self
                .newest
                .iter()
                .filter(|(_, newest)| !system.is_write_quorum(newest.holders))
                .map(|(&id, newest)| (id, newest.tagged.clone()))
                .collect(),
            Goal::Write { id, values } => {
                let highest = self.newest.values().map(|newest| newest.tagged.tag.counter).max();
                let tag = Tag { counter: highest.unwrap_or(0).saturating_add(1), write: *id };
                let tagged = values.iter().map(|value| Tagged { tag, value: value.clone() });
                (self.cells.start.0..).map(CellId).zip(tagged).collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Replica;

    const SYSTEM: QuorumSystem = QuorumSystem::Majority { replicas: 3 };

    #[derive(Default)]
    struct Replicas([Replica; 3]);

    impl Replicas {
        fn round(&mut self, operation: &mut Operation, slots: &[u8]) -> Step {
            let request = operation.request().clone();
            let mut step = Step::Wait;
            for &slot in slots {
                let replica = &mut self.0[usize::from(slot)];
                let reply = match request.clone() {
                    Request::Query(query) => replica.handle_query(&query),
                    Request::Store(store) => {
                        replica.handle_durable(store);
                        Reply::Stored
                    }
                };
                step = operation.handle_reply(&SYSTEM, Slot(slot), reply);
            }
            step
        }

        fn read(&mut self, semantics: Semantics, slots: &[u8]) -> u8 {
            let mut read = Operation::read(CellId(0)..CellId(1), semantics);
            while self.round(&mut read, slots) != Step::Done {}
            read.values().next().map_or(0, |(_, value)| value[0])
        }

        fn start_write(&mut self, value: u8, stored_on: &[u8]) -> Operation {
            let id = WriteId { client: 1, serial: value.into() };
            let mut write = Operation::write(CellId(0), vec![vec![value].into()], id);
            assert_eq!(self.round(&mut write, &[0, 1]), Step::Send);
            self.round(&mut write, stored_on);
            write
        }
    }

    #[test]
    fn only_the_write_back_prevents_new_then_old() {
        for (semantics, second) in [(Semantics::Regular, 0), (Semantics::Atomic, 1)] {
            let mut replicas = Replicas::default();
            replicas.start_write(1, &[0]);
            assert_eq!(replicas.read(semantics, &[0, 1]), 1);
            assert_eq!(replicas.read(semantics, &[1, 2]), second);
        }
    }

    #[test]
    fn a_read_takes_one_round_only_if_a_write_quorum_holds_the_value() {
        for (asked, step) in [([0, 1], Step::Done), ([1, 2], Step::Send)] {
            let mut replicas = Replicas::default();
            replicas.start_write(1, &[0, 1]);
            let mut read = Operation::read(CellId(0)..CellId(1), Semantics::Atomic);
            assert_eq!(replicas.round(&mut read, &asked), step);
        }
    }

    #[test]
    fn a_retried_write_does_not_bring_its_value_back() {
        let mut replicas = Replicas::default();
        let mut first = replicas.start_write(1, &[0]);
        replicas.start_write(2, &[0, 1]);
        assert_eq!(replicas.round(&mut first, &[0, 1, 2]), Step::Done);
        assert_eq!(replicas.read(Semantics::Atomic, &[1, 2]), 2);
    }

    #[test]
    fn one_replica_answering_twice_is_no_quorum() {
        let mut read = Operation::read(CellId(0)..CellId(1), Semantics::Atomic);
        assert_eq!(Replicas::default().round(&mut read, &[0, 0]), Step::Wait);
    }
}
