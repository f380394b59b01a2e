//! Endless executions. In a finite graph, each one ends up inside a strongly connected component.

use std::collections::{HashMap, VecDeque};

use super::graph::{Edge, Graph, StateId};
use super::run::Move;

/// The strongly connected components of some of a graph's states.
pub(super) struct Components<'g> {
    graph: &'g Graph,
    /// The component of each state, or `None` for a state that was left out.
    component: Vec<Option<usize>>,
    /// Every edge leads to the same component or to an earlier one.
    members: Vec<Vec<StateId>>,
}

impl<'g> Components<'g> {
    /// Tarjan's algorithm over the states that `keep` accepts, with its own stack for deep graphs.
    pub(super) fn of(graph: &'g Graph, keep: impl Fn(StateId) -> bool) -> Self {
        let kept: Vec<bool> = graph.states().map(keep).collect();
        let mut found = Self { graph, component: vec![None; graph.len()], members: Vec::new() };
        // The visited states that are in no component yet, and each one's position among them.
        let mut open = Vec::new();
        let mut position: Vec<Option<usize>> = vec![None; graph.len()];

        for root in graph.states() {
            if !kept[root.index()] || position[root.index()].is_some() {
                continue;
            }
            position[root.index()] = Some(0);
            open.push(root);
            // A frame is a state's position, its untried edges, and the lowest position it reaches.
            let mut frames = vec![(0, graph.edges(root).iter(), 0)];
            while let Some((own, edges, lowest)) = frames.last_mut() {
                if let Some(&Edge { to, .. }) = edges.next() {
                    if !kept[to.index()] || found.component[to.index()].is_some() {
                        continue;
                    }
                    if let Some(reached) = position[to.index()] {
                        *lowest = reached.min(*lowest);
                    } else {
                        position[to.index()] = Some(open.len());
                        frames.push((open.len(), graph.edges(to).iter(), open.len()));
                        open.push(to);
                    }
                    continue;
                }
                let (own, lowest) = (*own, *lowest);
                frames.pop();
                if lowest == own {
                    found.add(open.split_off(own));
                } else if let Some((_, _, callers_lowest)) = frames.last_mut() {
                    *callers_lowest = lowest.min(*callers_lowest);
                }
            }
        }
        found
    }

    fn add(&mut self, members: Vec<StateId>) {
        for state in &members {
            self.component[state.index()] = Some(self.members.len());
        }
        self.members.push(members);
    }

    /// The edges from `state` that stay in its component, and so lie on a cycle.
    pub(super) fn inner_edges(&self, state: StateId) -> impl Iterator<Item = &'g Edge> {
        let home = self.component[state.index()];
        self.graph.edges(state).iter().filter(move |edge| self.component[edge.to.index()] == home)
    }

    /// A cycle, and where it starts, in which every process either moves or `may_rest`.
    ///
    /// A process with no edge inside a component has one local state throughout it, so it is enough
    /// to ask about any one of its states.
    pub(super) fn fair_cycle(
        &self,
        may_rest: impl Fn(StateId, usize) -> bool,
    ) -> Option<(StateId, Vec<Move>)> {
        let fair = self.members.iter().filter_map(|members| {
            let mut moves = vec![false; self.graph.processes().len()];
            for edge in members.iter().flat_map(|&state| self.inner_edges(state)) {
                moves[edge.decision.process] = true;
            }
            let start = members.iter().copied().min_by_key(|state| state.index())?;
            let fair = self.graph.processes().all(|id| moves[id] || may_rest(start, id));
            (fair && moves.contains(&true)).then_some((start, moves))
        });
        let (start, moves) = fair.min_by_key(|(start, _)| start.index())?;

        let mut cycle = Vec::new();
        let mut at = start;
        for mover in self.graph.processes().filter(|&id| moves[id]) {
            at = self.walk(at, |edge| edge.decision.process == mover, &mut cycle)?;
        }
        if at != start {
            self.walk(at, |edge| edge.to == start, &mut cycle)?;
        }
        Some((start, cycle))
    }

    /// The most edges that `count` on any one path, or `None` if a cycle has such an edge.
    pub(super) fn longest_path(&self, counts: impl Fn(StateId, &Edge) -> bool) -> Option<usize> {
        let mut longest_from = vec![0; self.members.len()];
        for (home, members) in self.members.iter().enumerate() {
            for &state in members {
                for edge in self.graph.edges(state) {
                    let Some(next) = self.component[edge.to.index()] else { continue };
                    let weight = usize::from(counts(state, edge));
                    if next == home && weight > 0 {
                        return None;
                    }
                    longest_from[home] = longest_from[home].max(weight + longest_from[next]);
                }
            }
        }
        Some(longest_from.into_iter().max().unwrap_or(0))
    }

    /// Appends a shortest path within the component that ends on a `goal` edge; returns its end.
    fn walk(
        &self,
        from: StateId,
        goal: impl Fn(&Edge) -> bool,
        moves: &mut Vec<Move>,
    ) -> Option<StateId> {
        let mut origins = HashMap::from([(from, None)]);
        let mut queue = VecDeque::from([from]);
        while let Some(state) = queue.pop_front() {
            for edge in self.inner_edges(state) {
                if goal(edge) {
                    let last = Some((state, edge.decision));
                    let back: Vec<_> = std::iter::successors(last, |(at, _)| origins[at]).collect();
                    moves.extend(back.into_iter().rev().map(|(_, decision)| decision));
                    return Some(edge.to);
                }
                origins.entry(edge.to).or_insert_with(|| {
                    queue.push_back(edge.to);
                    Some((state, edge.decision))
                });
            }
        }
        None
    }
}
