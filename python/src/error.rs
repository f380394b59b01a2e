//! From the client's errors to the classes in `dsm._errors`.

use dsm_client::{Error, Found};
use pyo3::exceptions::PyTimeoutError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

pub(crate) type Result<T> = std::result::Result<T, Failure>;

/// Why a call failed. It can be made without the GIL.
#[derive(Debug)]
pub(crate) enum Failure {
    Client(Error),
    Python(PyErr),
    /// An `InvalidInput` of this crate's own.
    Invalid(String),
}

impl Failure {
    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::Invalid(message.to_string())
    }

    pub(crate) fn timed_out(message: String) -> Self {
        Self::Python(PyTimeoutError::new_err(message))
    }

    fn into_exception(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        let class = |name| py.import("dsm._errors")?.getattr(name);
        match self {
            Self::Python(error) => Err(error),
            Self::Invalid(message) => class("InvalidInput")?.call1((message,)),
            Self::Client(Error::Conflict { message, found, .. }) => match *found {
                Found::Version { key, version, .. } => {
                    class("Conflict")?.call1((message, key, version))
                }
                Found::Bytes { offset, bytes, .. } => {
                    class("Conflict")?.call1((message, offset, PyBytes::new(py, &bytes)))
                }
                _ => class("Error")?.call1((message,)),
            },
            Self::Client(error) => class(class_name(&error))?.call1((error.to_string(),)),
        }
    }
}

fn class_name(error: &Error) -> &'static str {
    match error {
        Error::Unavailable { .. } => "Unavailable",
        Error::OutcomeUnknown { .. } => "OutcomeUnknown",
        Error::InvalidInput { .. } => "InvalidInput",
        Error::Unsupported { .. } => "Unsupported",
        Error::NotFound { .. } => "NotFound",
        Error::AlreadyExists { .. } => "AlreadyExists",
        Error::LimitReached { .. } => "LimitReached",
        Error::LockLost { .. } => "LockLost",
        Error::BarrierBroken { .. } => "BarrierBroken",
        Error::ContinuityLost { .. } => "ContinuityLost",
        Error::Config { .. } => "ConfigError",
        Error::Denied { .. } => "Denied",
        Error::Closed { .. } => "Closed",
        _ => "Error",
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Client(error)
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        Python::attach(|py| failure.into_exception(py).map_or_else(|error| error, Self::from_value))
    }
}
