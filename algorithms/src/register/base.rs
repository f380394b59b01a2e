//! The register at the bottom of every construction.

use super::{Register, Spec};
use crate::error::check_value;
use crate::{Layout, Memory, Result, Variable};

/// One register of the memory, as safe, regular or atomic as the memory is.
///
/// It refuses any access that its [`Spec`] forbids, so a construction that claims to need only
/// single-reader bits cannot quietly use more.
#[derive(Debug)]
pub struct Base<M> {
    spec: Spec,
    variable: Variable<M, u64>,
}

impl<M: Memory> Base<M> {
    /// Takes the layout's next register.
    pub fn new(spec: Spec, layout: &mut Layout<M>) -> Result<Self> {
        Ok(Self { spec, variable: layout.bounded(spec.max)? })
    }
}

impl<M: Memory> Register for Base<M> {
    async fn read(&mut self) -> Result<u64> {
        self.spec.check_read()?;
        check_value(self.variable.read().await?, self.spec.max)
    }

    async fn write(&mut self, value: u64) -> Result<()> {
        self.spec.check_write(value)?;
        self.variable.write(value).await
    }
}
