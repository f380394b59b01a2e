//! Pipelined writes: those that return once they are queued.
//!
//! One task, the *sender*, takes a batch from the queue, sends it, and comes back with the result.
//! So the writes reach the cluster in order. Every other call of the process *follows* the writes
//! that were queued before it began. It waits for no later ones, because another task may never stop
//! writing.
//!
//! A write that fails takes the rest of the queue with it, or the cluster would hold a later write
//! without an earlier one. The pipeline then refuses every call until a flush has reported the failure.

use std::collections::{BTreeMap, BTreeSet};

use dsm_consistency::{Diff, Run, pages_of};

use super::CallId;
use crate::{Error, Result};

/// A write is blocked while the queue holds this many bytes.
pub(super) const MAX_QUEUE_BYTES: usize = 1 << 20;
/// A batch that touches this many pages takes no more writes. A gossip replica applies a batch in one
/// step, and a full queue of words that each need a new page would hold it for longer than a heartbeat.
const FULL_BATCH_PAGES: usize = 1024;

/// What became of a new write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Admission {
    Queued {
        needs_sender: bool,
    },
    /// The queue is full. The call has its result when the write has been queued.
    Blocked,
}

#[derive(Debug)]
enum Call {
    /// A write that waits for room in the queue.
    Blocked(Run),
    /// A call that waits until this many writes have ended.
    Following(u64),
    Ended(Result<()>),
}

#[derive(Debug, Default)]
pub(super) struct Pipeline {
    /// Not empty only while there is a sender, so no write is ever stranded.
    queue: Vec<Run>,
    /// At least [`MAX_QUEUE_BYTES`] while any write is blocked, so no new write overtakes a blocked one.
    queue_bytes: usize,
    /// Set when an [`Admission`] asks for a sender, and cleared when `next_batch` returns `None`.
    has_sender: bool,
    /// How many writes have ever been queued.
    queued: u64,
    /// How many of them have succeeded or failed. The rest are in the sender's batch or the queue.
    ended: u64,
    /// How many of them a flush has reported as of unknown outcome, because it gave up waiting.
    reported_unknown: u64,
    /// A write's failure, kept until a flush has reported it. There is no sender meanwhile.
    failure: Option<Error>,
    calls: BTreeMap<CallId, Call>,
}

impl Pipeline {
    /// Whether a call may go ahead without following the pipeline.
    pub(super) fn is_idle(&self) -> bool {
        !self.has_sender && self.failure.is_none()
    }

    pub(super) fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    pub(super) fn write(&mut self, call_id: CallId, run: Run) -> Result<Admission> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        if self.queue_bytes >= MAX_QUEUE_BYTES {
            self.calls.insert(call_id, Call::Blocked(run));
            return Ok(Admission::Blocked);
        }
        self.push(run);
        let needs_sender = !self.has_sender;
        self.has_sender = true;
        Ok(Admission::Queued { needs_sender })
    }

    fn push(&mut self, run: Run) {
        self.queue_bytes += run.data.len() + Run::OVERHEAD;
        self.queue.push(run);
        self.queued += 1;
    }

    /// Begins a call that must come after the writes that are queued so far.
    pub(super) fn follow(&mut self, call_id: CallId) {
        let call = match &self.failure {
            Some(failure) => Call::Ended(Err(failure.clone())),
            None if self.ended == self.queued => Call::Ended(Ok(())),
            None => Call::Following(self.queued),
        };
        self.calls.insert(call_id, call);
    }

    pub(super) fn has_result(&self, call_id: CallId) -> bool {
        matches!(self.calls.get(&call_id), Some(Call::Ended(_)))
    }

    /// Forgets a call, and returns its result if it has one. A blocked write is withdrawn.
    pub(super) fn end(&mut self, call_id: CallId) -> Option<Result<()>> {
        match self.calls.remove(&call_id)? {
            Call::Ended(result) => Some(result),
            Call::Blocked(_) | Call::Following(_) => None,
        }
    }

    /// As [`Pipeline::end`], for a flush that is about to return.
    ///
    /// A flush with no result must report an unknown outcome. The program then knows that the writes
    /// which it waited for may fail, so if they do, that is not reported again.
    pub(super) fn end_flush(&mut self, call_id: CallId) -> Option<Result<()>> {
        match self.calls.get(&call_id) {
            Some(&Call::Following(writes)) => {
                self.reported_unknown = self.reported_unknown.max(writes)
            }
            Some(Call::Ended(Err(error))) if self.failure.as_ref() == Some(error) => {
                self.failure = None;
            }
            Some(Call::Ended(_) | Call::Blocked(_)) | None => {}
        }
        self.end(call_id)
    }

    /// Gives the sender its next batch, given how its last one fared. After `None` it must end.
    pub(super) fn next_batch(&mut self, last: Result<()>) -> Option<Diff> {
        debug_assert!(self.has_sender && self.failure.is_none());
        if last.is_err() {
            self.queue.clear();
            self.queue_bytes = 0;
        }
        self.has_sender = !self.queue.is_empty();
        self.ended = self.queued - self.queue.len() as u64;
        let batch = self.take_batch();
        self.failure = last.clone().err().filter(|_| self.queued > self.reported_unknown);

        for (call_id, call) in std::mem::take(&mut self.calls) {
            let call = match call {
                Call::Blocked(_) | Call::Following(_) if last.is_err() => Call::Ended(last.clone()),
                Call::Following(writes) if writes <= self.ended => Call::Ended(Ok(())),
                Call::Blocked(run) if self.queue_bytes < MAX_QUEUE_BYTES => {
                    self.push(run);
                    Call::Ended(Ok(()))
                }
                unchanged => unchanged,
            };
            self.calls.insert(call_id, call);
        }
        self.has_sender.then_some(batch)
    }

    fn take_batch(&mut self) -> Diff {
        let mut pages = BTreeSet::new();
        let mut len = 0;
        while len < self.queue.len() && pages.len() < FULL_BATCH_PAGES {
            pages.extend(pages_of(self.queue[len].range()));
            len += 1;
        }
        let batch = Diff(self.queue.drain(..len).collect());
        self.queue_bytes -= batch.approx_bytes();
        batch
    }

    /// Checks what the fields' comments say. It looks at every call, so only tests can afford it.
    #[cfg(test)]
    pub(super) fn assert_invariants(&self) {
        assert!(self.has_sender || (self.queue.is_empty() && self.ended == self.queued));
        assert!(!self.has_sender || self.failure.is_none());
        for call in self.calls.values() {
            match *call {
                Call::Blocked(_) => assert!(self.queue_bytes >= MAX_QUEUE_BYTES),
                Call::Following(writes) => assert!(self.ended < writes && writes <= self.queued),
                Call::Ended(_) => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use dsm_consistency::PAGE_SIZE;

    use super::*;

    const WRITES: u64 = 3000;
    const FOLLOWER: CallId = CallId(WRITES);

    /// A pipeline with words that are `stride` apart in its queue, and a call that follows them.
    fn of_words(stride: usize) -> Pipeline {
        let mut pipeline = Pipeline::default();
        for at in 0..WRITES {
            let run = Run { offset: at * stride as u64, data: "12345678".into() };
            pipeline.write(CallId(at), run).unwrap();
        }
        pipeline.follow(FOLLOWER);
        pipeline
    }

    fn batch_sizes(mut pipeline: Pipeline) -> Vec<usize> {
        let mut sizes = Vec::new();
        while let Some(batch) = pipeline.next_batch(Ok(())) {
            pipeline.assert_invariants();
            assert!(!pipeline.has_result(FOLLOWER));
            sizes.push(batch.0.len());
        }
        assert_eq!(pipeline.end(FOLLOWER), Some(Ok(())));
        sizes
    }

    #[test]
    fn a_batch_ends_once_it_touches_many_pages() {
        assert_eq!(batch_sizes(of_words(16)), [3000]);
        assert_eq!(batch_sizes(of_words(PAGE_SIZE)), [1024, 1024, 952]);
    }

    #[test]
    fn a_batch_that_fails_takes_the_rest_of_the_queue_with_it() {
        let mut pipeline = of_words(PAGE_SIZE);
        pipeline.next_batch(Ok(())).unwrap();
        assert_eq!(pipeline.next_batch(Err(Error::unexpected())), None);
        pipeline.assert_invariants();
        assert_eq!(pipeline.end_flush(FOLLOWER), Some(Err(Error::unexpected())));
        assert!(pipeline.is_idle());
    }
}
