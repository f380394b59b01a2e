//! A history in the form that the algorithms work on.
//!
//! Operations that say nothing are gone: those that failed, and reads with no result. Each of the
//! others is a [`Step`] that reads a value, writes one, or (a compare-and-swap) does both.
//! Processes, keys and values are numbered from zero so that tables can be vectors, and equal
//! values of different keys get different numbers.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use crate::history::{History, Line, OperationId, Outcome, Value};

pub(crate) type StepIndex = usize;
pub(crate) type ProcessIndex = usize;
pub(crate) type KeyIndex = usize;
pub(crate) type ValueIndex = usize;

/// Earlier than every event.
pub(crate) const START: Line = Line(0);

/// Later than every event: when an operation of unknown outcome returns.
pub(crate) const NEVER: Line = Line(usize::MAX);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Step {
    pub id: OperationId,
    pub process: ProcessIndex,
    pub key: KeyIndex,
    pub reads: Option<ValueIndex>,
    pub writes: Option<ValueIndex>,
    pub invoked: Line,
    pub returned: Line,
    /// Whether it must take effect. If not, a checker may leave it out.
    pub required: bool,
}

pub(crate) struct Trace {
    /// In the order of their invocations.
    pub steps: Vec<Step>,
    /// The first value of each key.
    pub initial: Vec<ValueIndex>,
    pub value_count: usize,
}

impl Trace {
    /// The trace of some of a history's operations, given in rising order.
    pub fn new(history: &History, ids: impl IntoIterator<Item = OperationId>) -> Self {
        let (mut processes, mut keys, mut values) =
            (HashMap::new(), HashMap::new(), HashMap::new());
        let (mut steps, mut initial) = (Vec::new(), Vec::new());
        for id in ids {
            let operation = history.operation(id);
            let observed = operation.action.observed();
            // Swapping a value for itself is only a read.
            let written = operation.action.written().filter(|&value| Some(value) != observed);
            let returned = match operation.outcome {
                Outcome::Ok(line) => line,
                Outcome::Info(_) | Outcome::Open if written.is_some() => NEVER,
                _ => continue,
            };
            let key = number(&mut keys, operation.key);
            if key == initial.len() {
                initial.push(number(&mut values, (key, Value::INITIAL)));
            }
            steps.push(Step {
                id,
                process: number(&mut processes, operation.process),
                key,
                reads: observed.map(|value| number(&mut values, (key, value))),
                writes: written.map(|value| number(&mut values, (key, value))),
                invoked: operation.invoked,
                returned,
                required: returned != NEVER,
            });
        }
        Self { steps, initial, value_count: values.len() }.without_unseen()
    }

    /// One trace for each key.
    pub fn per_key(history: &History) -> impl Iterator<Item = Self> {
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for id in history.ids() {
            by_key.entry(history.operation(id).key).or_default().push(id);
        }
        by_key.into_values().map(|ids| Self::new(history, ids))
    }

    /// Other steps over the same keys and values.
    pub fn with_steps(&self, steps: Vec<Step>) -> Self {
        Self { steps, initial: self.initial.clone(), ..*self }.without_unseen()
    }

    /// The steps that write each value.
    pub fn writers(&self) -> Vec<Vec<StepIndex>> {
        self.by_value(|step| step.writes)
    }

    /// The steps that read each value.
    pub fn readers(&self) -> Vec<Vec<StepIndex>> {
        self.by_value(|step| step.reads)
    }

    /// For each step, the one before it in program order among those with the same `thread`.
    ///
    /// A step of unknown outcome follows what its process did earlier. It precedes nothing, since
    /// it may take effect after the process has moved on.
    pub fn program_order<T: Hash + Eq>(
        &self,
        thread: impl Fn(&Step) -> T,
    ) -> Vec<Option<StepIndex>> {
        let mut last = HashMap::new();
        let previous = |(index, step): (_, &Step)| match step.required {
            true => last.insert(thread(step), index),
            false => last.get(&thread(step)).copied(),
        };
        self.steps.iter().enumerate().map(previous).collect()
    }

    pub fn ids(&self, steps: impl IntoIterator<Item = StepIndex>) -> Vec<OperationId> {
        steps.into_iter().map(|index| self.steps[index].id).collect()
    }

    fn by_value(&self, value_of: impl Fn(&Step) -> Option<ValueIndex>) -> Vec<Vec<StepIndex>> {
        let mut table = vec![Vec::new(); self.value_count];
        for (index, step) in self.steps.iter().enumerate() {
            if let Some(value) = value_of(step) {
                table[value].push(index);
            }
        }
        table
    }

    /// Drops the optional steps whose value no required step can have seen, even through other
    /// optional steps. They could only overwrite something, so it is best that they never happened.
    fn without_unseen(mut self) -> Self {
        let optional_writers = self.by_value(|step| step.writes.filter(|_| !step.required));
        let mut seen = vec![false; self.value_count];
        let required = self.steps.iter().filter(|step| step.required);
        let mut queue: Vec<_> = required.filter_map(|step| step.reads).collect();
        while let Some(value) = queue.pop() {
            if !std::mem::replace(&mut seen[value], true) {
                queue.extend(optional_writers[value].iter().filter_map(|&w| self.steps[w].reads));
            }
        }
        self.steps.retain(|step| step.required || step.writes.is_some_and(|value| seen[value]));
        self
    }
}

/// Numbers distinct items in the order in which they are first met.
pub(crate) fn number<T: Hash + Eq>(numbers: &mut HashMap<T, usize>, item: T) -> usize {
    let next = numbers.len();
    *numbers.entry(item).or_insert(next)
}
