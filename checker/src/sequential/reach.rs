//! A graph that knows what precedes what, as edges are added and taken back.
//!
//! The nodes that can be asked about lie on chains, such as the operations of one process. The
//! ancestors of a node on any chain are a prefix of it, so a vector clock describes them all. A new
//! edge raises its target's clock, and the rise is passed on until it changes nothing.

use std::collections::BTreeSet;

use crate::budget::{Exhausted, afford};
use crate::graph::{self, Node};

/// A node's position on a chain, counted from 1.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub chain: usize,
    pub position: u32,
}

/// Why propagation stopped short.
pub(super) enum Halt {
    /// The graph must be rolled back before it is used again.
    Cycle,
    Exhausted,
}

impl From<Exhausted> for Halt {
    fn from(_: Exhausted) -> Self {
        Self::Exhausted
    }
}

/// A settled state of the graph, to roll back to.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    edges: usize,
    rises: usize,
}

pub(super) struct Reach {
    before: Vec<Vec<Node>>,
    after: Vec<Vec<Node>>,
    /// The places of the first nodes. The others lie on no chain.
    places: Vec<Place>,
    chains: usize,
    /// A row for each node: how much of each chain precedes it or is it.
    clocks: Vec<u32>,
    /// Each node's position in a topological order of the first edges.
    ranks: Vec<usize>,
    /// The nodes whose rise has not been passed on. Taking the lowest rank first lets several
    /// rises travel together.
    risen: BTreeSet<(usize, Node)>,
    added: Vec<(Node, Node)>,
    /// Each changed cell of `clocks` with its old value, from the first mark on.
    undo: Option<Vec<(usize, u32)>>,
}

impl Reach {
    /// A graph with the given predecessors, in which every node counts as risen.
    pub fn new(before: Vec<Vec<Node>>, places: Vec<Place>) -> Result<Self, Halt> {
        let count = before.len();
        let order = graph::sort(count, 0..count, |node| before[node].iter().copied())
            .map_err(|_| Halt::Cycle)?;
        let chains = places.iter().map(|place| place.chain + 1).max().unwrap_or(0);
        afford::<u32>(count.saturating_mul(chains))?;

        let mut clocks = vec![0; count * chains];
        let (mut after, mut ranks) = (vec![Vec::new(); count], vec![0; count]);
        for (rank, &node) in order.iter().enumerate() {
            ranks[node] = rank;
            for &earlier in &before[node] {
                after[earlier].push(node);
                for chain in 0..chains {
                    let cell = node * chains + chain;
                    clocks[cell] = clocks[earlier * chains + chain].max(clocks[cell]);
                }
            }
            if let Some(place) = places.get(node) {
                clocks[node * chains + place.chain] = place.position;
            }
        }
        let risen = order.into_iter().enumerate().collect();
        Ok(Self { before, after, places, chains, clocks, ranks, risen, added: vec![], undo: None })
    }

    pub fn node_count(&self) -> usize {
        self.before.len()
    }

    pub fn predecessors(&self, node: Node) -> &[Node] {
        &self.before[node]
    }

    /// Whether `earlier`, which lies on a chain, is `later` or precedes it.
    pub fn reaches(&self, earlier: Node, later: Node) -> bool {
        let place = self.places[earlier];
        place.position <= self.clock(later)[place.chain]
    }

    /// How many of the nodes on chains reach this one.
    pub fn depth(&self, node: Node) -> u64 {
        self.clock(node).iter().copied().map(u64::from).sum()
    }

    /// Adds an edge, unless every chained node that reaches `from` reaches `to` already.
    pub fn add(&mut self, from: Node, to: Node) -> Result<(), Halt> {
        if self.raise(from, to)? {
            self.before[to].push(from);
            self.after[from].push(to);
            self.added.push((from, to));
        }
        Ok(())
    }

    /// Passes on the rise of one node and returns that node. The graph is settled at `None`.
    pub fn propagate(&mut self) -> Result<Option<Node>, Halt> {
        let Some((_, node)) = self.risen.pop_first() else { return Ok(None) };
        for index in 0..self.after[node].len() {
            self.raise(node, self.after[node][index])?;
        }
        afford::<(usize, u32)>(self.undo.as_ref().map_or(0, Vec::len))?;
        afford::<(Node, Node)>(self.added.len())?;
        Ok(Some(node))
    }

    pub fn mark(&mut self) -> Mark {
        Mark { edges: self.added.len(), rises: self.undo.get_or_insert_default().len() }
    }

    pub fn added_since(&self, mark: Mark) -> &[(Node, Node)] {
        &self.added[mark.edges..]
    }

    pub fn roll_back(&mut self, mark: Mark) {
        self.risen.clear();
        for (from, to) in self.added.drain(mark.edges..) {
            self.before[to].pop();
            self.after[from].pop();
        }
        for (cell, old) in self.undo.get_or_insert_default().drain(mark.rises..).rev() {
            self.clocks[cell] = old;
        }
    }

    fn clock(&self, node: Node) -> &[u32] {
        &self.clocks[node * self.chains..][..self.chains]
    }

    /// Raises the clock of `to` to that of `from`, and returns whether it rose.
    fn raise(&mut self, from: Node, to: Node) -> Result<bool, Halt> {
        if to < self.places.len() && self.reaches(to, from) {
            return Err(Halt::Cycle);
        }
        let mut rose = false;
        for chain in 0..self.chains {
            let (cell, floor) = (to * self.chains + chain, self.clock(from)[chain]);
            if self.clocks[cell] < floor {
                let old = std::mem::replace(&mut self.clocks[cell], floor);
                if let Some(undo) = &mut self.undo {
                    undo.push((cell, old));
                }
                rose = true;
            }
        }
        if rose {
            self.risen.insert((self.ranks[to], to));
        }
        Ok(rose)
    }
}
