//! The writes of one process that the cluster does not have yet, and the calls that must wait for them.
//!
//! A model has at most one of two kinds of such writes. *Pipelined* writes are on their way already:
//! see [`pipeline`]. *Buffered* writes stay here until the process synchronizes: see [`buffered`].
//! Either way a process reads its own writes, and they reach the cluster in the order of their calls.
//!
//! Several tasks may share a handle, so calls overlap, and any of them may be dropped. Both parts are
//! therefore state machines with no I/O, in which each call has a [`CallId`]. This module only puts a
//! lock around them, wakes the calls that wait, and ends the calls that are dropped. Every wait
//! takes a `timeout`: a future that yields the error with which to give up.

mod buffered;
mod buffers;
mod pipeline;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use buffered::Buffered;
pub(crate) use buffered::Intent;
pub(crate) use buffers::GuardId;
use dsm_consistency::log::Outcome;
use dsm_consistency::{Diff, Run};
use parking_lot::Mutex;
use pipeline::{Admission, Pipeline};
use tokio::sync::Notify;

use crate::engine::log::SessionEpoch;
use crate::{Error, Result};

/// Names one call of a process. A call that begins later has a higher id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CallId(u64);

#[derive(Debug, Default)]
struct State {
    last_call: CallId,
    pipeline: Pipeline,
    buffered: Buffered,
}

impl State {
    fn next_call_id(&mut self) -> CallId {
        self.last_call.0 += 1;
        self.last_call
    }
}

#[derive(Debug, Default)]
pub(crate) struct Process {
    /// Whether the handle's reads must consult `state`. It is all that a cache hit looks at.
    pending: AtomicBool,
    state: Mutex<State>,
    /// Signals that a batch or a publication has ended, or that lost guards' writes are gone.
    changed: Notify,
}

impl Process {
    #[inline]
    pub(crate) fn is_pending(&self) -> bool {
        self.pending.load(Ordering::Acquire)
    }

    /// Changes the state under its lock, and brings `pending` up to date.
    fn edit<T>(&self, edit: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = edit(&mut state);
        #[cfg(test)]
        {
            state.pipeline.assert_invariants();
            state.buffered.assert_invariants();
        }
        let is_idle = state.pipeline.is_idle() && state.buffered.is_idle();
        self.pending.store(!is_idle, Ordering::Release);
        result
    }

    /// Waits until `poll` finds something. `timeout` is polled only if there is a wait.
    async fn until<T>(
        &self,
        mut poll: impl FnMut(&mut State) -> Option<T>,
        timeout: impl Future<Output = Error>,
    ) -> Result<T> {
        let mut timeout = std::pin::pin!(timeout);
        loop {
            let changed = self.changed.notified();
            if let Some(found) = self.edit(&mut poll) {
                return Ok(found);
            }
            tokio::select! {
                biased;
                () = changed => {}
                error = &mut timeout => return Err(error),
            }
        }
    }

    /// Queues a pipelined write. Returns true if the caller must start a task that sends the queue,
    /// by calling [`Process::next_batch`] until that returns `None`.
    pub(crate) async fn enqueue(
        &self,
        run: Run,
        timeout: impl Future<Output = Error>,
    ) -> Result<bool> {
        let (call_id, admission) = self.edit(|state| {
            let call_id = state.next_call_id();
            (call_id, state.pipeline.write(call_id, run))
        });
        match admission? {
            Admission::Queued { needs_sender } => Ok(needs_sender),
            Admission::Blocked => {
                let call = PipelineCall { process: self, call_id };
                call.wait(timeout, Pipeline::end).await.map(|()| false)
            }
        }
    }

    /// Takes the pipelined writes to send next, given how the last ones fared.
    pub(crate) fn next_batch(&self, last: Result<()>) -> Option<Diff> {
        let batch = self.edit(|state| state.pipeline.next_batch(last));
        self.changed.notify_waiters();
        batch
    }

    /// Waits until the cluster has the pipelined writes made so far, and fails if one of them did.
    pub(crate) async fn settle(&self, timeout: impl Future<Output = Error>) -> Result<()> {
        if !self.is_pending() {
            return Ok(());
        }
        self.follow_pipeline().wait(timeout, Pipeline::end).await
    }

    /// As [`Process::settle`], but a failure counts as reported, and the pipeline takes writes again.
    pub(crate) async fn flush(&self, timeout: impl Future<Output = Error>) -> Result<()> {
        self.follow_pipeline().wait(timeout, Pipeline::end_flush).await
    }

    fn follow_pipeline(&self) -> PipelineCall<'_> {
        self.edit(|state| {
            let call_id = state.next_call_id();
            state.pipeline.follow(call_id);
            PipelineCall { process: self, call_id }
        })
    }

    /// Buffers a write for the handle, or for one of its guards.
    pub(crate) fn buffer(&self, guard: Option<GuardId>, offset: u64, data: &[u8]) -> Result<()> {
        self.edit(|state| state.buffered.write(guard, offset, data))
    }

    /// Forgets the writes of a guard that is dropped.
    pub(crate) fn discard(&self, guard: GuardId) {
        self.edit(|state| state.buffered.discard(guard));
    }

    /// Forgets the writes of the guards from any session epoch but the `current` one. Those guards have
    /// lost their locks, so their writes must not be read, least of all by a lock's next holder.
    ///
    /// `current` is called under the process's lock. If it were called before, a new epoch could begin
    /// meanwhile, and the writes of a guard from that epoch would be taken for lost.
    fn discard_lost_guards(&self, current: impl FnOnce() -> Option<SessionEpoch>) {
        if !self.is_pending() {
            return;
        }
        let discarded_any = self.edit(|state| state.buffered.discard_lost_guards(current));
        if discarded_any {
            self.changed.notify_waiters();
        }
    }

    /// Whether a guard that may still hold its lock has an unpublished write to any byte of a range.
    pub(crate) fn is_guarded(
        &self,
        range: Range<u64>,
        current: impl FnOnce() -> Option<SessionEpoch>,
    ) -> bool {
        self.discard_lost_guards(current);
        self.state.lock().buffered.is_guarded(range)
    }

    /// Gives the result of a flush of buffered writes, given that of its publication.
    pub(crate) fn end_flush(&self, published: Result<()>) -> Result<()> {
        self.edit(|state| state.buffered.end_flush(published))
    }

    /// Begins a read on a model that buffers its writes.
    pub(crate) fn read(&self, range: Range<u64>) -> Read<'_> {
        self.edit(|state| {
            let call_id = state.next_call_id();
            state.buffered.begin_read(call_id, range);
            Read { process: self, call_id }
        })
    }

    /// Begins a call that publishes the buffered writes, if there are any.
    pub(crate) fn publish(
        self: &Arc<Self>,
        intent: Intent,
        current: impl FnOnce() -> Option<SessionEpoch>,
    ) -> Publication {
        self.discard_lost_guards(current);
        self.edit(|state| {
            let call_id = state.next_call_id();
            state.buffered.begin_publication(call_id, intent);
            // Copying the writes here, if they can go at once, spares the thread that does the I/O.
            let started = state.buffered.start(call_id);
            Publication { process: self.clone(), call_id, intent, started, has_ended: false }
        })
    }

    /// Notes that the program has been given a publication's error.
    pub(crate) fn handle_reported(&self, call_id: CallId, error: &Error) {
        self.edit(|state| state.buffered.handle_reported(call_id, error));
    }

    /// How many bytes the handle has written and not published, leaving out those of its guards.
    pub(crate) fn unpublished_bytes(&self) -> u64 {
        self.state.lock().buffered.own_bytes()
    }

    /// A failure of the handle's writes that no call has returned yet.
    pub(crate) fn unreported_failure(&self) -> Option<Error> {
        let state = self.state.lock();
        state.pipeline.failure().or(state.buffered.unreported_loss()).cloned()
    }
}

/// A call that waits for the pipeline.
struct PipelineCall<'a> {
    process: &'a Process,
    call_id: CallId,
}

impl PipelineCall<'_> {
    async fn wait(
        self,
        timeout: impl Future<Output = Error>,
        end: fn(&mut Pipeline, CallId) -> Option<Result<()>>,
    ) -> Result<()> {
        let has_result = |state: &mut State| state.pipeline.has_result(self.call_id).then_some(());
        let waited = self.process.until(has_result, timeout).await;
        // A write may be let in just after its timeout, and must then not be reported as refused.
        self.process.edit(|state| end(&mut state.pipeline, self.call_id)).unwrap_or(waited)
    }
}

impl Drop for PipelineCall<'_> {
    fn drop(&mut self) {
        self.process.edit(|state| state.pipeline.end(self.call_id));
    }
}

/// A read in progress. Wait until it is [ready](Read::ready), get the bytes from the cache or a node,
/// and then [lay the process's writes over them](Read::overlay).
pub(crate) struct Read<'a> {
    process: &'a Process,
    call_id: CallId,
}

impl Read<'_> {
    pub(crate) async fn ready(&self, timeout: impl Future<Output = Error>) -> Result<()> {
        let is_ready = |state: &mut State| state.buffered.start_read(self.call_id).then_some(());
        self.process.until(is_ready, timeout).await
    }

    /// Returns true if the process has written all of the bytes, so that none need be fetched.
    pub(crate) fn overlay(
        &self,
        bytes: &mut [u8],
        current: impl FnOnce() -> Option<SessionEpoch>,
    ) -> bool {
        self.process.discard_lost_guards(current);
        self.process.state.lock().buffered.overlay(self.call_id, bytes)
    }
}

impl Drop for Read<'_> {
    fn drop(&mut self) {
        self.process.state.lock().buffered.end_read(self.call_id);
    }
}

/// A call that publishes. Dropping it before it has [run](Publication::run) to its end counts as an
/// unknown outcome.
pub(crate) struct Publication {
    process: Arc<Process>,
    pub(crate) call_id: CallId,
    intent: Intent,
    /// The writes to carry, or why there will be none, if that was known as soon as the call began.
    started: Option<Result<Diff>>,
    has_ended: bool,
}

impl Publication {
    /// Waits for the call's turn. `send` is then given the writes that it must carry, or else the
    /// reason why it cannot start.
    pub(crate) async fn run<F: Future<Output = Result<Outcome>>>(
        mut self,
        timeout: impl Future<Output = Error>,
        send: impl FnOnce(Result<Diff>) -> F,
    ) -> Result<Outcome> {
        let result = send(self.start(timeout).await).await;
        self.end(&result);
        result
    }

    async fn start(&mut self, timeout: impl Future<Output = Error>) -> Result<Diff> {
        let mut timeout = std::pin::pin!(timeout);
        self.process.settle(&mut timeout).await?;
        match self.started.take() {
            Some(started) => started,
            None => self.process.until(|state| state.buffered.start(self.call_id), timeout).await?,
        }
    }

    /// Whether the call may stop when its caller loses interest. One that may carry writes or free a
    /// lock must run to its end, or nobody would know what became of those.
    pub(crate) fn may_be_abandoned(&self) -> bool {
        let is_empty = matches!(&self.started, Some(Ok(diff)) if diff.0.is_empty());
        is_empty && matches!(self.intent, Intent::Sync | Intent::Word { .. })
    }

    fn end(&mut self, result: &Result<Outcome>) {
        self.has_ended = true;
        self.process.edit(|state| state.buffered.end_publication(self.call_id, result));
        self.process.changed.notify_waiters();
    }
}

impl Drop for Publication {
    fn drop(&mut self) {
        if !self.has_ended {
            self.end(&Err(Error::interrupted()));
        }
    }
}
