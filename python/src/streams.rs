//! Scans, watches and followed copies of a map.

use dsm_client::{Change, WatchEvent};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::call::Call;
use crate::error::Result;
use crate::exclusive::Exclusive;
use crate::map::Fallback;
use crate::values::{Codec, record};

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Scan {
    scan: Exclusive<dsm_client::Scan<Vec<u8>>>,
    codec: Codec,
}

impl Scan {
    pub(crate) fn new(scan: dsm_client::Scan<Vec<u8>>, codec: Codec) -> Self {
        Self { scan: Exclusive::new("scan", scan), codec }
    }
}

/// Each call gives `None` at the end.
#[pymethods]
impl Scan {
    fn next_entry(&self) -> Result<Call> {
        let mut scan = self.scan.borrow()?;
        let codec = self.codec.clone();
        let next = async move { Ok(scan.next().await.transpose()?) };
        Ok(Call::then(next, move |py, entry| {
            entry.map_or(Ok(py.None()), |entry| codec.entry(py, &entry))
        }))
    }

    fn next_key(&self) -> Result<Call> {
        let mut scan = self.scan.borrow()?;
        Ok(Call::new(async move { Ok(scan.next().await.transpose()?.map(|entry| entry.key)) }))
    }
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Watch {
    watch: Exclusive<dsm_client::Watch<Vec<u8>>>,
    codec: Codec,
}

impl Watch {
    pub(crate) fn new(watch: dsm_client::Watch<Vec<u8>>, codec: Codec) -> Self {
        Self { watch: Exclusive::new("watch", watch), codec }
    }
}

fn change_record(py: Python<'_>, codec: &Codec, change: &Change<Vec<u8>>) -> Result<Py<PyAny>> {
    let value =
        change.value.as_ref().map(|value| codec.value(py, &change.key, value)).transpose()?;
    record(py, "Change", (&change.key, value, change.version, change.value.is_none()))
}

#[pymethods]
impl Watch {
    /// Gives `None` at the end.
    fn next_event(&self) -> Result<Call> {
        let mut watch = self.watch.borrow()?;
        let codec = self.codec.clone();
        let next = async move { Ok(watch.next().await.transpose()?) };
        Ok(Call::then(next, move |py, event| match event {
            None => Ok(py.None()),
            Some(WatchEvent::Entries(entries)) => {
                record(py, "Entries", (codec.entries(py, &entries)?,))
            }
            Some(WatchEvent::Changes(changes)) => {
                let changes = changes.iter().map(|change| change_record(py, &codec, change));
                record(py, "Changes", (changes.collect::<Result<Vec<_>>>()?,))
            }
            Some(WatchEvent::Lagged) => record(py, "Lagged", ()),
        }))
    }
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Followed {
    copy: dsm_client::Followed<Vec<u8>>,
    /// A clone of `copy`, which remembers the last change that was awaited.
    changes: Exclusive<dsm_client::Followed<Vec<u8>>>,
    codec: Codec,
}

impl Followed {
    pub(crate) fn new(copy: dsm_client::Followed<Vec<u8>>, codec: Codec) -> Self {
        Self { changes: Exclusive::new("followed copy", copy.clone()), copy, codec }
    }
}

#[pymethods]
impl Followed {
    fn get(&self, py: Python<'_>, key: &str, fallback: Fallback) -> Result<Py<PyAny>> {
        match self.copy.get(key)? {
            Some(value) => self.codec.value(py, key, &value),
            None => fallback.for_key(key),
        }
    }

    fn entries(&self, py: Python<'_>) -> Result<Py<PyAny>> {
        Ok(self.codec.entries(py, &self.copy.entries()?)?.into_py_any(py)?)
    }

    fn keys(&self) -> Result<Vec<String>> {
        Ok(self.copy.entries()?.into_iter().map(|entry| entry.key).collect())
    }

    #[getter]
    fn is_connected(&self) -> bool {
        self.copy.is_connected()
    }

    fn changed(&self) -> Result<Call> {
        let mut changes = self.changes.borrow()?;
        Ok(Call::done(async move { Ok(changes.changed().await?) }))
    }
}
