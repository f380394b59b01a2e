//! Arrays.
//!
//! In Rust, borrows keep a view from synchronizing while a slice or a guard of it is alive. Here a [`Draft`]
//! keeps those rules at run time.

use std::ops::Range;
use std::sync::{Arc, Weak};

use dsm_client::internal::bindings::{Header, LooseView};
use pyo3::prelude::*;
use tokio::sync::OwnedMutexGuard;

use crate::arguments::{Exit, Seconds};
use crate::barrier::Barrier;
use crate::call::Call;
use crate::error::{Failure, Result};
use crate::exclusive::Exclusive;
use crate::guard::{Cell, Guard, not_granted};
use crate::memory::Memory;
use crate::region::Region;

/// A view, and the writes that it has not published.
pub(crate) struct Draft {
    view: LooseView,
    /// The lock that the writes are made under. If that is gone, it was given up without a release.
    guard: Option<Weak<Cell>>,
    /// How many `writing` blocks have begun and not ended.
    open_blocks: usize,
    /// Whether a block has ended well, and its writes wait for an outer block or for the lock.
    has_kept: bool,
    /// Whether writes were discarded that the program takes for kept. Whatever would publish them must fail.
    is_spoiled: bool,
}

impl Draft {
    /// Whether neither a block nor a lock is open, so that the view may synchronize.
    fn is_idle(&self) -> bool {
        self.open_blocks == 0 && self.guard.is_none()
    }

    fn discard(&mut self) {
        self.view.discard();
        self.is_spoiled =
            !self.is_idle() && (self.is_spoiled || self.has_kept || self.open_blocks > 0);
        self.has_kept = false;
    }

    /// The lock that is held. One that was given up takes its writes with it.
    fn guard(&mut self) -> Option<Arc<Cell>> {
        let cell = self.guard.as_ref()?.upgrade();
        if cell.is_none() {
            self.guard = None;
            self.discard();
        }
        cell
    }

    /// Follows the end of the outermost block or of the lock.
    fn check_whole(&mut self) -> Result<()> {
        self.has_kept = false;
        if self.is_spoiled {
            self.discard();
            return Err(Failure::invalid(
                "nothing was published, because an exception in a `writing` block, or the end of its lock, \
                 has discarded some of the writes; call `sync`, and make them again",
            ));
        }
        Ok(())
    }

    pub(crate) async fn release(&mut self, cell: Arc<Cell>) -> Result<()> {
        if self.open_blocks > 0 {
            return Err(Failure::invalid(
                "the lock was freed and its writes discarded, because a `writing` block is open; end that before the lock",
            ));
        }
        let guard = cell.take().await?;
        self.guard = None;
        self.check_whole()?;
        Ok(self.view.release(guard).await?)
    }

    /// After an exception, puts back what the discarded writes had covered. If that fails or must not wait,
    /// the next synchronization does it.
    pub(crate) async fn restore(&mut self, exit: Exit) {
        if self.guard().is_none() && self.is_idle() && exit == Exit::Error {
            self.view.0.sync().await.ok();
        }
    }

    async fn end_block(&mut self, exit: Exit) -> Result<()> {
        if exit != Exit::Normal {
            self.restore(exit).await;
        } else if self.is_idle() {
            self.check_whole()?;
            if let Err(error) = self.view.publish().await {
                // An error says that the writes never happen, so the next block must not carry them.
                self.discard();
                return Err(error.into());
            }
        }
        Ok(())
    }
}

/// Python's integers may be negative.
fn check_rows(rows: Range<i64>, len: usize) -> Result<Range<usize>> {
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
        let view = LooseView(region.view(offset(rows.start)..offset(rows.end)).await?);
        let draft = Draft { view, guard: None, open_blocks: 0, has_kept: false, is_spoiled: false };
        let draft = Exclusive::new("array", draft);
        Ok(Self {
            memory: Memory::readable(&draft.borrow()?.view.0, draft.clone()),
            draft,
            row_bytes: row_bytes as usize,
            region: Region::new(region),
            dtype: header.element,
            shape: header.shape,
            rows: (rows.start, rows.end),
        })
    }

    fn borrow_idle(&self) -> Result<OwnedMutexGuard<Draft>> {
        let mut draft = self.draft.borrow()?;
        if draft.guard().is_some() {
            return Err(Failure::invalid(
                "an array cannot synchronize or acquire while it holds a lock; release that first",
            ));
        }
        if !draft.is_idle() {
            return Err(Failure::invalid(
                "an array cannot synchronize or acquire inside a `writing` block; do that before or after it",
            ));
        }
        Ok(draft)
    }
}

#[pymethods]
impl View {
    fn sync(&self) -> Result<Call> {
        let mut draft = self.borrow_idle()?;
        Ok(Call::done(async move { Ok(draft.view.0.sync().await?) }))
    }

    fn wait(&self, barrier: &Barrier, timeout: Option<Seconds>) -> Result<Call> {
        let mut draft = self.borrow_idle()?;
        let barrier = barrier.lend()?;
        Ok(Call::done(async move {
            Ok(draft.view.0.wait_timeout(&barrier, Seconds::or_for_ever(timeout)).await?)
        }))
    }

    fn acquire(&self, lock: String, is_shared: bool, timeout: Option<Seconds>) -> Result<Call> {
        let mut draft = self.borrow_idle()?;
        let shared = self.draft.clone();
        Ok(Call::new(async move {
            let guard = draft.view.acquire(&lock, is_shared, timeout.map(|it| it.0)).await?;
            let guard = Guard::new(guard.ok_or_else(|| not_granted(&lock, timeout))?, Some(shared));
            draft.guard = Some(Arc::downgrade(&guard.lend()?));
            Ok(guard)
        }))
    }

    fn begin_writing(&self, start: i64, stop: i64) -> Result<Memory> {
        let rows = check_rows(start..stop, self.rows.1 - self.rows.0)?;
        let bytes = rows.start * self.row_bytes..rows.end * self.row_bytes;
        let mut draft = self.draft.borrow()?;
        let lent = match draft.guard() {
            Some(cell) => draft.view.get_mut_under(&*cell.read_now()?, bytes)?,
            None => draft.view.0.get_mut(bytes)?,
        };
        let memory = Memory::writable(lent, self.draft.clone());
        draft.open_blocks += 1;
        Ok(memory)
    }

    /// The bookkeeping is done at once, since the call may be cancelled before it is polled.
    fn end_writing(&self, exit: Exit) -> Result<Call> {
        let mut draft = self.draft.borrow()?;
        draft.guard();
        draft.open_blocks -= 1;
        match exit {
            Exit::Normal => draft.has_kept = true,
            Exit::Error | Exit::Interrupt => draft.discard(),
        }
        Ok(Call::done(async move { draft.end_block(exit).await }))
    }
}
