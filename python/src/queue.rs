//! Queues, and the jobs that they deliver.

use dsm_client::internal::bindings;
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::arguments::Seconds;
use crate::call::Call;
use crate::error::{Failure, Result};
use crate::region::Region;
use crate::scope::{Ending, Exit, Holding, end_block};
use crate::values::Codec;

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Queue {
    queue: dsm_client::Queue<Vec<u8>>,
    codec: Codec,
}

impl Queue {
    pub(crate) fn new(queue: dsm_client::Queue<Vec<u8>>, codec: Codec) -> Self {
        Self { queue, codec }
    }
}

#[pymethods]
impl Queue {
    #[getter]
    fn region(&self) -> Region {
        Region::new(bindings::region_of_queue(&self.queue))
    }

    fn count(&self) -> Call {
        let queue = self.queue.clone();
        Call::new(async move { Ok(queue.count().await?) })
    }

    fn push(&self, job: &Bound<'_, PyAny>) -> Result<Call> {
        let queue = self.queue.clone();
        let job = self.codec.encode(job)?;
        Ok(Call::done(async move { Ok(queue.push(&job).await?) }))
    }

    fn pop(&self, timeout: Option<Seconds>) -> Call {
        let queue = self.queue.clone();
        let codec = self.codec.clone();
        Call::new(async move {
            let held = match timeout {
                None => queue.pop().await?,
                Some(Seconds(within)) => queue.try_pop(within).await?.ok_or_else(|| {
                    Failure::timed_out(format!(
                        "queue {:?} had no job within {within:?}",
                        queue.name()
                    ))
                })?,
            };
            let (ending, holding) = Ending::new(held.lost());
            Ok(Delivery {
                ending,
                job: held.job()?,
                attempt: held.attempt(),
                held: Mutex::new(Some((held, holding))),
                codec,
            })
        })
    }
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Delivery {
    /// `None` once the job has been acknowledged or given back.
    held: Mutex<Option<(dsm_client::Delivery<Vec<u8>>, Holding)>>,
    ending: Ending,
    job: Vec<u8>,
    #[pyo3(get)]
    attempt: u32,
    codec: Codec,
}

fn settled() -> Failure {
    Failure::invalid("this job has been acknowledged or given back already")
}

#[pymethods]
impl Delivery {
    fn job(&self, py: Python<'_>) -> Result<Py<PyAny>> {
        self.codec.decode(py, &self.job, "the job from queue")
    }

    #[getter]
    fn is_lost(&self) -> bool {
        self.held.lock().as_ref().is_none_or(|(held, _)| held.is_lost())
    }

    fn lost(&self) -> Call {
        self.ending.wait()
    }

    fn ack(&self) -> Result<Call> {
        let (held, _) = self.held.lock().take().ok_or_else(settled)?;
        Ok(Call::done(async { Ok(held.ack().await?) }))
    }

    fn give_back(&self) -> Result<Call> {
        let (held, _) = self.held.lock().take().ok_or_else(settled)?;
        Ok(Call::done(async { Ok(held.give_back().await?) }))
    }

    fn enter(&self) -> Result<()> {
        self.held.lock().as_ref().map(drop).ok_or_else(settled)
    }

    fn exit(
        &self,
        py: Python<'_>,
        _kind: Py<PyAny>,
        exit: Exit,
        _traceback: Py<PyAny>,
    ) -> Result<()> {
        end_block(py, exit, |exit| self.leave(exit))
    }

    fn leave(&self, exit: Exit) -> Result<Call> {
        if exit == Exit::Normal && self.enter().is_ok() {
            return self.ack();
        }
        *self.held.lock() = None;
        Ok(Call::done(async { Ok(()) }))
    }
}
