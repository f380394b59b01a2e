//! The pieces of a large transfer that are in flight.
//!
//! Each piece has the handle's whole timeout, and the pieces queue behind each other on one link. So a
//! fixed number of them would either leave a quick link idle, or time out on a slow one. The window
//! starts at one piece, grows while pieces take a small part of the timeout, and halves when they do not.
//! The session's timeout counts too, since the replies to its renewals may queue behind the pieces.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::Result;
use crate::handle::Handle;
use crate::net::Deadline;
use crate::runtime::Call;

const MAX_PIECES: usize = 8;
/// A piece is slow if it takes longer than the shorter timeout divided by this.
const SLOW_DIVISOR: u32 = 8;

/// Each piece is a task on the client's thread, with a label that says what it is about. Dropping the
/// window abandons them.
pub(crate) struct Window<Label, T> {
    handle: Arc<Handle>,
    /// Oldest first. Each also gives the time that it took.
    pieces: VecDeque<(Label, Call<(T, Duration)>)>,
    size: usize,
}

impl<Label, T: Send + 'static> Window<Label, T> {
    pub(crate) fn new(handle: Arc<Handle>) -> Self {
        Self { handle, pieces: VecDeque::new(), size: 1 }
    }

    /// How many more pieces should be in flight.
    pub(crate) fn room(&self) -> usize {
        self.size.saturating_sub(self.pieces.len())
    }

    pub(crate) fn labels(&self) -> impl Iterator<Item = &Label> {
        self.pieces.iter().map(|(label, _)| label)
    }

    pub(crate) fn start<F>(&mut self, label: Label, piece: impl FnOnce(Arc<Handle>, Deadline) -> F)
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let piece = piece(self.handle.clone(), self.handle.deadline());
        let timed = async move {
            let start = Instant::now();
            Ok((piece.await?, start.elapsed()))
        };
        self.pieces.push_back((label, self.handle.runtime().call(timed)));
    }

    /// Waits for the oldest piece. `None` if there is none. Dropping the future loses nothing.
    pub(crate) async fn next(&mut self) -> Option<(Label, Result<T>)> {
        let (_, oldest) = self.pieces.front_mut()?;
        let result = oldest.await;
        let slow = self.handle.timeout.min(self.handle.core.session_timeout) / SLOW_DIVISOR;
        self.size = match &result {
            Ok((_, time)) if *time < slow => self.size + 1,
            Ok(_) | Err(_) => self.size / 2,
        }
        .clamp(1, MAX_PIECES);
        let (label, _) = self.pieces.pop_front()?;
        Some((label, result.map(|(value, _)| value)))
    }
}
