//! Python's values, and the bytes that maps and queues store.

use std::fmt::Display;
use std::sync::Arc;

use dsm_client::Entry;
use pyo3::call::PyCallArgs;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyBytes;

use crate::error::{Failure, Result};

/// Makes one of the classes in `dsm._records`.
pub(crate) fn record<'py>(
    py: Python<'py>,
    class: &str,
    fields: impl PyCallArgs<'py>,
) -> Result<Py<PyAny>> {
    static RECORDS: PyOnceLock<Py<PyModule>> = PyOnceLock::new();
    let records = RECORDS.get_or_try_init(py, || py.import("dsm._records").map(Bound::unbind))?;
    Ok(records.call_method1(py, class, fields)?)
}

/// A copy of any object that has the buffer protocol.
pub(crate) struct Data(pub(crate) Vec<u8>);

impl FromPyObject<'_, '_> for Data {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if let Ok(bytes) = value.cast::<PyBytes>() {
            return Ok(Self(bytes.as_bytes().to_vec()));
        }
        pyo3::types::PyMemoryView::from(&value)?.call_method0("tobytes")?.extract()
    }
}

/// How one map or queue stores its values.
#[derive(Clone)]
pub(crate) struct Codec {
    pub(crate) name: Arc<str>,
    pub(crate) is_raw: bool,
}

impl Codec {
    pub(crate) fn encode(&self, value: &Bound<'_, PyAny>) -> Result<Vec<u8>> {
        static ENCODE: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        if self.is_raw {
            return Ok(value.extract::<Data>()?.0);
        }
        let encoded = ENCODE.import(value.py(), "dsm._json", "encode")?.call1((value,))?;
        Ok(encoded.extract::<Data>()?.0)
    }

    /// `what` names the value in an error.
    pub(crate) fn decode(
        &self,
        py: Python<'_>,
        bytes: &[u8],
        what: impl Display,
    ) -> Result<Py<PyAny>> {
        static DECODE: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        let bytes = PyBytes::new(py, bytes);
        if self.is_raw {
            return Ok(bytes.into_any().unbind());
        }
        match DECODE.import(py, "dsm._json", "decode")?.call1((bytes,)) {
            Err(error) if error.is_instance_of::<PyValueError>(py) => Err(Failure::invalid(
                format!("{what} {:?} cannot be read: {}", self.name, error.value(py)),
            )),
            decoded => Ok(decoded?.unbind()),
        }
    }

    pub(crate) fn value(&self, py: Python<'_>, key: &str, bytes: &[u8]) -> Result<Py<PyAny>> {
        self.decode(py, bytes, format_args!("the value of key {key:?} in map"))
    }

    pub(crate) fn entry(&self, py: Python<'_>, entry: &Entry<Vec<u8>>) -> Result<Py<PyAny>> {
        record(py, "Entry", (&entry.key, self.value(py, &entry.key, &entry.value)?, entry.version))
    }

    pub(crate) fn entries(
        &self,
        py: Python<'_>,
        entries: &[Entry<Vec<u8>>],
    ) -> Result<Vec<Py<PyAny>>> {
        entries.iter().map(|entry| self.entry(py, entry)).collect()
    }
}
