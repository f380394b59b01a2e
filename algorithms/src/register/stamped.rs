//! A stamp and a value, kept together in one register.

use super::{Register, Spec};
use crate::Result;
use crate::error::{check_size, next_stamp};

/// Ordered by stamp first. The default is what fresh memory holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamped {
    pub(super) stamp: u64,
    pub(super) value: u64,
}

impl Stamped {
    /// `value` under the next stamp, if the budget allows one.
    pub(super) fn followed_by(self, value: u64, budget: u64) -> Result<Self> {
        Ok(Self { stamp: next_stamp(self.stamp, budget)?, value })
    }
}

/// A register that holds a [`Stamped`] as the number stamp × values + value.
#[derive(Debug)]
pub(super) struct Cell<R> {
    register: R,
    values: u64,
}

impl<R: Register> Cell<R> {
    /// A cell for the values of `spec` and the stamps 0 to `budget`.
    pub(super) fn new(
        spec: Spec,
        budget: u64,
        base: impl FnOnce(Spec) -> Result<R>,
    ) -> Result<Self> {
        check_size("the largest value beside a stamp", spec.max, 0, u64::MAX / 2)?;
        let values = spec.max + 1;
        check_size("the write budget for these values", budget, 1, (u64::MAX - spec.max) / values)?;
        Ok(Self { register: base(spec.holding(budget * values + spec.max))?, values })
    }

    pub(super) async fn read(&mut self) -> Result<Stamped> {
        let packed = self.register.read().await?;
        Ok(Stamped { stamp: packed / self.values, value: packed % self.values })
    }

    pub(super) async fn write(&mut self, stamped: Stamped) -> Result<()> {
        self.register.write(stamped.stamp * self.values + stamped.value).await
    }
}
