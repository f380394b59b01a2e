//! A lock that is held.
//!
//! The Rust guard lies in a [`Cell`] that the Python object shares with its calls in flight. Giving the lock
//! up drops the object's share, so it needs no wait, and the lock is freed when the last call has ended.

use std::sync::Arc;

use dsm_client::internal::bindings::{give_up, loss_probe};
use parking_lot::Mutex;
use pyo3::prelude::*;
use tokio::sync::{RwLock, RwLockMappedWriteGuard, RwLockReadGuard, RwLockWriteGuard};

use crate::arguments::Seconds;
use crate::call::Call;
use crate::draft::Draft;
use crate::error::{Failure, Result};
use crate::exclusive::Exclusive;
use crate::region::read_buffer;
use crate::scope::{Ending, Exit, Holding, end_block};
use crate::values::Data;

pub(crate) fn not_granted(lock: &str, timeout: Option<Seconds>) -> Failure {
    Failure::timed_out(format!(
        "lock {lock:?} was not granted within {:?}",
        Seconds::or_for_ever(timeout)
    ))
}

pub(crate) fn released() -> Failure {
    Failure::invalid("this guard has been released; acquire the lock again")
}

pub(crate) struct Cell {
    /// `None` once a release has begun.
    guard: RwLock<Option<dsm_client::Guard>>,
    _holding: Holding,
}

impl Drop for Cell {
    fn drop(&mut self) {
        if let Some(guard) = self.guard.get_mut().take() {
            give_up(guard);
        }
    }
}

impl Cell {
    pub(crate) async fn read(&self) -> Result<RwLockReadGuard<'_, dsm_client::Guard>> {
        RwLockReadGuard::try_map(self.guard.read().await, Option::as_ref).map_err(|_| released())
    }

    /// For the guard of an array, which nothing borrows mutably before its release.
    pub(crate) fn read_now(&self) -> Result<RwLockReadGuard<'_, dsm_client::Guard>> {
        let content = self.guard.try_read().map_err(|_| released())?;
        RwLockReadGuard::try_map(content, Option::as_ref).map_err(|_| released())
    }

    async fn write(&self) -> Result<RwLockMappedWriteGuard<'_, dsm_client::Guard>> {
        RwLockWriteGuard::try_map(self.guard.write().await, Option::as_mut).map_err(|_| released())
    }

    pub(crate) async fn take(&self) -> Result<dsm_client::Guard> {
        self.guard.write().await.take().ok_or_else(released)
    }
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Guard {
    /// `None` once the lock has been released or given up.
    cell: Mutex<Option<Arc<Cell>>>,
    /// For the lock of an array, that array's writes.
    draft: Option<Exclusive<Draft>>,
    #[pyo3(get)]
    token: u64,
    is_lost: Box<dyn Fn() -> bool + Send + Sync>,
    ending: Ending,
}

impl Guard {
    pub(crate) fn new(guard: dsm_client::Guard, draft: Option<Exclusive<Draft>>) -> Self {
        let (ending, holding) = Ending::new(guard.lost());
        Self {
            token: guard.token(),
            is_lost: Box::new(loss_probe(&guard)),
            ending,
            cell: Mutex::new(Some(Arc::new(Cell {
                guard: RwLock::new(Some(guard)),
                _holding: holding,
            }))),
            draft,
        }
    }

    pub(crate) fn lend(&self) -> Result<Arc<Cell>> {
        self.cell.lock().clone().ok_or_else(released)
    }

    fn lend_for_bytes(&self) -> Result<Arc<Cell>> {
        if self.draft.is_some() {
            return Err(Failure::invalid(
                "this is the guard of an array; read the array itself, and write through its `writing`",
            ));
        }
        self.lend()
    }
}

#[pymethods]
impl Guard {
    #[getter]
    fn is_lost(&self) -> bool {
        self.cell.lock().is_none() || (self.is_lost)()
    }

    fn enter(&self) -> Result<()> {
        self.lend().map(drop)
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

    fn lost(&self) -> Call {
        self.ending.wait()
    }

    fn read(&self, offset: u64, len: usize) -> Result<Call> {
        let cell = self.lend_for_bytes()?;
        let mut buffer = read_buffer(len)?;
        Ok(Call::new(async move {
            cell.read().await?.read(offset, &mut buffer).await?;
            Ok(buffer)
        }))
    }

    fn write(&self, offset: u64, data: Data) -> Result<Call> {
        let cell = self.lend_for_bytes()?;
        Ok(Call::done(async move { Ok(cell.write().await?.write(offset, &data.0).await?) }))
    }

    fn load(&self, offset: u64) -> Result<Call> {
        let cell = self.lend_for_bytes()?;
        Ok(Call::new(async move { Ok(u64::from_le(cell.read().await?.load(offset).await?)) }))
    }

    fn store(&self, offset: u64, word: u64) -> Result<Call> {
        self.write(offset, Data(word.to_le_bytes().into()))
    }

    fn release(&self) -> Result<Call> {
        let cell = self.cell.lock().take().ok_or_else(released)?;
        let draft = self.draft.as_ref().map(Exclusive::borrow).transpose()?;
        Ok(Call::done(async move {
            match draft {
                Some(mut draft) => draft.release(cell).await,
                None => Ok(cell.take().await?.release().await?),
            }
        }))
    }

    fn leave(&self, exit: Exit) -> Result<Call> {
        let was_held = self.cell.lock().is_some();
        if was_held && exit == Exit::Normal {
            return self.release();
        }
        *self.cell.lock() = None;
        let draft = self.draft.as_ref().filter(|_| was_held).and_then(|draft| draft.borrow().ok());
        Ok(Call::done(async move {
            if let Some(mut draft) = draft {
                draft.restore(exit).await;
            }
            Ok(())
        }))
    }
}
