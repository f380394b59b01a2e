//! From regular to atomic, for one reader.

use super::stamped::{Cell, Stamped};
use super::{Register, Spec};
use crate::Result;

/// The writer numbers its writes, and the reader never goes back to a lower number.
///
/// - **Guarantees** an atomic register for a single reader. With more it is only regular, since one
///   reader does not know what another has seen.
/// - **Needs** one regular single-writer register that can hold a stamp beside the value.
/// - **Costs** 1 step to read or write.
#[derive(Debug)]
pub struct Timestamped<R> {
    spec: Spec,
    budget: u64,
    cell: Cell<R>,
    /// The newest pair that this process has read or written.
    newest: Stamped,
}

impl<R: Register> Timestamped<R> {
    /// Builds this process's view of a register that takes `budget` writes and refuses more.
    ///
    /// `spec` must name the writer, and a stamp and a value together must fit 64 bits.
    pub fn new(spec: Spec, budget: u64, base: impl FnMut(Spec) -> Result<R>) -> Result<Self> {
        spec.single_writer()?;
        Ok(Self { spec, budget, cell: Cell::new(spec, budget, base)?, newest: Stamped::default() })
    }
}

impl<R: Register> Register for Timestamped<R> {
    async fn read(&mut self) -> Result<u64> {
        self.newest = self.newest.max(self.cell.read().await?);
        Ok(self.newest.value)
    }

    async fn write(&mut self, value: u64) -> Result<()> {
        self.spec.check_write(value)?;
        self.newest = self.newest.followed_by(value, self.budget)?;
        self.cell.write(self.newest).await
    }
}
