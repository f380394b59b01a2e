//! One call of the client, which Python can wait for or await.
//!
//! The future is polled only by the Python thread that wants its result. So a result is handed over in the
//! same step in which it is made, and a caller that gives up drops the future. That frees whatever lock or
//! job it was about to return.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::arguments::Seconds;
use crate::error::{Failure, Result};
use crate::mailbox::Mailbox;

/// How often a waiting thread takes the GIL to run Python's signal handlers.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// The last step of a call, which needs the GIL.
type Finish = Box<dyn FnOnce(Python<'_>) -> Result<Py<PyAny>> + Send>;
type Running = BoxFuture<'static, Result<Finish>>;

/// The mutex is never locked. It only makes the class `Sync`.
#[pyclass(generic, module = "dsm._native")]
pub(crate) struct Call(Mutex<Option<Running>>);

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Call {
    pub(crate) fn new<T>(future: impl Future<Output = Result<T>> + Send + 'static) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        Self::then(future, |py, value| Ok(value.into_py_any(py)?))
    }

    /// A call whose result is `None`.
    pub(crate) fn done(future: impl Future<Output = Result<()>> + Send + 'static) -> Self {
        Self::then(future, |py, ()| Ok(py.None()))
    }

    pub(crate) fn then<T: Send + 'static>(
        future: impl Future<Output = Result<T>> + Send + 'static,
        finish: impl FnOnce(Python<'_>, T) -> Result<Py<PyAny>> + Send + 'static,
    ) -> Self {
        let running = async move {
            let value = future.await?;
            Ok(Box::new(move |py: Python<'_>| finish(py, value)) as Finish)
        };
        Self(Mutex::new(Some(Box::pin(running))))
    }

    fn take(&mut self) -> PyResult<Running> {
        self.0.get_mut().take().ok_or_else(|| PyRuntimeError::new_err("the call has ended"))
    }
}

fn poll_until(running: &mut Running, until: Instant) -> Poll<Result<Finish>> {
    let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
    loop {
        let polled = running.as_mut().poll(&mut Context::from_waker(&waker));
        let left = until.saturating_duration_since(Instant::now());
        if polled.is_ready() || left.is_zero() {
            return polled;
        }
        std::thread::park_timeout(left);
    }
}

#[pymethods]
impl Call {
    /// Blocks until the call ends. A cache hit keeps the GIL, which could take milliseconds to get back.
    #[pyo3(signature = (timeout=None))]
    pub(crate) fn wait(&mut self, py: Python<'_>, timeout: Option<Seconds>) -> Result<Py<PyAny>> {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout.0));
        let mut running = self.take()?;
        let mut polled = running.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        loop {
            if let Poll::Ready(finish) = polled {
                return finish?(py);
            }
            py.check_signals()?;
            let now = Instant::now();
            if deadline.is_some_and(|deadline| deadline <= now) {
                return Err(Failure::timed_out(format!(
                    "nothing happened within {:?}",
                    Seconds::or_for_ever(timeout)
                )));
            }
            let next_look = now + SIGNAL_INTERVAL;
            let until = deadline.map_or(next_look, |deadline| deadline.min(next_look));
            polled = py.detach(|| poll_until(&mut running, until));
        }
    }

    /// Returns the result in a tuple, or else `None`, and then `number` comes to the mailbox when it is time
    /// to poll again.
    fn poll(
        &mut self,
        py: Python<'_>,
        mailbox: &Mailbox,
        number: u64,
    ) -> Result<Option<(Py<PyAny>,)>> {
        let mut running = self.take()?;
        match running.as_mut().poll(&mut Context::from_waker(&mailbox.waker(number))) {
            Poll::Ready(finish) => Ok(Some((finish?(py)?,))),
            Poll::Pending => {
                *self.0.get_mut() = Some(running);
                Ok(None)
            }
        }
    }

    /// Gives the call up now. A traceback could keep the object alive for long.
    fn cancel(&mut self) {
        *self.0.get_mut() = None;
    }
}
