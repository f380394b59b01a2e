//! Arrays, and the blocks that write to them.

use std::ops::Range;

use dsm_client::internal::bindings::Header;
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::arguments::Seconds;
use crate::barrier::Barrier;
use crate::call::Call;
use crate::draft::{Caller, Draft, OpenBlock};
use crate::error::{Failure, Result};
use crate::exclusive::Exclusive;
use crate::guard::{Guard, not_granted};
use crate::memory::Memory;
use crate::region::Region;
use crate::scope::{Exit, end_block};

/// Python's integers may be negative.
pub(crate) fn check_rows(rows: Range<i64>, len: usize) -> Result<Range<usize>> {
    match (usize::try_from(rows.start), usize::try_from(rows.end)) {
        (Ok(start), Ok(end)) if start <= end && end <= len => Ok(start..end),
        _ => Err(Failure::invalid(format!(
            "{} to {} is not a range of the {len} rows; choose one from 0 to {len}",
            rows.start, rows.end
        ))),
    }
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct View {
    draft: Exclusive<Draft>,
    row_bytes: usize,
    #[pyo3(get)]
    region: Region,
    #[pyo3(get)]
    dtype: String,
    /// That of the whole array.
    #[pyo3(get)]
    shape: Vec<usize>,
    /// The first row that is viewed, and the one after the last.
    #[pyo3(get)]
    rows: (usize, usize),
    #[pyo3(get)]
    memory: Memory,
}

impl View {
    pub(crate) async fn fetch(
        region: dsm_client::Region,
        header: Header,
        rows: Option<Range<i64>>,
    ) -> Result<Self> {
        let len = header.shape[0];
        let rows = rows.map_or(Ok(0..len), |rows| check_rows(rows, len))?;
        let row_bytes = (region.size() - Header::BYTES) / len as u64;
        let offset = |row| Header::BYTES + row as u64 * row_bytes;
        let view = region.view(offset(rows.start)..offset(rows.end)).await?;
        let draft = Exclusive::new("array", Draft::new(view));
        Ok(Self {
            memory: Memory::readable(draft.borrow()?.bytes(), draft.clone()),
            draft,
            row_bytes: row_bytes as usize,
            region: Region::new(region),
            dtype: header.element,
            shape: header.shape,
            rows: (rows.start, rows.end),
        })
    }
}

#[pymethods]
impl View {
    fn sync(&self) -> Result<Call> {
        let mut draft = self.draft.borrow()?;
        Ok(Call::done(async move { Ok(draft.idle_view()?.sync().await?) }))
    }

    fn wait(&self, barrier: &Barrier, timeout: Option<Seconds>) -> Result<Call> {
        let mut draft = self.draft.borrow()?;
        let barrier = barrier.lend()?;
        let within = Seconds::or_for_ever(timeout);
        Ok(Call::done(async move { Ok(draft.idle_view()?.wait_timeout(&barrier, within).await?) }))
    }

    fn acquire(
        &self,
        lock: String,
        is_shared: bool,
        timeout: Option<Seconds>,
        caller: Caller,
    ) -> Result<Call> {
        let mut draft = self.draft.borrow()?;
        let shared = self.draft.clone();
        Ok(Call::new(async move {
            let guard = draft.acquire(&lock, is_shared, timeout.map(|it| it.0)).await?;
            let guard = Guard::new(guard.ok_or_else(|| not_granted(&lock, timeout))?, Some(shared));
            draft.write_under(&guard.lend()?, caller);
            Ok(guard)
        }))
    }

    fn writing(&self, start: i64, stop: i64) -> Result<Block> {
        let rows = check_rows(start..stop, self.rows.1 - self.rows.0)?;
        let bytes = rows.start * self.row_bytes..rows.end * self.row_bytes;
        Ok(Block { draft: self.draft.clone(), bytes, open: Mutex::default() })
    }
}

/// One `writing` block.
#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Block {
    draft: Exclusive<Draft>,
    bytes: Range<usize>,
    /// While it is open, also the function that makes the lent rows refuse writes.
    open: Mutex<Option<(OpenBlock, Py<PyAny>)>>,
}

#[pymethods]
impl Block {
    /// `wrap` makes rows of the memory, and returns them with the function that seals them.
    fn enter(&self, caller: Caller, wrap: &Bound<'_, PyAny>) -> Result<Py<PyAny>> {
        if self.open.lock().is_some() {
            return Err(Failure::invalid(
                "this `writing` block is open already; call `writing` again for another",
            ));
        }
        let mut draft = self.draft.borrow()?;
        let (bytes, block) = draft.begin_block(self.bytes.clone(), caller)?;
        let memory = Memory::writable(bytes, self.draft.clone());
        let (rows, seal) = wrap.call1((memory,))?.extract()?;
        *self.open.lock() = Some((block, seal));
        Ok(rows)
    }

    fn exit(
        &self,
        py: Python<'_>,
        _kind: Py<PyAny>,
        exit: Exit,
        _traceback: Py<PyAny>,
    ) -> Result<()> {
        end_block(py, exit, |exit| self.leave(py, exit))
    }

    fn leave(&self, py: Python<'_>, exit: Exit) -> Result<Call> {
        let open = self.open.lock().take();
        let (block, seal) =
            open.ok_or_else(|| Failure::invalid("this `writing` block is not open"))?;
        // A memoryview that has been lent on cannot be released.
        seal.call0(py).ok();
        let block = (exit == Exit::Normal).then_some(block);
        let mut draft = self.draft.borrow()?;
        Ok(Call::done(async move {
            match block {
                Some(block) => draft.end_block(block).await?,
                None => draft.restore(exit).await,
            }
            Ok(())
        }))
    }
}
