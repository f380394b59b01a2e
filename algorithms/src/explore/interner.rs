//! Small numbers for large values, so that states are cheap to copy and compare.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::rc::Rc;

/// Numbers distinct values from 0, in the order in which they are first seen.
pub(super) struct Interner<T> {
    numbers: HashMap<Rc<T>, u32>,
    values: Vec<Rc<T>>,
}

impl<T: Eq + Hash> Interner<T> {
    pub(super) fn new() -> Self {
        Self { numbers: HashMap::new(), values: Vec::new() }
    }

    pub(super) fn intern(&mut self, value: T) -> u32 {
        match self.numbers.entry(Rc::new(value)) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(unknown) => {
                self.values.push(Rc::clone(unknown.key()));
                *unknown.insert(self.values.len() as u32 - 1)
            }
        }
    }

    pub(super) fn get(&self, number: u32) -> &Rc<T> {
        &self.values[number as usize]
    }

    pub(super) fn len(&self) -> usize {
        self.values.len()
    }
}
