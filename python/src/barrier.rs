//! A party's place at a barrier.

use std::sync::Arc;

use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::arguments::Seconds;
use crate::call::Call;
use crate::error::{Failure, Result};

/// `None` once the party has left.
#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Barrier(Mutex<Option<Arc<dsm_client::Barrier>>>);

impl Barrier {
    pub(crate) fn new(barrier: dsm_client::Barrier) -> Self {
        Self(Mutex::new(Some(Arc::new(barrier))))
    }

    pub(crate) fn lend(&self) -> Result<Arc<dsm_client::Barrier>> {
        self.0
            .lock()
            .clone()
            .ok_or_else(|| Failure::invalid("this party has left the barrier; join it again"))
    }
}

#[pymethods]
impl Barrier {
    fn wait(&self, timeout: Option<Seconds>) -> Result<Call> {
        let barrier = self.lend()?;
        Ok(Call::done(
            async move { Ok(barrier.wait_timeout(Seconds::or_for_ever(timeout)).await?) },
        ))
    }

    fn leave(&self) {
        *self.0.lock() = None;
    }
}
