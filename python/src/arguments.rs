//! Arguments that several classes take.

use std::time::Duration;

use pyo3::prelude::*;

use crate::error::Failure;

/// A time in seconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seconds(pub(crate) Duration);

impl Seconds {
    pub(crate) fn or_for_ever(limit: Option<Self>) -> Duration {
        limit.map_or(Duration::MAX, |limit| limit.0)
    }
}

impl FromPyObject<'_, '_> for Seconds {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let seconds: f64 = value.extract()?;
        if seconds.is_nan() || seconds < 0.0 {
            return Err(Failure::invalid(format!(
                "{seconds} is not a time; give a number of seconds that is not negative"
            ))
            .into());
        }
        Ok(Self(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)))
    }
}
