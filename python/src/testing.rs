//! The cluster of `dsm-testing`.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::client::Client;

fn raise(error: dsm_testing::Error) -> PyErr {
    PyRuntimeError::new_err(error.to_string())
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Cluster {
    /// `None` once it has been stopped.
    running: Mutex<Option<Arc<dsm_testing::Cluster>>>,
    #[pyo3(get)]
    path: PathBuf,
}

impl Cluster {
    fn lend(&self) -> PyResult<Arc<dsm_testing::Cluster>> {
        self.running
            .lock()
            .clone()
            .ok_or_else(|| PyRuntimeError::new_err("the cluster has been stopped; start another"))
    }
}

#[pymethods]
impl Cluster {
    #[new]
    fn new(py: Python<'_>) -> PyResult<Self> {
        let cluster = py.detach(dsm_testing::Cluster::start).map_err(raise)?;
        Ok(Self { path: cluster.dir().to_owned(), running: Mutex::new(Some(Arc::new(cluster))) })
    }

    fn kill_leader(&self, py: Python<'_>) -> PyResult<String> {
        let cluster = self.lend()?;
        py.detach(|| cluster.kill_leader()).map_err(raise)
    }

    fn restart(&self, py: Python<'_>) -> PyResult<()> {
        let cluster = self.lend()?;
        py.detach(|| cluster.restart()).map_err(raise)
    }

    fn end_session(&self, py: Python<'_>, client: &Client) -> PyResult<()> {
        let cluster = self.lend()?;
        py.detach(|| cluster.end_session(&client.0)).map_err(raise)
    }

    fn lose_reply(&self, client: &Client) -> PyResult<()> {
        self.lend().map(|cluster| cluster.lose_reply(&client.0))
    }

    fn stop(&self, py: Python<'_>) {
        let cluster = self.running.lock().take();
        py.detach(|| drop(cluster));
    }
}
