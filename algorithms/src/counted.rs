//! Measuring what an algorithm costs.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::{Location, Memory, ReadModifyWrite, Result, Spin};

/// A number of register accesses, by kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Steps {
    /// Plain reads.
    pub reads: u64,
    /// Plain writes.
    pub writes: u64,
    /// Calls of the [`ReadModifyWrite`] primitives.
    pub read_modify_writes: u64,
}

impl Steps {
    /// All kinds together.
    pub fn total(self) -> u64 {
        self.reads + self.writes + self.read_modify_writes
    }
}

/// Wraps one process's memory handle and counts the steps taken through it.
///
/// ```
/// use dsm_algorithms::mutex::{FastMutex, Lock};
/// use dsm_algorithms::{Counted, Layout, LocalMemory, Process};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> dsm_algorithms::Result<()> {
/// let mut layout = Layout::new(Counted::new(LocalMemory::new(128)?), Process::new(0, 100)?);
/// let lock = FastMutex::new(&mut layout)?;
/// lock.acquire().await?;
/// assert_eq!(layout.memory().take_steps().total(), 5);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Counted<M> {
    inner: M,
    reads: AtomicU64,
    writes: AtomicU64,
    read_modify_writes: AtomicU64,
}

impl<M> Counted<M> {
    /// Starts counting from zero.
    pub fn new(inner: M) -> Self {
        Self { inner, reads: 0.into(), writes: 0.into(), read_modify_writes: 0.into() }
    }

    /// The steps taken since the last call.
    pub fn take_steps(&self) -> Steps {
        Steps {
            reads: self.reads.swap(0, Relaxed),
            writes: self.writes.swap(0, Relaxed),
            read_modify_writes: self.read_modify_writes.swap(0, Relaxed),
        }
    }

    fn counting(&self, counter: &AtomicU64) -> &M {
        counter.fetch_add(1, Relaxed);
        &self.inner
    }
}

impl<M: Memory> Memory for Counted<M> {
    fn capacity(&self) -> u64 {
        self.inner.capacity()
    }

    fn width(&self) -> usize {
        self.inner.width()
    }

    async fn read(&self, at: Location, words: &mut [u64]) -> Result<()> {
        self.counting(&self.reads).read(at, words).await
    }

    async fn write(&self, at: Location, words: &[u64]) -> Result<()> {
        self.counting(&self.writes).write(at, words).await
    }

    async fn spin(&self, point: Spin) -> Result<()> {
        self.inner.spin(point).await
    }
}

impl<M: ReadModifyWrite> ReadModifyWrite for Counted<M> {
    type Link = M::Link;

    async fn test_and_set(&self, at: Location) -> Result<bool> {
        self.counting(&self.read_modify_writes).test_and_set(at).await
    }

    async fn fetch_add(&self, at: Location, amount: u64) -> Result<u64> {
        self.counting(&self.read_modify_writes).fetch_add(at, amount).await
    }

    async fn swap(&self, at: Location, value: u64) -> Result<u64> {
        self.counting(&self.read_modify_writes).swap(at, value).await
    }

    async fn compare_and_swap(&self, at: Location, expected: u64, new: u64) -> Result<u64> {
        self.counting(&self.read_modify_writes).compare_and_swap(at, expected, new).await
    }

    async fn load_link(&self, at: Location) -> Result<(u64, M::Link)> {
        self.counting(&self.read_modify_writes).load_link(at).await
    }

    async fn store_conditional(&self, at: Location, link: M::Link, value: u64) -> Result<bool> {
        self.counting(&self.read_modify_writes).store_conditional(at, link, value).await
    }
}
