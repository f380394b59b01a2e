//! How processes agree on which register is which without talking to each other.

use std::sync::Arc;

use crate::variable::Records;
use crate::{Array, Error, Linked, Location, Memory, Process, ReadModifyWrite, Result};
use crate::{Spinner, Value, Variable};

/// Hands out the registers of one process's memory, from register 0 up.
///
/// What it hands out depends on the calls made and on n, never on the process's id, and it does not
/// access the memory. So all processes must build the same objects in the same order, including
/// those that they do not use.
#[derive(Debug)]
pub struct Layout<M> {
    memory: Arc<M>,
    process: Process,
    /// The first register not yet handed out.
    next: u64,
}

impl<M: Memory> Layout<M> {
    /// Starts a layout for `process`, whose own handle is `memory`.
    pub fn new(memory: M, process: Process) -> Self {
        Self { memory: Arc::new(memory), process, next: 0 }
    }

    /// The process that this layout belongs to.
    pub fn process(&self) -> Process {
        self.process
    }

    /// The memory handle, which everything built from this layout shares.
    pub fn memory(&self) -> &M {
        &self.memory
    }

    /// A way to spin on this memory. It takes up no register.
    pub fn spinner(&self) -> Spinner<M> {
        Spinner::new(Arc::clone(&self.memory))
    }

    /// How many registers have been handed out.
    pub fn used(&self) -> u64 {
        self.next
    }

    /// The next register, as a variable.
    pub fn variable<T: Value>(&mut self) -> Result<Variable<M, T>> {
        self.bounded(T::max_word(self.process))
    }

    /// The next n registers, as one variable for each process.
    pub fn array<T: Value>(&mut self) -> Result<Array<M, T>> {
        let variables = self.process.all().map(|_| self.variable()).collect::<Result<_>>()?;
        Ok(Array::new(self.process, variables))
    }

    /// The next register, for load-link and store-conditional.
    pub fn linked(&mut self) -> Result<Linked<M>>
    where
        M: ReadModifyWrite,
    {
        let at = Location { index: self.reserve(1)?, max: u64::MAX, linked: true };
        Ok(Linked::new(Arc::clone(&self.memory), at))
    }

    /// The next register, as a variable that holds no word above `max`.
    pub(crate) fn bounded<T: Value>(&mut self, max: u64) -> Result<Variable<M, T>> {
        let at = Location { index: self.reserve(1)?, max, linked: false };
        Ok(Variable::new(Arc::clone(&self.memory), at))
    }

    /// The next n registers, each of `words` words.
    pub(crate) fn records(&mut self, words: usize) -> Result<Records<M>> {
        let width = self.memory.width();
        if words > width {
            return Err(Error::RegistersTooNarrow { needed: words, width });
        }
        let first = self.reserve(self.process.count() as u64)?;
        Ok(Records::new(Arc::clone(&self.memory), first, words))
    }

    /// Room for `count` objects of `size` registers each, to be built only when they are visited.
    pub(crate) fn blocks(&mut self, count: u64, size: u64) -> Result<Blocks<M>> {
        let first = self.reserve(count.saturating_mul(size))?;
        Ok(Blocks { memory: Arc::clone(&self.memory), process: self.process, first, size })
    }

    fn reserve(&mut self, count: u64) -> Result<u64> {
        let capacity = self.memory.capacity();
        match self.next.checked_add(count) {
            Some(end) if end <= capacity => Ok(std::mem::replace(&mut self.next, end)),
            end => Err(Error::MemoryTooSmall { needed: end.unwrap_or(u64::MAX), capacity }),
        }
    }
}

/// A run of equal blocks of registers.
#[derive(Debug)]
pub(crate) struct Blocks<M> {
    memory: Arc<M>,
    process: Process,
    first: u64,
    size: u64,
}

impl<M> Blocks<M> {
    /// A layout that starts at the given block.
    pub(crate) fn layout(&self, block: u64) -> Layout<M> {
        let next = self.first + block * self.size;
        Layout { memory: Arc::clone(&self.memory), process: self.process, next }
    }
}
