//! Writing any amount.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use dsm_consistency::{Feature, Model, Run};

use super::first_piece;
use crate::handle::Handle;
use crate::net::StreamClass;
use crate::process::Intent;
use crate::window::Window;
use crate::{Error, Result};

/// Writes any amount to a region, with several pieces in flight. Made by
/// [`Region::bulk_writer`](crate::Region::bulk_writer).
///
/// Each piece of up to 1 MiB is a write of its own, and is never buffered. So the whole is not atomic, and
/// others may see the pieces in any order. Only where two writes overlap does the later one come later.
///
/// Once a piece has failed, every call returns that failure. It is [`Error::OutcomeUnknown`] if any piece
/// may have been written, whatever its cause. The first [`written`](Self::written) bytes are then sure.
#[must_use = "only `finish` says whether the writes took effect"]
pub struct BulkWriter {
    handle: Arc<Handle>,
    window: Window<Range<u64>, ()>,
    /// The bytes of the pieces that succeeded before any failed.
    written: u64,
    /// That of the first piece which failed.
    failure: Option<Error>,
    may_have_written: bool,
}

impl fmt::Debug for BulkWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BulkWriter")
            .field("region", &self.handle.info.name.as_str())
            .field("written", &self.written)
            .finish_non_exhaustive()
    }
}

impl Drop for BulkWriter {
    fn drop(&mut self) {
        if self.window.labels().next().is_some() && self.handle.check_usable().is_ok() {
            tracing::warn!(
                "a bulk writer of region {} was dropped with writes in flight, which may be lost; \
                 call `finish`",
                self.handle.info.name
            );
        }
    }
}

impl BulkWriter {
    pub(crate) async fn start(handle: &Arc<Handle>) -> Result<Self> {
        handle.check_unguarded()?;
        handle.drain(Intent::Sync, handle.deadline()).await?;
        Ok(Self {
            handle: handle.clone(),
            window: Window::new(handle.clone()),
            written: 0,
            failure: None,
            may_have_written: false,
        })
    }

    /// Writes bytes at `offset`, and returns once the last of them are on their way. On a quorum region
    /// they must cover whole cells. If the future is dropped, some of them may still be written. A range that is
    /// refused writes nothing, and the writer goes on.
    pub async fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        if let Err(error) = self.handle.check_usable() {
            self.await_all().await?;
            self.failure = Some(error);
            return self.result();
        }
        let info = &self.handle.info;
        let mut left = info.check_range(offset, data.len() as u64).map_err(Error::refused)?;
        info.check_whole_cells(offset, data.len() as u64).map_err(Error::refused)?;
        self.handle.check_past_header(offset)?;
        while !left.is_empty() {
            let piece = first_piece(&self.handle.info, left.clone());
            left.start = piece.end;
            let overlaps = |other: &Range<u64>| other.start < piece.end && piece.start < other.end;
            while self.window.room() == 0 || self.window.labels().any(overlaps) {
                self.await_oldest().await;
            }
            if self.failure.is_some() {
                return self.await_all().await;
            }
            let bytes = &data[(piece.start - offset) as usize..(piece.end - offset) as usize];
            let run = Run { offset: piece.start, data: Bytes::copy_from_slice(bytes) };
            self.window.start(piece, |handle, deadline| async move {
                handle.engine.write_in_bulk(handle.runtime(), run, deadline).await
            });
        }
        Ok(())
    }

    /// How many bytes the cluster is known to have, counted in the order in which they were given.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// Waits until the cluster has every write. This client's reads then see them.
    pub async fn finish(mut self) -> Result<()> {
        self.await_all().await?;
        let is_mirrored =
            self.handle.offers(Feature::Sync) && self.handle.info.spec.model != Model::Linearizable;
        // The replies to large pieces came on another stream than the updates of this client's mirror.
        if is_mirrored && StreamClass::for_bytes(self.written) == StreamClass::Bulk {
            self.handle.catch_up().await.map_err(|error| error.after("every byte was written"))?;
        }
        Ok(())
    }

    /// Returns false if no piece was in flight.
    async fn await_oldest(&mut self) -> bool {
        let Some((piece, result)) = self.window.next().await else { return false };
        self.may_have_written |= result.as_ref().err().is_none_or(Error::is_outcome_unknown);
        if self.failure.is_none() {
            match result {
                Ok(()) => self.written += piece.end - piece.start,
                Err(error) => self.failure = Some(error),
            }
        }
        true
    }

    async fn await_all(&mut self) -> Result<()> {
        while self.await_oldest().await {}
        self.result()
    }

    fn result(&self) -> Result<()> {
        match &self.failure {
            None => Ok(()),
            Some(error) if self.may_have_written => {
                Err(error.clone().after(format_args!("{} bytes were written", self.written)))
            }
            Some(error) => Err(error.clone()),
        }
    }
}
