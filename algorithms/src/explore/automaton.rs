//! A process as a state machine, learned from its code as the search goes.
//!
//! A future cannot be copied, so the search cannot branch by saving one. Instead, the first time a
//! local state meets a new reply, the process is run again by itself with the replies that lead
//! there. Every later visit is a table look-up.

use std::collections::HashMap;

use super::System;
use super::registers::{Reply, Request};
use super::simulated::{Section, Span, Trace};
use super::task::{NOT_DETERMINISTIC, Task};
use crate::{Error, Result};

/// Names a local state of one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct LocalId(u32);

impl LocalId {
    pub(super) const START: Self = Self(0);
}

/// What the search can see of a process between two steps.
pub(super) struct Local {
    /// `None` once the process has finished.
    pub(super) request: Option<Request>,
    pub(super) section: Section,
    /// Whether its next step begins a recorded operation.
    pub(super) opening: bool,
    /// How many operations it has recorded.
    pub(super) completed: usize,
    /// The state and the reply by which this one was first reached.
    origin: Option<(LocalId, Reply)>,
}

pub(super) struct Automaton {
    process: usize,
    locals: Vec<Local>,
    /// The flag tells an operation's first attempt at a spin loop from its later ones.
    by_trail: HashMap<(Vec<Trace>, bool), LocalId>,
    transitions: HashMap<(LocalId, Reply), LocalId>,
}

impl Automaton {
    /// Learning a path takes time quadratic in its length, so an endless one is cut off early.
    const LONGEST_PATH: usize = 2048;

    pub(super) fn new<E>(system: &System<'_, E>, process: usize) -> Result<Self> {
        let (by_trail, transitions) = (HashMap::new(), HashMap::new());
        let mut automaton = Self { process, locals: Vec::new(), by_trail, transitions };
        automaton.identify(system.start(process)?, None)?;
        Ok(automaton)
    }

    pub(super) fn local(&self, id: LocalId) -> &Local {
        &self.locals[id.0 as usize]
    }

    /// The local state that follows `from` when its step is answered with `reply`.
    pub(super) fn next<E>(
        &mut self,
        system: &System<'_, E>,
        from: LocalId,
        reply: Reply,
    ) -> Result<LocalId> {
        let transition = (from, reply);
        if let Some(&known) = self.transitions.get(&transition) {
            return Ok(known);
        }
        let back = |(id, _): &&(LocalId, Reply)| self.local(*id).origin.as_ref();
        let path: Vec<_> = std::iter::successors(Some(&transition), back).collect();
        if path.len() > Self::LONGEST_PATH {
            let reason = "a process ran for 2,048 steps; does it spin without a `Spinner`?";
            return Err(Error::Unexplorable { reason });
        }

        let mut task = system.start(self.process)?;
        for (id, reply) in path.into_iter().rev() {
            if task.request != self.local(*id).request {
                return Err(NOT_DETERMINISTIC);
            }
            task.resume(reply.clone(), 0)?;
        }
        let next = self.identify(task, Some(transition.clone()))?;
        self.transitions.insert(transition, next);
        Ok(next)
    }

    fn identify<E>(
        &mut self,
        task: Task<'_, E>,
        origin: Option<(LocalId, Reply)>,
    ) -> Result<LocalId> {
        let mut port = task.memory.port();
        let opening = port.span == Span::Opening;
        let fresh = LocalId(self.locals.len() as u32);
        let id = *self.by_trail.entry((std::mem::take(&mut port.trail), opening)).or_insert(fresh);
        if id == fresh {
            let (request, completed) = (task.request.clone(), task.completed());
            self.locals.push(Local { request, section: port.section, opening, completed, origin });
        } else if self.local(id).request != task.request {
            return Err(NOT_DETERMINISTIC);
        }
        Ok(id)
    }
}
