//! From a safe bit to a regular bit.

use super::{Register, Spec};
use crate::Result;
use crate::error::check_size;

/// A bit that is written only when its value changes.
///
/// A safe bit may read as either value during a write. If the write changes the bit, those are the
/// old value and the new, which is all that a regular register promises.
///
/// - **Guarantees** a regular bit. It is not atomic: during one write, a reader can see the new
///   value and then the old.
/// - **Needs** one safe single-writer bit.
/// - **Costs** 1 step to read and at most 1 to write.
#[derive(Debug)]
pub struct RegularBit<R> {
    spec: Spec,
    bit: R,
    /// The writer's memory of what the bit holds.
    written: u64,
}

impl<R: Register> RegularBit<R> {
    /// Builds this process's view. `spec` must name the writer, and hold the values 0 and 1.
    pub fn new(spec: Spec, mut base: impl FnMut(Spec) -> Result<R>) -> Result<Self> {
        spec.single_writer()?;
        check_size("the largest value of a bit", spec.max, 1, 1)?;
        Ok(Self { spec, bit: base(spec)?, written: 0 })
    }
}

impl<R: Register> Register for RegularBit<R> {
    async fn read(&mut self) -> Result<u64> {
        self.bit.read().await
    }

    async fn write(&mut self, value: u64) -> Result<()> {
        self.spec.check_write(value)?;
        if value != self.written {
            self.bit.write(value).await?;
            self.written = value;
        }
        Ok(())
    }
}
