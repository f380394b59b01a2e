//! Reading a range of any length.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use dsm_consistency::Feature;

use super::first_piece;
use crate::Result;
use crate::handle::Handle;
use crate::process::Intent;
use crate::window::Window;

/// Gives the bytes of a range in order, and reads ahead. Made by
/// [`Region::bulk_reader`](crate::Region::bulk_reader).
///
/// Each piece of up to 1 MiB is a read of its own, so the whole is not atomic.
pub struct BulkReader {
    handle: Arc<Handle>,
    /// What has not been given to the program yet.
    left: Range<u64>,
    /// Consecutive pieces, from the start of `left`.
    window: Window<Range<u64>, Bytes>,
    last: Bytes,
}

impl fmt::Debug for BulkReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BulkReader")
            .field("region", &self.handle.info.name.as_str())
            .field("left", &self.left)
            .finish_non_exhaustive()
    }
}

impl BulkReader {
    pub(crate) async fn start(handle: &Arc<Handle>, range: Range<u64>) -> Result<Self> {
        handle.check_unguarded()?;
        handle.check_range(&range)?;
        if handle.offers(Feature::BufferedWrites) {
            handle.sync(Intent::Sync, handle.deadline()).await?;
        } else {
            handle.settle(handle.deadline()).await?;
        }
        let window = Window::new(handle.clone());
        Ok(Self { handle: handle.clone(), left: range, window, last: Bytes::new() })
    }

    /// The next piece, or `None` after the last. After an error, the next call tries the same piece again.
    pub async fn next(&mut self) -> Option<Result<&[u8]>> {
        self.read_ahead();
        match self.window.next().await? {
            (piece, Ok(bytes)) => {
                self.left.start = piece.end;
                self.last = bytes;
                self.read_ahead();
                Some(Ok(&self.last))
            }
            (_, Err(error)) => {
                self.window = Window::new(self.handle.clone());
                Some(Err(error))
            }
        }
    }

    /// The offset of the next piece, which shows how far the reader has come.
    pub fn offset(&self) -> u64 {
        self.left.start
    }

    fn read_ahead(&mut self) {
        let mut start = self.window.labels().last().map_or(self.left.start, |last| last.end);
        while self.window.room() > 0 && start < self.left.end {
            let piece = first_piece(&self.handle.info, start..self.left.end);
            start = piece.end;
            self.window.start(piece.clone(), |handle, deadline| async move {
                handle.check_usable()?;
                handle.engine.read(piece, false, deadline).await
            });
        }
    }
}
