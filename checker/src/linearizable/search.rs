//! Linearizability of one key when values repeat.
//!
//! An exact [sweep](super::sweep) can need exponentially many states, so two narrow ones close in
//! on the answer from either side.
//!
//! - The cautious sweep discards the states that do not fit. If it reaches the end, it has found a
//!   linearization.
//! - The generous sweep merges them into states that are at least as good. If it dies, there is no
//!   linearization.
//!
//! Where the cautious one dies and the generous one does not, both back up and try again, twice as
//! wide and from four times as far each time. Past the hard spot they narrow again, so a long
//! history pays for width only where it needs it. In the limit they start from the beginning with
//! room for every state, and then they agree.

use super::frontier::Overflow;
use super::sweep::{Sweep, Timeline};
use crate::budget::{Budget, Exhausted};
use crate::history::Line;
use crate::trace::Trace;

const NARROWEST: usize = 4;

/// Most hard spots give way to a little width, and the generous sweep has to catch up from far
/// behind. So it waits until the cautious one has failed at this width.
const SUSPICIOUS: usize = 32;

/// Bounds the memory of a search.
const WIDEST: usize = 1 << 13;

/// Events between checkpoints, and the unit in which retries back up.
const STRIDE: usize = 32;

const MOST_CHECKPOINTS: usize = 32;

/// Returns a line by which the trace has stopped being linearizable, if there is one.
pub(super) fn dead_end(trace: &Trace, budget: &Budget) -> Result<Option<Line>, Exhausted> {
    let Some(&initial) = trace.initial.first() else { return Ok(None) };
    let timeline = Timeline::new(trace);
    let mut cautious = Rewindable::new(Sweep::new(&timeline, initial, Overflow::Discard));
    let mut generous = Rewindable::new(Sweep::new(&timeline, initial, Overflow::Merge));
    let last_line = |sweep: &Sweep| Some(timeline.events[sweep.position - 1].0);

    while !cautious.survives_to(timeline.events.len(), NARROWEST, budget)? {
        let hard_spot = cautious.sweep.position;
        let (mut width, mut distance) = (NARROWEST, STRIDE);
        while cautious.sweep.is_dead() {
            if cautious.sweep.exact {
                return Ok(last_line(&cautious.sweep));
            }
            let generous_width = NARROWEST * width / SUSPICIOUS;
            if width >= SUSPICIOUS && !generous.survives_to(hard_spot, generous_width, budget)? {
                return Ok(last_line(&generous.sweep));
            }
            if width == WIDEST && distance > hard_spot {
                return Err(Exhausted);
            }
            (width, distance) = (WIDEST.min(2 * width), distance.saturating_mul(4));
            cautious.rewind(hard_spot.saturating_sub(distance));
            generous.rewind(hard_spot.saturating_sub(distance));
            cautious.survives_to(hard_spot, width, budget)?;
        }
    }
    Ok(None)
}

/// A sweep that can return to earlier positions.
struct Rewindable<'a> {
    sweep: Sweep<'a>,
    /// Live copies of the sweep, sparser further back. The first is at position 0.
    checkpoints: Vec<Sweep<'a>>,
}

impl<'a> Rewindable<'a> {
    fn new(sweep: Sweep<'a>) -> Self {
        Self { checkpoints: vec![sweep.clone()], sweep }
    }

    fn survives_to(
        &mut self,
        end: usize,
        width: usize,
        budget: &Budget,
    ) -> Result<bool, Exhausted> {
        while self.sweep.position < end {
            self.sweep.advance(width, budget)?;
            if self.sweep.is_dead() {
                return Ok(false);
            }
            if self.sweep.position.is_multiple_of(STRIDE) {
                self.checkpoint();
            }
        }
        Ok(true)
    }

    fn checkpoint(&mut self) {
        self.checkpoints.push(self.sweep.clone());
        if self.checkpoints.len() > MOST_CHECKPOINTS {
            // Drop the one that leaves the smallest gap for its age.
            let age = |index: usize| self.sweep.position - self.checkpoints[index].position;
            let cost = |&index: &usize| age(index - 1) * STRIDE / (age(index + 1) + 1);
            if let Some(index) = (1..MOST_CHECKPOINTS).min_by_key(cost) {
                self.checkpoints.remove(index);
            }
        }
    }

    /// Goes back to `position` or earlier.
    fn rewind(&mut self, position: usize) {
        self.checkpoints.retain(|checkpoint| checkpoint.position <= position);
        if let Some(checkpoint) = self.checkpoints.last() {
            self.sweep = checkpoint.clone();
        }
    }
}
