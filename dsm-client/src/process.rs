//! The writes of one process that the cluster does not have yet.
//!
//! They are of two kinds. *Buffered* writes wait here until the process synchronizes, and its reads
//! see them laid over the page. *Pipelined* writes are already on their way, and its reads wait for
//! them. Either way a process always reads its own writes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dsm_consistency::limits::MAX_RELEASE;
use dsm_consistency::{Diff, Refusal, Run, WriteBuffer};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{Error, Result};

/// A pipelined write waits while the queue weighs this much.
const QUEUE_WEIGHT: usize = 1 << 20;

/// One guard's buffer among those of its process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct GuardId(pub(crate) u64);

#[derive(Debug, Default)]
struct State {
    own: WriteBuffer,
    /// Where one of these overlaps `own`, it holds the later write.
    guards: BTreeMap<GuardId, WriteBuffer>,
    queue: Vec<Run>,
    queue_weight: usize,
    /// Whether a task is sending the queue, or publishing a buffer.
    sending: bool,
    /// How often that task has come for the queue.
    rounds: u64,
    /// The first pipelined write that failed, until `flush` has reported it.
    failure: Option<Error>,
}

#[derive(Debug, Default)]
pub(crate) struct Process {
    /// Whether the handle's reads must consult `state`. It is all that a cache hit looks at.
    pending: AtomicBool,
    state: Mutex<State>,
    changed: Notify,
}

/// Buffered writes that are being published. Until this is dropped, the process's reads wait.
pub(crate) struct Publication {
    process: Arc<Process>,
    own: Diff,
    guarded: Diff,
}

impl Publication {
    pub(crate) fn diff(&self) -> Diff {
        Diff([&self.own.0[..], &self.guarded.0[..]].concat())
    }

    /// Nothing was published, so the handle's own writes go back for the next attempt.
    pub(crate) fn take_back(self) {
        self.process.edit(|state| {
            for run in self.own.0.iter().chain(&std::mem::take(&mut state.own).into_diff().0) {
                state.own.write(run.offset, &run.data);
            }
        });
    }
}

impl Drop for Publication {
    fn drop(&mut self) {
        self.process.edit(|state| state.sending = false);
        self.process.changed.notify_waiters();
    }
}

impl Process {
    #[inline]
    pub(crate) fn is_pending(&self) -> bool {
        self.pending.load(Ordering::Acquire)
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = edit(&mut state);
        self.pending.store(
            state.own.bytes() > 0 || state.sending || state.failure.is_some(),
            Ordering::Release,
        );
        result
    }

    async fn when<T>(&self, mut ready: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(result) = self.edit(&mut ready) {
                return result;
            }
            changed.await;
        }
    }

    /// Waits for the writes made so far, and no later ones: another task may never stop writing.
    async fn earlier_writes(&self, failure: impl Fn(&mut State) -> Option<Error>) -> Result<()> {
        // The next round takes the queue, and the one after that says how it fared.
        let enough = self.state.lock().rounds + 2;
        let ended = |state: &mut State| {
            (!state.sending || state.rounds >= enough).then(|| failure(state).map_or(Ok(()), Err))
        };
        self.when(ended).await
    }

    /// Waits until the cluster has the writes that are on their way, and fails if a pipelined one did.
    pub(crate) async fn settle(&self) -> Result<()> {
        self.earlier_writes(|state| state.failure.clone()).await
    }

    /// As [`Process::settle`], but a failure is reported only this once.
    pub(crate) async fn flush(&self) -> Result<()> {
        self.earlier_writes(|state| state.failure.take()).await
    }

    /// Queues a pipelined write. Returns true if the caller must start a task to send the queue.
    pub(crate) async fn enqueue(&self, run: Run) -> Result<bool> {
        let mut run = Some(run);
        self.when(|state| {
            if let Some(failure) = &state.failure {
                return Some(Err(failure.clone()));
            }
            let run = run.take_if(|_| state.queue_weight < QUEUE_WEIGHT)?;
            state.queue_weight += run.data.len() + Run::OVERHEAD;
            state.queue.push(run);
            Some(Ok(!std::mem::replace(&mut state.sending, true)))
        })
        .await
    }

    /// Takes the writes to send next, given how the last ones fared. After `None` the task must end.
    pub(crate) fn dequeue(&self, last: Result<()>) -> Option<Diff> {
        let writes = self.edit(|state| {
            let writes = std::mem::take(&mut state.queue);
            (state.queue_weight, state.failure) = (0, last.err());
            state.rounds += 1;
            state.sending = state.failure.is_none() && !writes.is_empty();
            state.sending.then_some(Diff(writes))
        });
        self.changed.notify_waiters();
        writes
    }

    /// Buffers a write for the handle, or for one of its guards.
    pub(crate) fn buffer(&self, guard: Option<GuardId>, offset: u64, data: &[u8]) -> Result<()> {
        let range = offset..offset + data.len() as u64;
        self.edit(|State { own, guards, .. }| {
            let (target, beside) = match guard {
                Some(guard) => (&*guards.entry(guard).or_default(), own.bytes()),
                None => (&*own, guards.values().map(WriteBuffer::bytes).max().unwrap_or(0)),
            };
            let len =
                beside + target.bytes() + data.len() as u64 - target.bytes_within(range.clone());
            if len > MAX_RELEASE {
                return Err(Error::refused(Refusal::ReleaseTooLarge { len }));
            }
            match guard {
                Some(guard) => guards.entry(guard).or_default().write(offset, data),
                None => {
                    guards.values_mut().for_each(|earlier| earlier.erase(range.clone()));
                    own.write(offset, data);
                }
            }
            Ok(())
        })
    }

    /// Lays buffered writes over bytes that were read. Returns true if one buffer covered them all.
    pub(crate) fn overlay(&self, guard: Option<GuardId>, offset: u64, bytes: &mut [u8]) -> bool {
        if guard.is_none() && !self.is_pending() {
            return bytes.is_empty();
        }
        let (state, len) = (self.state.lock(), bytes.len() as u64);
        let buffers = [Some(&state.own), guard.and_then(|guard| state.guards.get(&guard))];
        buffers.iter().flatten().for_each(|buffer| buffer.overlay(offset, bytes));
        buffers.iter().flatten().any(|buffer| buffer.bytes_within(offset..offset + len) == len)
    }

    /// Takes the handle's buffer, and a guard's, once nothing else is on its way.
    pub(crate) async fn publication(
        self: &Arc<Self>,
        guard: Option<GuardId>,
    ) -> Result<Publication> {
        self.when(|state| {
            if state.sending {
                return None;
            }
            if let Some(failure) = &state.failure {
                return Some(Err(failure.clone()));
            }
            state.sending = true;
            let guarded =
                guard.and_then(|guard| state.guards.remove(&guard)).unwrap_or_default().into_diff();
            Some(Ok(Publication {
                process: self.clone(),
                own: std::mem::take(&mut state.own).into_diff(),
                guarded,
            }))
        })
        .await
    }

    pub(crate) fn discard(&self, guard: GuardId) {
        self.state.lock().guards.remove(&guard);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_flush_waits_for_the_writes_before_it_and_not_for_those_after() {
        let process = Process::default();
        let write = || {
            let run = Run { offset: 0, data: vec![1].into() };
            process.enqueue(run).now_or_never().unwrap().unwrap()
        };
        write();
        let mut flush = Box::pin(process.flush());
        for _ in 0..2 {
            assert_eq!((&mut flush).now_or_never(), None);
            write();
            assert!(process.dequeue(Ok(())).is_some());
        }
        assert_eq!(flush.now_or_never(), Some(Ok(())));
    }
}
