//! The graph of every state that a system can reach, built breadth first.

use std::collections::HashMap;
use std::rc::Rc;

use super::System;
use super::automaton::{Automaton, Local, LocalId};
use super::interner::Interner;
use super::registers::{Choices, Registers};
use super::run::Move;
use crate::{Error, Result};

/// Names a state. The initial one is 0, and no state is nearer to it than a lower-numbered one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StateId(u32);

impl StateId {
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

/// Whether states that differ only in the precedence of recorded operations are told apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum History {
    Kept,
    Ignored,
}

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub(super) decision: Move,
    pub(super) to: StateId,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    /// The number of the registers' contents.
    registers: u32,
    processes: Vec<ProcessState>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ProcessState {
    local: LocalId,
    /// The number of the [`Past`] of its latest operation, if it has begun one.
    past: Option<u32>,
}

/// What preceded an operation, and each earlier one of its process.
#[derive(PartialEq, Eq, Hash)]
struct Past {
    /// How many operations each process had completed when it began.
    completed: Vec<usize>,
    earlier: Option<u32>,
}

pub(super) struct Graph {
    automata: Vec<Automaton>,
    states: Interner<State>,
    edges: Vec<Vec<Edge>>,
    /// For each state but the first, the state and the move by which it was found.
    origins: Vec<Option<(StateId, Move)>>,
}

/// The tables that are needed only while the graph is being built.
struct Search<'s, 'a, E> {
    system: &'s System<'a, E>,
    history: History,
    graph: Graph,
    contents: Interner<Registers>,
    /// The contents after a step, by the contents before, the process and its local state.
    effects: HashMap<(u32, usize, LocalId), u32>,
    pasts: Interner<Past>,
}

impl Graph {
    pub(super) fn of<E>(system: &System<'_, E>, history: History) -> Result<Self> {
        let automata = system.ids()?.map(|id| Automaton::new(system, id)).collect::<Result<_>>()?;
        let mut contents = Interner::new();
        let mut states = Interner::new();
        states.intern(State {
            registers: contents.intern(Registers::default()),
            processes: vec![ProcessState { local: LocalId::START, past: None }; system.processes],
        });
        let graph = Self { automata, states, edges: Vec::new(), origins: vec![None] };
        let (effects, pasts) = (HashMap::new(), Interner::new());
        let mut search = Search { system, history, graph, contents, effects, pasts };

        while search.graph.edges.len() < search.graph.len() {
            let from = StateId(search.graph.edges.len() as u32);
            let mut edges = Vec::with_capacity(system.processes);
            for process in 0..system.processes {
                search.expand(from, process, &mut edges)?;
            }
            search.graph.edges.push(edges);
        }
        Ok(search.graph)
    }

    pub(super) fn len(&self) -> usize {
        self.states.len()
    }

    pub(super) fn processes(&self) -> std::ops::Range<usize> {
        0..self.automata.len()
    }

    pub(super) fn states(&self) -> impl Iterator<Item = StateId> + use<> {
        (0..self.len() as u32).map(StateId)
    }

    pub(super) fn edges(&self, from: StateId) -> &[Edge] {
        &self.edges[from.index()]
    }

    pub(super) fn local(&self, state: StateId, process: usize) -> &Local {
        self.automata[process].local(self.states.get(state.0).processes[process].local)
    }

    /// A shortest way from the initial state to `state`.
    pub(super) fn path_to(&self, mut state: StateId) -> Vec<Move> {
        let mut moves = Vec::new();
        while let Some((previous, decision)) = self.origins[state.index()] {
            moves.push(decision);
            state = previous;
        }
        moves.reverse();
        moves
    }
}

impl<E> Search<'_, '_, E> {
    /// Adds an edge for each answer that the next step of `process` can get.
    fn expand(&mut self, from: StateId, process: usize, edges: &mut Vec<Edge>) -> Result<()> {
        let graph = &self.graph;
        let state = Rc::clone(graph.states.get(from.0));
        let ProcessState { local: before, mut past } = state.processes[process];
        let local = graph.local(from, process);
        let Some(request) = &local.request else { return Ok(()) };

        let everyone = || graph.processes().map(|other| graph.local(from, other));
        let waiting = everyone().filter_map(|other| other.request.as_ref());
        let choices = Choices::of(request, self.system.semantics, waiting)?;
        let too_many = || Error::LimitReached { what: "states", limit: self.system.limit };
        if choices.last() >= self.system.limit.into() {
            return Err(too_many());
        }
        if local.opening && self.history == History::Kept {
            let completed = everyone().map(|other| other.completed).collect();
            past = Some(self.pasts.intern(Past { completed, earlier: past }));
        }

        let contents = Rc::clone(self.contents.get(state.registers));
        let held = contents.answer(request);
        let mut registers = state.registers;
        if request.may_modify() {
            registers = *self.effects.entry((registers, process, before)).or_insert_with(|| {
                let mut after = Registers::clone(&contents);
                after.apply(request);
                self.contents.intern(after)
            });
        }

        for choice in 0..=choices.last() {
            let reply = choices.reply(choice).unwrap_or_else(|| held.clone());
            let local = self.graph.automata[process].next(self.system, before, reply)?;
            let mut processes = state.processes.clone();
            processes[process] = ProcessState { local, past };

            let decision = Move { process, choice };
            let to = StateId(self.graph.states.intern(State { registers, processes }));
            if to.index() == self.graph.origins.len() {
                if to.0 >= self.system.limit {
                    return Err(too_many());
                }
                self.graph.origins.push(Some((from, decision)));
            }
            edges.push(Edge { decision, to });
        }
        Ok(())
    }
}
