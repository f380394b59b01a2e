//! The happens-before graph of a workload.
//!
//! Every instruction is two events, its call and its return, since a barrier publishes on arrival
//! and learns on departure. Edges between processes pass through hubs, which stand for a moment
//! such as "every holder so far has released". That makes `n` senders and `n` receivers cost `2n`
//! edges, not `n` squared.

use std::collections::{BTreeMap, HashMap};

use super::sections::{Section, Sections};
use super::{Instruction, ReleaseOutcome, Workload};
use crate::graph::{self, Cycle, Node};

/// What a node stands for. Instructions are given by their index in the workload.
#[derive(Clone, Copy)]
pub(super) enum Event {
    Call(usize),
    Return(usize),
    Hub,
}

pub(super) struct Order {
    /// The predecessors of each node. Calls and returns alternate, and the hubs follow them.
    pub before: Vec<Vec<Node>>,
    /// How many edges start or end at a hub.
    pub hub_edges: usize,
    first_hub: Node,
}

fn call(instruction: usize) -> Node {
    2 * instruction
}

fn return_from(instruction: usize) -> Node {
    2 * instruction + 1
}

impl Order {
    pub fn of(workload: &Workload, sections: &Sections) -> Self {
        let first_hub = call(workload.entries.len());
        let mut order = Self { before: Vec::new(), hub_edges: 0, first_hub };
        let mut last = HashMap::new();
        let mut barriers = BTreeMap::<_, Vec<_>>::new();
        let mut syncs = BTreeMap::<_, Vec<_>>::new();
        for (index, (process, instruction)) in workload.entries.iter().enumerate() {
            order.before.push(Vec::from_iter(last.insert(process, return_from(index))));
            order.before.push(vec![call(index)]);
            match instruction {
                Instruction::Barrier { name, generation } => {
                    barriers.entry((name, generation)).or_default().push(index);
                }
                Instruction::Sync { order } => syncs.entry(order).or_default().push(index),
                _ => {}
            }
        }

        for parties in barriers.values() {
            let hub = order.gather(None, parties.iter().copied());
            order.scatter(hub, parties.iter().copied());
        }
        let mut hub = None;
        for tied in syncs.values() {
            order.scatter(hub, tied.iter().copied());
            hub = order.gather(hub, tied.iter().copied());
        }
        let may_have_happened = |&release: &usize| {
            use ReleaseOutcome::{Published, Unknown};
            matches!(sections.outcome(release), Some(Published | Unknown))
        };
        for grants in sections.by_lock.values() {
            let mut hub = None;
            for holders in grants.chunk_by(Section::can_overlap) {
                order.scatter(hub, holders.iter().map(|section| section.acquire));
                let releases = holders.iter().filter_map(|section| section.release);
                hub = order.gather(hub, releases.filter(may_have_happened));
            }
        }
        order
    }

    pub fn event(&self, node: Node) -> Event {
        match node {
            _ if node >= self.first_hub => Event::Hub,
            _ if node == call(node / 2) => Event::Call(node / 2),
            _ => Event::Return(node / 2),
        }
    }

    /// Puts the nodes in an order that could have happened. If there is none, gives the
    /// instructions at which a cycle leaves or enters a process.
    pub fn sort(&self) -> Result<Vec<Node>, Vec<usize>> {
        let count = self.before.len();
        let sorted = graph::sort(count, 0..count, |node| self.before[node].iter().copied());
        sorted.map_err(|Cycle(nodes)| {
            let edges = nodes.iter().zip(nodes.iter().cycle().skip(1));
            let handoffs =
                edges.filter_map(|(&to, &from)| match (self.event(from), self.event(to)) {
                    (Event::Call(index), Event::Hub) | (Event::Hub, Event::Return(index)) => {
                        Some(index)
                    }
                    _ => None,
                });
            handoffs.collect()
        })
    }

    /// A new hub that follows an `earlier` one and the calls of `senders`.
    fn gather(
        &mut self,
        earlier: Option<Node>,
        senders: impl Iterator<Item = usize>,
    ) -> Option<Node> {
        let before: Vec<_> = earlier.into_iter().chain(senders.map(call)).collect();
        if before.is_empty() {
            return None;
        }
        self.hub_edges += before.len();
        self.before.push(before);
        Some(self.before.len() - 1)
    }

    fn scatter(&mut self, hub: Option<Node>, receivers: impl Iterator<Item = usize>) {
        for receiver in receivers {
            self.before[return_from(receiver)].extend(hub);
            self.hub_edges += 1;
        }
    }
}
