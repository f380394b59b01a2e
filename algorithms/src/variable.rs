//! Typed views of registers, so that an algorithm reads like its pseudocode.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use crate::brief::brief_debug;
use crate::error::check_value;
use crate::{Error, Location, Memory, Process, ProcessId, ReadModifyWrite, Result, Spinner};

/// What a [`Variable`] can hold: `bool`, `u64`, `Option<u64>` or `Option<ProcessId>`.
///
/// Fresh memory reads as `false`, `0` or `None`. `None` takes up one of the word's values, so
/// `Some(u64::MAX)` is out of range.
pub trait Value: Encoding {}

impl<T: Encoding> Value for T {}

/// Not exported, which seals [`Value`]. It is no part of the public interface.
#[doc(hidden)]
pub trait Encoding: Copy + PartialEq + Send + Sync {
    fn max_word(_: Process) -> u64 {
        u64::MAX
    }
    fn encode(self, max_word: u64) -> Result<u64>;
    fn decode(word: u64) -> Self;
}

impl Encoding for bool {
    fn max_word(_: Process) -> u64 {
        1
    }
    fn encode(self, _: u64) -> Result<u64> {
        Ok(self.into())
    }
    fn decode(word: u64) -> Self {
        word != 0
    }
}

impl Encoding for u64 {
    fn encode(self, max_word: u64) -> Result<u64> {
        check_value(self, max_word)
    }
    fn decode(word: u64) -> Self {
        word
    }
}

impl Encoding for Option<u64> {
    fn encode(self, max_word: u64) -> Result<u64> {
        self.map_or(Ok(0), |value| Ok(check_value(value, max_word - 1)? + 1))
    }
    fn decode(word: u64) -> Self {
        word.checked_sub(1)
    }
}

impl Encoding for Option<ProcessId> {
    fn max_word(process: Process) -> u64 {
        process.count() as u64
    }
    fn encode(self, max_word: u64) -> Result<u64> {
        self.map(|id| id.index() as u64).encode(max_word)
    }
    fn decode(word: u64) -> Self {
        word.checked_sub(1).map(|index| ProcessId::new(index.try_into().unwrap_or(usize::MAX)))
    }
}

/// One shared register that holds a `T`. Each access is one step.
pub struct Variable<M, T> {
    memory: Arc<M>,
    at: Location,
    holds: PhantomData<T>,
}

brief_debug! { Variable<M, T> { at } }

impl<M: Memory, T: Value> Variable<M, T> {
    pub(crate) fn new(memory: Arc<M>, at: Location) -> Self {
        Self { memory, at, holds: PhantomData }
    }

    /// Reads it.
    pub async fn read(&self) -> Result<T> {
        let mut word = [0];
        self.memory.read(self.at, &mut word).await?;
        Ok(T::decode(word[0]))
    }

    /// Writes it.
    pub async fn write(&self, value: T) -> Result<()> {
        self.memory.write(self.at, &[value.encode(self.at.max)?]).await
    }

    /// Reads it again and again until it holds `value`.
    pub async fn wait_for(&self, value: T) -> Result<()> {
        let spinner = Spinner::new(Arc::clone(&self.memory));
        spinner.until(|| async { Ok(self.read().await? == value) }).await
    }
}

impl<M: ReadModifyWrite, T: Value> Variable<M, T> {
    /// Writes `value`, and returns the value before.
    pub async fn swap(&self, value: T) -> Result<T> {
        self.memory.swap(self.at, value.encode(self.at.max)?).await.map(T::decode)
    }

    /// Writes `new` if it holds `expected`. Returns the value before in either case.
    pub async fn compare_and_swap(&self, expected: T, new: T) -> Result<T> {
        let (expected, new) = (expected.encode(self.at.max)?, new.encode(self.at.max)?);
        self.memory.compare_and_swap(self.at, expected, new).await.map(T::decode)
    }
}

impl<M: ReadModifyWrite> Variable<M, bool> {
    /// Sets it, and returns whether it was already set.
    pub async fn test_and_set(&self) -> Result<bool> {
        self.memory.test_and_set(self.at).await
    }
}

impl<M: ReadModifyWrite> Variable<M, u64> {
    /// Adds `amount`, wrapping on overflow, and returns the value before.
    pub async fn fetch_add(&self, amount: u64) -> Result<u64> {
        self.memory.fetch_add(self.at, amount).await
    }
}

/// One [`Variable`] for each process. Any process may access any of them.
pub struct Array<M, T> {
    process: Process,
    variables: Vec<Variable<M, T>>,
}

brief_debug! { Array<M, T> { process } }

impl<M: Memory, T: Value> Array<M, T> {
    pub(crate) fn new(process: Process, variables: Vec<Variable<M, T>>) -> Self {
        Self { process, variables }
    }

    /// The variable of the process that built this view.
    pub fn mine(&self) -> &Variable<M, T> {
        &self.variables[self.process.id().index()]
    }

    /// The variable of process `id`, or an error if there is no such process.
    pub fn of(&self, id: ProcessId) -> Result<&Variable<M, T>> {
        Ok(&self.variables[self.process.check(id)?.index()])
    }
}

/// A register for load-link and store-conditional. Each access is one step.
///
/// Unlike compare-and-swap, the pair notices a value that was changed and then changed back.
#[derive(Debug)]
pub struct Linked<M>(Variable<M, u64>);

/// What [`Linked::load_link`] hands to [`Linked::store_conditional`].
pub struct Link<M: ReadModifyWrite> {
    register: u64,
    inner: M::Link,
}

impl<M: ReadModifyWrite> fmt::Debug for Link<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("register", &self.register).finish_non_exhaustive()
    }
}

impl<M: ReadModifyWrite> Linked<M> {
    pub(crate) fn new(memory: Arc<M>, at: Location) -> Self {
        Self(Variable::new(memory, at))
    }

    /// Reads it, and starts watching it for writes.
    pub async fn load_link(&self) -> Result<(u64, Link<M>)> {
        let (value, inner) = self.0.memory.load_link(self.0.at).await?;
        Ok((value, Link { register: self.0.at.index, inner }))
    }

    /// Tries to write `value`, and returns whether it did. Any write since `link` makes it fail.
    ///
    /// A link from another register is an error.
    pub async fn store_conditional(&self, link: Link<M>, value: u64) -> Result<bool> {
        if link.register != self.0.at.index {
            return Err(Error::ForeignLink);
        }
        self.0.memory.store_conditional(self.0.at, link.inner, value).await
    }

    /// Writes it whatever has happened, which breaks every link.
    pub async fn write(&self, value: u64) -> Result<()> {
        self.0.write(value).await
    }
}

/// One register of several words for each process.
#[derive(Debug)]
pub(crate) struct Records<M> {
    memory: Arc<M>,
    first: u64,
    words: usize,
}

impl<M: Memory> Records<M> {
    pub(crate) fn new(memory: Arc<M>, first: u64, words: usize) -> Self {
        Self { memory, first, words }
    }

    pub(crate) async fn read(&self, id: ProcessId) -> Result<Vec<u64>> {
        let mut words = vec![0; self.words];
        self.memory.read(self.location(id), &mut words).await?;
        Ok(words)
    }

    pub(crate) async fn write(&self, id: ProcessId, words: &[u64]) -> Result<()> {
        self.memory.write(self.location(id), words).await
    }

    fn location(&self, id: ProcessId) -> Location {
        Location { index: self.first + id.index() as u64, max: u64::MAX, linked: false }
    }
}
