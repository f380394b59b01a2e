//! Arguments that several classes take.

use std::time::Duration;

use pyo3::exceptions::PyException;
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
                "{seconds} is not a time; give 0 or more seconds"
            ))
            .into());
        }
        Ok(Self(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)))
    }
}

/// How a `with` block has ended. Python passes the exception, or `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Normal,
    Error,
    /// By Ctrl-C, a cancellation or the like. Nothing may wait for the cluster then.
    Interrupt,
}

impl FromPyObject<'_, '_> for Exit {
    type Error = PyErr;

    fn extract(exception: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        Ok(if exception.is_none() {
            Self::Normal
        } else if exception.is_instance_of::<PyException>() {
            Self::Error
        } else {
            Self::Interrupt
        })
    }
}
