//! The writes of an array that are not published yet.
//!
//! In Rust, borrows keep a view from synchronizing while a slice or a guard of it is alive. A [`Draft`] keeps
//! those rules at run time. It holds each open `writing` block and its lock only weakly, and one that has
//! vanished takes its writes with it. So no exception, at whatever point, can leave the draft waiting for an end.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dsm_client::View;
use dsm_client::internal::bindings::LooseView;
use pyo3::prelude::*;

use crate::error::{Failure, Result};
use crate::guard::Cell;
use crate::scope::Exit;

/// Names a thread or a task.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromPyObject)]
pub(crate) struct Caller(u64);

/// Is kept for as long as a `writing` block is open.
pub(crate) struct OpenBlock(Arc<()>);

pub(crate) struct Draft {
    view: LooseView,
    /// The lock that the writes are made under.
    guard: Option<Weak<Cell>>,
    blocks: Vec<Weak<()>>,
    /// Who has opened those. Another's writes would share their fate without knowing.
    caller: Caller,
    /// Whether a block has ended well, and its writes wait for an outer block or for the lock.
    has_kept: bool,
    /// Whether writes were discarded that the program takes for kept. Whatever would publish them must fail.
    is_spoiled: bool,
}

impl Draft {
    pub(crate) fn new(view: View<u8>) -> Self {
        Self {
            view: LooseView(view),
            guard: None,
            blocks: Vec::new(),
            caller: Caller::default(),
            has_kept: false,
            is_spoiled: false,
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.view.0
    }

    /// Whether neither a block nor a lock is open. It first discards the writes of those that have vanished.
    fn is_idle(&mut self) -> bool {
        let vanished_blocks = self.blocks.extract_if(.., |block| block.strong_count() == 0).count();
        let vanished_guard = self.guard.take_if(|guard| guard.strong_count() == 0);
        let is_idle = self.blocks.is_empty() && self.guard.is_none();
        if vanished_blocks > 0 || vanished_guard.is_some() {
            self.is_spoiled =
                !is_idle && (self.is_spoiled || self.has_kept || !self.blocks.is_empty());
            self.discard();
        }
        is_idle
    }

    fn discard(&mut self) {
        self.view.discard();
        self.has_kept = false;
    }

    /// The view, to synchronize it.
    pub(crate) fn idle_view(&mut self) -> Result<&mut View<u8>> {
        if !self.is_idle() {
            return Err(Failure::invalid(
                "an array cannot synchronize or acquire while it holds a lock, or inside a `writing` block; end that first",
            ));
        }
        Ok(&mut self.view.0)
    }

    /// The guard must then be given to [`Draft::write_under`].
    pub(crate) async fn acquire(
        &mut self,
        lock: &str,
        is_shared: bool,
        within: Option<Duration>,
    ) -> Result<Option<dsm_client::Guard>> {
        self.idle_view()?;
        Ok(self.view.acquire(lock, is_shared, within).await?)
    }

    pub(crate) fn write_under(&mut self, guard: &Arc<Cell>, caller: Caller) {
        self.guard = Some(Arc::downgrade(guard));
        self.caller = caller;
    }

    pub(crate) fn begin_block(
        &mut self,
        bytes: Range<usize>,
        caller: Caller,
    ) -> Result<(&mut [u8], OpenBlock)> {
        if !self.is_idle() && self.caller != caller {
            return Err(Failure::invalid(
                "another thread or task is writing to this array, or holds its lock; give each its own array",
            ));
        }
        let lent = match &self.guard {
            Some(guard) => {
                let cell = guard.upgrade().ok_or_else(crate::guard::released)?;
                self.view.get_mut_under(&*cell.read_now()?, bytes)?
            }
            None => self.view.0.get_mut(bytes)?,
        };
        let block = Arc::new(());
        self.blocks.push(Arc::downgrade(&block));
        self.caller = caller;
        Ok((lent, OpenBlock(block)))
    }

    /// The block's writes are kept, and published unless something else is open.
    pub(crate) async fn end_block(&mut self, block: OpenBlock) -> Result<()> {
        // A lock that has vanished must be noticed while this block still counts as open.
        self.is_idle();
        self.blocks.retain(|open| open.as_ptr() != Arc::as_ptr(&block.0));
        self.has_kept = true;
        if !self.is_idle() {
            return Ok(());
        }
        let published = match self.take_kept() {
            Ok(()) => self.view.publish().await.map_err(Failure::from),
            spoiled => spoiled,
        };
        self.restore_after(published).await
    }

    pub(crate) async fn release(&mut self, cell: Arc<Cell>) -> Result<()> {
        self.is_idle();
        if !self.blocks.is_empty() {
            return Err(Failure::invalid(
                "the lock was freed and its writes discarded, because a `writing` block is open; end that before the lock",
            ));
        }
        self.guard = None;
        let released = match self.take_kept() {
            Ok(()) => self.view.release(cell.take().await?).await.map_err(Failure::from),
            spoiled => spoiled,
        };
        drop(cell);
        self.restore_after(released).await
    }

    /// Follows the end of the outermost block or of the lock, and checks that the writes are all there.
    fn take_kept(&mut self) -> Result<()> {
        self.has_kept = false;
        if std::mem::take(&mut self.is_spoiled) {
            return Err(Failure::invalid(
                "nothing was published, because an exception in a `writing` block, or the end of its lock, \
                 has discarded some of the writes; make them all again",
            ));
        }
        Ok(())
    }

    /// An error says that the writes never happen, so the next block must not carry them.
    async fn restore_after(&mut self, published: Result<()>) -> Result<()> {
        if published.is_err() {
            self.discard();
            self.restore(Exit::Error).await;
        }
        published
    }

    /// After an exception, puts back what the discarded writes had covered. If that fails or must not wait,
    /// the next synchronization does it.
    pub(crate) async fn restore(&mut self, exit: Exit) {
        if self.is_idle() && exit == Exit::Error {
            self.view.0.sync().await.ok();
        }
    }
}
