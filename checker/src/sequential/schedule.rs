//! Tries to turn the [forced order](super::forced) into one execution.
//!
//! Nodes run on demand. To run a node, first run its predecessors. To run the head of a run, also
//! finish the run that holds its key. If all the nodes run, their order is the proof that the trace
//! is valid. If the demands go round in a circle, then somewhere on it a write waits for a run that
//! need not have come first, and those two are worth a guess.

use super::forced::{Forced, Interval};
use crate::budget::{Budget, Exhausted};
use crate::graph::Node;
use crate::runs::Run;
use crate::trace::KeyIndex;

pub(super) struct Schedule {
    /// Every node, in the order in which they are demanded.
    goals: Vec<Node>,
    next_goal: usize,
    /// For a node that heads a run, its key and interval.
    opens: Vec<Option<(KeyIndex, Interval)>>,
    /// The run that began last on each key.
    holders: Vec<Option<Interval>>,
    /// What has run, in order. It includes the predecessors of all that it includes.
    log: Vec<Entry>,
    positions: Vec<Option<usize>>,
    is_demanded: Vec<bool>,
}

/// A node that has run, and what is needed to take that back.
struct Entry {
    node: Node,
    goal: usize,
    ousted: Option<Interval>,
}

/// A node that is waiting for others.
struct Demand {
    node: Node,
    /// How many of its predecessors are known to have run.
    satisfied: usize,
    /// Its own interval and the holder's, once the key is all that it waits for.
    contest: Option<[Interval; 2]>,
}

impl Schedule {
    pub fn new(forced: &Forced, runs: &[Run], key_count: usize) -> Self {
        let count = forced.graph.node_count();
        // Going by depth keeps the processes abreast, however the file interleaves them.
        let mut goals: Vec<_> = (0..count).collect();
        goals.sort_by_cached_key(|&node| forced.graph.depth(node));
        let mut opens = vec![None; count];
        let intervals = (0..runs.len()).filter_map(|run| Some((run, forced.interval(run)?)));
        for (run, interval) in intervals {
            opens[interval.head] = Some((runs[run].key, interval));
        }
        Self {
            goals,
            next_goal: 0,
            opens,
            holders: vec![None; key_count],
            log: Vec::new(),
            positions: vec![None; count],
            is_demanded: vec![false; count],
        }
    }

    /// Runs nodes until all have run, or until two unordered runs are found in a deadlock. Those
    /// are returned with the one that was kept waiting first.
    pub fn resume(
        &mut self,
        forced: &Forced,
        budget: &Budget,
    ) -> Result<Option<[Interval; 2]>, Exhausted> {
        let mut demands = Vec::new();
        while let Some(&goal) = self.goals.get(self.next_goal) {
            budget.tick()?;
            let wanted = match demands.last_mut() {
                Some(demand) => self.obstacle(demand, forced),
                None if self.positions[goal].is_none() => Some(goal),
                None => {
                    self.next_goal += 1;
                    continue;
                }
            };
            match wanted {
                Some(node) if self.is_demanded[node] => {
                    return self.deadlock(&demands, node).map(Some);
                }
                Some(node) => {
                    self.is_demanded[node] = true;
                    demands.push(Demand { node, satisfied: 0, contest: None });
                }
                None => {
                    if let Some(demand) = demands.pop() {
                        self.run(demand.node);
                    }
                }
            }
        }
        Ok(None)
    }

    /// Takes back as much as is needed for the schedule to respect new edges.
    pub fn respect(&mut self, edges: &[(Node, Node)]) {
        let too_soon = edges.iter().filter_map(|&(from, to)| {
            self.positions[to].filter(|&to| self.positions[from].is_none_or(|from| from > to))
        });
        let Some(first) = too_soon.min() else { return };
        for entry in self.log.drain(first..).rev() {
            self.positions[entry.node] = None;
            self.next_goal = entry.goal;
            if let Some((key, _)) = self.opens[entry.node] {
                self.holders[key] = entry.ousted;
            }
        }
    }

    /// A node that has to run before the demanded one can.
    fn obstacle(&self, demand: &mut Demand, forced: &Forced) -> Option<Node> {
        let is_pending = |node: Node| self.positions[node].is_none();
        while let Some(&earlier) = forced.graph.predecessors(demand.node).get(demand.satisfied) {
            if is_pending(earlier) {
                return Some(earlier);
            }
            demand.satisfied += 1;
        }
        let (key, own) = self.opens[demand.node]?;
        let holder = self.holders[key].filter(|holder| is_pending(holder.end))?;
        demand.contest = Some([own, holder]);
        Some(holder.end)
    }

    fn run(&mut self, node: Node) {
        let ousted = self.opens[node].and_then(|(key, own)| self.holders[key].replace(own));
        self.is_demanded[node] = false;
        self.positions[node] = Some(self.log.len());
        self.log.push(Entry { node, goal: self.next_goal, ousted });
    }

    /// Picks the contest on the circle whose holder began last, as that is the cheapest to undo.
    fn deadlock(&mut self, demands: &[Demand], start: Node) -> Result<[Interval; 2], Exhausted> {
        demands.iter().for_each(|demand| self.is_demanded[demand.node] = false);
        let circle = demands.iter().skip_while(|demand| demand.node != start);
        let contests = circle.filter_map(|demand| demand.contest);
        // The graph has no cycle, so the circle has a contest. Without one, claim no verdict.
        contests.max_by_key(|[_, holder]| self.positions[holder.head]).ok_or(Exhausted)
    }
}
