//! Seeded histories of a simulated memory.

use dsm_checker::{Action, Event, EventKind, History, Value};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// What the clients do, and how the memory misbehaves.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub operations: usize,
    pub processes: usize,
    pub keys: usize,
    /// Values are drawn from `0..n`, or are all different.
    pub values: Option<u64>,
    /// The share of updates that are compare-and-swaps.
    pub cas: f64,
    /// The chance that a caller gives up. Its operation may then happen later, or never.
    pub info: f64,
    /// The chance that an operation sees one of the key's last few values, not the current one.
    pub stale: f64,
    /// How many updates a reader's copy may lag. Lag costs linearizability, but the history stays
    /// sequentially consistent.
    pub lag: usize,
}

impl Shape {
    /// A linearizable memory with unique values and no faults.
    pub fn new(operations: usize, processes: usize, keys: usize) -> Self {
        Self { operations, processes, keys, values: None, cas: 0.0, info: 0.0, stale: 0.0, lag: 0 }
    }

    pub fn history(self, seed: u64) -> History {
        let mut simulation = Simulation {
            shape: self,
            random: StdRng::seed_from_u64(seed),
            versions: vec![vec![(0, 0)]; self.keys],
            updates: 0,
            seen: vec![0; self.processes],
            invoked: 0,
            abandoned: Vec::new(),
            events: Vec::new(),
        };
        let mut calls = vec![None; self.processes];
        let mut open = 0;
        while simulation.invoked < self.operations || open > 0 {
            let process = simulation.random.random_range(0..self.processes);
            open -= usize::from(calls[process].is_some());
            calls[process] = simulation.step(process, calls[process]);
            open += usize::from(calls[process].is_some());
        }
        History::from_events(simulation.events).unwrap()
    }

    /// A history in which each read returns any value that its key is ever given, or the initial
    /// one. Small ones fall on every side of every model.
    pub fn arbitrary_history(self, seed: u64) -> History {
        let mut random = StdRng::seed_from_u64(seed);
        let mut events: Vec<_> = self.history(seed).events().collect();
        let updates: Vec<_> = (events.iter().filter(|event| event.kind == EventKind::Invoke))
            .filter_map(|event| Some((event.key.clone(), event.action.written()?)))
            .collect();
        for event in events.iter_mut().filter(|event| matches!(event.action, Action::Read(Some(_))))
        {
            let written = updates.iter().filter(|(key, _)| *key == event.key);
            let values: Vec<_> = written.map(|&(_, value)| value).chain([Value::INITIAL]).collect();
            event.action = Action::Read(values.choose(&mut random).copied());
        }
        History::from_events(events).unwrap()
    }
}

/// The same operations with each process running to its end in turn, so that real time is no hint.
pub fn one_process_at_a_time(history: &History) -> History {
    let mut events: Vec<_> = history.events().collect();
    events.sort_by_key(|event| event.process.clone());
    History::from_events(events).unwrap()
}

#[derive(Clone, Copy)]
struct Call {
    process: usize,
    key: usize,
    action: Action,
    /// Set once the memory has handled the call.
    answer: Option<EventKind>,
    /// What the call stores, if it is an update.
    value: u64,
}

struct Simulation {
    shape: Shape,
    random: StdRng,
    /// Each key's values, with the count of updates at which they were stored.
    versions: Vec<Vec<(usize, u64)>>,
    updates: usize,
    /// How many updates each process's copy has applied.
    seen: Vec<usize>,
    invoked: usize,
    abandoned: Vec<Call>,
    events: Vec<Event>,
}

impl Simulation {
    /// Moves a process's call on by one stage: invoked, handled, returned.
    fn step(&mut self, process: usize, call: Option<Call>) -> Option<Call> {
        if self.random.random_bool(0.05)
            && let Some(late) = self.abandoned.pop()
        {
            self.handle(late);
        }
        let Some(call) = call else {
            return (self.invoked < self.shape.operations).then(|| self.invoke(process));
        };
        if self.random.random_bool(self.shape.info / 2.0) {
            if call.answer.is_none() && self.random.random_bool(0.5) {
                self.abandoned.push(call);
            }
            self.record(call, EventKind::Info);
        } else if let Some(kind) = call.answer {
            self.record(call, kind);
        } else {
            return Some(self.handle(call));
        }
        None
    }

    fn invoke(&mut self, process: usize) -> Call {
        self.invoked += 1;
        let key = self.random.random_range(0..self.shape.keys);
        let value = match self.shape.values {
            Some(count) => self.random.random_range(0..count),
            None => self.invoked as u64,
        };
        let action = if self.random.random_bool(0.5) {
            Action::read()
        } else if self.random.random_bool(self.shape.cas) {
            Action::cas(self.observe(key, self.updates), value)
        } else {
            Action::write(value)
        };
        let call = Call { process, key, action, answer: None, value };
        self.record(call, EventKind::Invoke);
        call
    }

    fn handle(&mut self, mut call: Call) -> Call {
        call.answer = Some(EventKind::Ok);
        match call.action {
            Action::Read(_) => {
                let lag = self.random.random_range(0..=self.shape.lag);
                let seen = self.seen[call.process].max(self.updates.saturating_sub(lag));
                self.seen[call.process] = seen;
                call.action = Action::Read(Some(self.observe(call.key, seen).into()));
            }
            Action::Cas { from, .. } if from != self.observe(call.key, self.updates).into() => {
                call.answer = Some(EventKind::Fail);
            }
            _ => {
                self.updates += 1;
                self.versions[call.key].push((self.updates, call.value));
                self.seen[call.process] = self.updates;
            }
        }
        call
    }

    /// The value of `key` after the first `updates` updates, unless the memory errs.
    fn observe(&mut self, key: usize, updates: usize) -> u64 {
        let versions = &self.versions[key];
        let mut version = versions.partition_point(|&(stored, _)| stored <= updates) - 1;
        if self.random.random_bool(self.shape.stale) {
            version = version.saturating_sub(self.random.random_range(1..=3));
        }
        versions[version].1
    }

    fn record(&mut self, call: Call, kind: EventKind) {
        let Call { process, key, action, .. } = call;
        self.events.push(Event { process: process.into(), kind, key: key.into(), action });
    }
}
