//! The states that a register may be in at one point of its history.
//!
//! A state is the register's value and two burdens: the operations that have yet to take effect,
//! and those that no longer can. Of two states with one value, the one with less of both burdens
//! can do all that the other can, so the other is not worth keeping.

use crate::trace::{NEVER, Step, StepIndex, ValueIndex};

#[derive(Clone, Debug)]
pub(super) struct State {
    pub value: ValueIndex,
    /// The open steps that must still take effect.
    pub owed: StepSet,
    /// The updates that have taken effect, and so cannot again.
    pub spent: StepSet,
}

impl State {
    /// The state after `update` takes effect and stores `value`.
    ///
    /// Every open read of that value takes effect with it, since waiting gains nothing. A plain
    /// write also excuses every other open write, which can be said to have come just before it,
    /// unseen. Those are not spent, so they may still take effect later instead.
    pub fn after(&self, update: StepIndex, value: ValueIndex, steps: &[Step]) -> Self {
        let overwrites = steps[update].reads.is_none();
        let mut next = Self { value, ..self.clone() };
        next.spent.insert(update);
        next.owed.0.retain(|&index| match (steps[index].reads, steps[index].writes) {
            (None, _) => !overwrites,
            (Some(read), None) => read != value,
            (Some(_), Some(_)) => index != update,
        });
        next
    }

    fn subsumes(&self, other: &Self) -> bool {
        self.value == other.value
            && self.owed.is_subset(&other.owed)
            && self.spent.is_subset(&other.spent)
    }

    /// The worth of the updates of unknown outcome that it has spent, which would have been
    /// available for ever. A write can follow any value, so it is worth several compare-and-swaps.
    fn waste(&self, steps: &[Step]) -> usize {
        let lasting =
            self.spent.iter().map(|index| &steps[index]).filter(|step| step.returned == NEVER);
        lasting.map(|step| if step.reads.is_none() { 3 } else { 1 }).sum()
    }

    /// A guess at how badly placed the state is.
    fn burden(&self, steps: &[Step]) -> (usize, usize) {
        (self.waste(steps), self.owed.0.len() + self.spent.0.len())
    }
}

/// What to do with the states that do not fit in a frontier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Overflow {
    /// Forget them. Every state that is left is reachable, but some linearization may be lost.
    Discard,
    /// Replace those of each value by one that subsumes them. No linearization is lost, but a
    /// state may be unreachable.
    Merge,
}

/// A set of states, none of which subsumes another.
#[derive(Clone, Debug, Default)]
pub(super) struct Frontier {
    pub states: Vec<State>,
}

impl Frontier {
    pub fn subsumes(&self, state: &State) -> bool {
        self.states.iter().any(|known| known.subsumes(state))
    }

    pub fn insert(&mut self, state: State) {
        if !self.subsumes(&state) {
            self.states.retain(|known| !state.subsumes(known));
            self.states.push(state);
        }
    }

    /// Whether `state` is too wasteful to be worth spending more on, given what is here already.
    /// A wider search is more tolerant.
    pub fn is_well_ahead_of(&self, state: &State, width: usize, steps: &[Step]) -> bool {
        let (waste, tolerance) = (state.waste(steps), width / 8);
        self.states.iter().any(|known| known.waste(steps) + tolerance <= waste)
    }

    /// Keeps the `width` most promising states as they are. Returns whether there were more.
    pub fn narrow(&mut self, width: usize, overflow: Overflow, steps: &[Step]) -> bool {
        if self.states.len() <= width {
            return false;
        }
        self.states.sort_by_cached_key(|state| state.burden(steps));
        let mut rest = self.states.split_off(width);
        if overflow == Overflow::Merge {
            rest.sort_by_key(|state| state.value);
            rest.dedup_by(|state, merged| {
                let same_value = state.value == merged.value;
                if same_value {
                    merged.owed.intersect(&state.owed);
                    merged.spent.intersect(&state.spent);
                }
                same_value
            });
            rest.into_iter().for_each(|merged| self.insert(merged));
        }
        true
    }
}

/// A small set of steps, kept sorted.
#[derive(Clone, Debug, Default)]
pub(super) struct StepSet(Vec<StepIndex>);

impl StepSet {
    pub fn iter(&self) -> impl Iterator<Item = StepIndex> {
        self.0.iter().copied()
    }

    pub fn contains(&self, step: StepIndex) -> bool {
        self.0.binary_search(&step).is_ok()
    }

    pub fn insert(&mut self, step: StepIndex) {
        if let Err(place) = self.0.binary_search(&step) {
            self.0.insert(place, step);
        }
    }

    pub fn remove(&mut self, step: StepIndex) {
        if let Ok(place) = self.0.binary_search(&step) {
            self.0.remove(place);
        }
    }

    fn intersect(&mut self, other: &Self) {
        self.0.retain(|&step| other.contains(step));
    }

    fn is_subset(&self, other: &Self) -> bool {
        let mut others = other.iter();
        self.0.len() <= other.0.len()
            && self.iter().all(|step| others.find(|&other| other >= step) == Some(step))
    }
}
