//! Making one call of many small ones that are waiting at the same time.
//!
//! A call costs a task here, and a number, a proposal and a stored result on every node. That is far
//! more than a few bytes cost to read or write. So callers only add their access to a batch, and
//! whatever has gathered by the time that the batch can leave goes out as one call. Only a few are in
//! flight at once, so under load they grow large, and a lone access waits for nothing.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use crate::net::Deadline;
use crate::runtime::Runtime;
use crate::{Error, Result};

/// Only accesses of up to this many bytes are worth combining.
pub(crate) const MAX_BATCHED_ACCESS: usize = 4 << 10;
/// A batch that holds this many bytes takes no more accesses.
const FULL_BATCH_BYTES: usize = 32 << 10;
const BATCHES_IN_FLIGHT: usize = 3;
/// The batches in flight may be stuck, waiting for a lease or for a leader. So a batch waits for one
/// of them to end for only this long, and then leaves anyway.
const MAX_BATCH_DELAY: Duration = Duration::from_millis(1);
/// The most by which an access's deadline may differ from that of the batch that it joins.
const DEADLINE_SLACK: Duration = Duration::from_millis(50);

type Caller<Answer> = oneshot::Sender<Result<Answer>>;

#[derive(Debug)]
struct Batch<Access, Answer> {
    calls: Vec<(Access, Caller<Answer>)>,
    approx_bytes: usize,
    /// The deadline of its first access.
    deadline: Deadline,
}

impl<Access, Answer> Batch<Access, Answer> {
    /// An access shares the batch's deadline, so its own must be nearly the same.
    fn has_room(&self, deadline: Deadline) -> bool {
        let apart = deadline.at.max(self.deadline.at) - deadline.at.min(self.deadline.at);
        self.approx_bytes < FULL_BATCH_BYTES && apart <= DEADLINE_SLACK.min(deadline.timeout / 10)
    }
}

#[derive(Debug)]
pub(crate) struct Combiner<Access, Answer> {
    /// The batches that have not been sent yet, oldest first. There is one [`SendDuty`] for each.
    batches: Mutex<VecDeque<Batch<Access, Answer>>>,
    in_flight: Arc<Semaphore>,
    /// How long a batch waits for a permit from `in_flight`; `None` for no limit.
    max_delay: Option<Duration>,
}

impl<Access, Answer> Default for Combiner<Access, Answer> {
    fn default() -> Self {
        let in_flight = Arc::new(Semaphore::new(BATCHES_IN_FLIGHT));
        Self { batches: Mutex::default(), in_flight, max_delay: Some(MAX_BATCH_DELAY) }
    }
}

impl<Access, Answer> Combiner<Access, Answer> {
    /// A combiner whose batches go in order, each after the one before it has ended.
    pub(crate) fn one_at_a_time() -> Self {
        let in_flight = Arc::new(Semaphore::new(1));
        Self { batches: Mutex::default(), in_flight, max_delay: None }
    }
}

impl<Access: Send + 'static, Answer: Send + 'static> Combiner<Access, Answer> {
    /// Adds an access to the open batch, and waits for its answer. If it opens the batch, `perform` is
    /// called for a function that answers each access in it, in order.
    pub(crate) async fn call<P, F>(
        self: &Arc<Self>,
        runtime: &Runtime,
        access: Access,
        approx_bytes: usize,
        deadline: Deadline,
        perform: impl FnOnce() -> P,
    ) -> Result<Answer>
    where
        P: FnOnce(Vec<Access>, Deadline) -> F + Send + 'static,
        F: Future<Output = Vec<Result<Answer>>> + Send + 'static,
    {
        // Once an access is in a batch, another caller's task may send it, so a client that closes
        // leaves its outcome unknown. Only before that can it be refused for certain.
        if runtime.is_stopped() {
            return Err(runtime.explain(Error::closed()));
        }
        let (caller, mut answer) = oneshot::channel();
        if let Some(duty) = self.join(access, approx_bytes, deadline, caller) {
            runtime.background(duty.send(perform()));
        }
        let answer = poll_fn(|context| {
            runtime.origin.check()?;
            answer
                .poll_unpin(context)
                .map(|answer| answer.unwrap_or_else(|_| Err(Error::interrupted())))
        });
        answer.await.map_err(|error| runtime.explain(error))
    }

    /// As [`Combiner::call`], but an access that is too large to be worth combining goes alone.
    pub(crate) async fn call_if_small<P, F>(
        self: &Arc<Self>,
        runtime: &Runtime,
        access: Access,
        approx_bytes: usize,
        deadline: Deadline,
        perform: impl FnOnce() -> P,
    ) -> Result<Answer>
    where
        P: FnOnce(Vec<Access>, Deadline) -> F + Send + 'static,
        F: Future<Output = Vec<Result<Answer>>> + Send + 'static,
    {
        if approx_bytes <= MAX_BATCHED_ACCESS {
            return self.call(runtime, access, approx_bytes, deadline, perform).await;
        }
        let alone = perform()(vec![access], deadline);
        runtime.call(async move { alone.await.swap_remove(0) }).await
    }

    /// Adds an access to the newest batch. If that takes a new batch, the caller must have it sent.
    fn join(
        self: &Arc<Self>,
        access: Access,
        approx_bytes: usize,
        deadline: Deadline,
        caller: Caller<Answer>,
    ) -> Option<SendDuty<Access, Answer>> {
        let mut batches = self.batches.lock();
        if let Some(open) = batches.back_mut()
            && open.has_room(deadline)
        {
            open.calls.push((access, caller));
            open.approx_bytes += approx_bytes;
            return None;
        }
        batches.push_back(Batch { calls: vec![(access, caller)], approx_bytes, deadline });
        Some(SendDuty(Some(self.clone())))
    }
}

/// The duty to send the oldest batch. If the client closes first, dropping it fails that batch.
struct SendDuty<Access, Answer>(Option<Arc<Combiner<Access, Answer>>>);

impl<Access, Answer> Drop for SendDuty<Access, Answer> {
    fn drop(&mut self) {
        self.take();
    }
}

impl<Access, Answer> SendDuty<Access, Answer> {
    fn take(&mut self) -> Option<Batch<Access, Answer>> {
        self.0.take()?.batches.lock().pop_front()
    }

    /// Waits for a place in flight, and sends the oldest batch. The accesses whose callers have gone by
    /// then are left out, and the call is abandoned if all the rest go too.
    async fn send<F>(mut self, perform: impl FnOnce(Vec<Access>, Deadline) -> F)
    where
        F: Future<Output = Vec<Result<Answer>>>,
    {
        let Some(combiner) = &self.0 else { return };
        let permit = combiner.in_flight.clone().acquire_owned();
        let _permit = match combiner.max_delay {
            Some(max_delay) => tokio::time::timeout(max_delay, permit).await.ok(),
            None => Some(permit.await),
        };
        let Some(Batch { calls, deadline, .. }) = self.take() else { return };
        let (accesses, mut callers): (Vec<Access>, Vec<Caller<Answer>>) =
            calls.into_iter().filter(|(_, caller)| !caller.is_closed()).unzip();
        let abandoned = async {
            for caller in &mut callers {
                caller.closed().await;
            }
        };
        // Boxed, or this task would be as large as the call, and copied several times as it is spawned.
        let answers = tokio::select! {
            biased;
            () = abandoned => return,
            answers = Box::pin(perform(accesses, deadline)) => answers,
        };
        debug_assert_eq!(answers.len(), callers.len());
        for (caller, answer) in callers.into_iter().zip(answers) {
            caller.send(answer).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use futures::future::join_all;
    use tokio::time::Instant;

    use super::*;

    fn deadline(seconds: u64) -> Deadline {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        Deadline { at: *START + Duration::from_secs(seconds), timeout: Duration::from_secs(60) }
    }

    /// Each caller is answered with the batch that it was in.
    async fn call(
        combiner: &Arc<Combiner<u8, Vec<u8>>>,
        runtime: &Runtime,
        access: u8,
    ) -> Result<Vec<u8>> {
        let perform = async |accesses: Vec<u8>, _| vec![Ok(accesses.clone()); accesses.len()];
        combiner.call(runtime, access, FULL_BATCH_BYTES / 2, deadline(60), || perform).await
    }

    #[tokio::test]
    async fn waiting_calls_share_a_batch_until_it_is_full_and_dropped_ones_are_left_out() {
        let combiner = Arc::default();
        let runtime = Runtime::current();
        assert!(call(&combiner, &runtime, 0).now_or_never().is_none());
        let answers = join_all((1..=4).map(|access| call(&combiner, &runtime, access))).await;
        assert_eq!(answers, [vec![1], vec![2, 3], vec![2, 3], vec![4]].map(Ok));
    }

    #[tokio::test]
    async fn a_call_does_not_join_one_that_has_less_time_left() {
        let combiner = Arc::<Combiner<u8, usize>>::default();
        let runtime = Runtime::current();
        let perform = async |accesses: Vec<u8>, _| vec![Ok(accesses.len()); accesses.len()];
        let call = |seconds| combiner.call(&runtime, 0, 1, deadline(seconds), || perform);
        assert_eq!(join_all([1, 60, 60].map(call)).await, [1, 2, 2].map(Ok));
    }

    #[tokio::test]
    async fn batches_that_are_stuck_do_not_hold_up_the_next() {
        let combiner = Arc::<Combiner<u8, Vec<u8>>>::default();
        let runtime = Runtime::current();
        let stuck = |_| {
            combiner
                .call(&runtime, 0, FULL_BATCH_BYTES, deadline(60), || |_, _| std::future::pending())
        };
        tokio::select! {
            biased;
            _ = join_all((0..BATCHES_IN_FLIGHT).map(stuck)) => unreachable!(),
            answer = call(&combiner, &runtime, 1) => assert_eq!(answer, Ok(vec![1])),
        }
    }

    #[tokio::test]
    async fn closing_the_client_fails_a_batch_that_has_not_left() {
        let combiner = Arc::default();
        let runtime = Runtime::current();
        let (early, ()) =
            tokio::join!(biased; call(&combiner, &runtime, 1), async { runtime.stop() });
        assert!(matches!(early, Err(Error::OutcomeUnknown { .. })), "{early:?}");
        assert!(matches!(call(&combiner, &runtime, 2).await, Err(Error::Closed { .. })));
    }
}
