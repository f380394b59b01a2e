//! What the objects share that hold something for the length of a `with` block.

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{BoxFuture, Shared, select};
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

use crate::call::Call;
use crate::error::Result;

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

/// A blocking `__exit__`. A signal that came during the block's last statement may not have been handled yet,
/// and it must end the block as any other would.
pub(crate) fn end_block(
    py: Python<'_>,
    exit: Exit,
    leave: impl FnOnce(Exit) -> Result<Call>,
) -> Result<()> {
    let signalled = py.check_signals();
    let left = leave(if signalled.is_ok() { exit } else { Exit::Interrupt });
    signalled?;
    left?.wait(py, None).map(drop)
}

/// Is kept for as long as a lock or a job is held.
pub(crate) type Holding = oneshot::Sender<()>;

/// The end of a hold on a lock or a job, whether by its loss or by the program's wish.
pub(crate) struct Ending(Shared<BoxFuture<'static, ()>>);

impl Ending {
    pub(crate) fn new(lost: impl Future<Output = ()> + Send + 'static) -> (Self, Holding) {
        let (holding, given_up) = oneshot::channel();
        (Self(select(given_up, lost.boxed()).map(drop).boxed().shared()), holding)
    }

    pub(crate) fn wait(&self) -> Call {
        Call::done(self.0.clone().map(Ok))
    }
}
