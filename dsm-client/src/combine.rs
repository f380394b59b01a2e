//! Making one call of many small ones that are waiting at the same time.
//!
//! A call costs a task here, and a number, a proposal and a stored result on every node. That is far
//! more than a few bytes cost to read or write. So callers only add their access to a batch, and
//! whatever has gathered by the time that the client's thread runs goes out as one call. A lone access
//! waits for nothing.
//!
//! All the accesses of a batch are under way at once, so any order among them keeps every model.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::runtime::Runtime;
use crate::{Error, Result};

/// Only accesses of up to this many bytes are worth combining.
pub(crate) const SMALL: usize = 4 << 10;
/// A batch that weighs this much takes no more.
const FULL: usize = 32 << 10;

type Caller<Answer> = oneshot::Sender<Result<Answer>>;

#[derive(Debug)]
struct Batch<Ask, Answer> {
    calls: Vec<(Ask, Caller<Answer>)>,
    weight: usize,
}

/// The batches that have not been sent yet, oldest first. There is one [`Turn`] for each.
#[derive(Debug)]
pub(crate) struct Combiner<Ask, Answer>(Arc<Mutex<VecDeque<Batch<Ask, Answer>>>>);

impl<Ask, Answer> Default for Combiner<Ask, Answer> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

/// The duty to send the oldest batch. If the client closes first, dropping it fails that batch.
struct Turn<Ask, Answer>(Option<Combiner<Ask, Answer>>);

impl<Ask, Answer> Turn<Ask, Answer> {
    fn take(&mut self) -> Option<Batch<Ask, Answer>> {
        self.0.take()?.0.lock().pop_front()
    }
}

impl<Ask, Answer> Drop for Turn<Ask, Answer> {
    fn drop(&mut self) {
        self.take();
    }
}

impl<Ask: Send + 'static, Answer: Send + 'static> Combiner<Ask, Answer> {
    /// Adds an access to the open batch, and waits for its answer. If it opens the batch, `perform` is
    /// called for a function that answers each access in it, in order.
    ///
    /// A batch is abandoned when all of its callers are.
    pub(crate) async fn call<P, F, Answers>(
        &self,
        runtime: &Runtime,
        (ask, weight): (Ask, usize),
        perform: impl FnOnce() -> P,
    ) -> Result<Answer>
    where
        P: FnOnce(Vec<Ask>) -> F + Send + 'static,
        F: Future<Output = Answers> + Send,
        Answers: IntoIterator<Item = Result<Answer>>,
    {
        runtime.check_open()?;
        let (caller, answer) = oneshot::channel();
        if let Some(mut turn) = self.join(ask, weight, caller) {
            let perform = perform();
            runtime.background(async move {
                let calls = turn.take().into_iter().flat_map(|batch| batch.calls);
                let (asks, mut callers): (Vec<Ask>, Vec<Caller<Answer>>) =
                    calls.filter(|(_, caller)| !caller.is_closed()).unzip();
                let abandoned = async {
                    for caller in &mut callers {
                        caller.closed().await;
                    }
                };
                let answers = tokio::select! {
                    biased;
                    () = abandoned => return,
                    answers = async { perform(asks).await } => answers,
                };
                callers
                    .into_iter()
                    .zip(answers)
                    .for_each(|(caller, answer)| drop(caller.send(answer)));
            });
        }
        answer.await.unwrap_or_else(|_| Err(Error::interrupted()))
    }

    fn join(&self, ask: Ask, weight: usize, caller: Caller<Answer>) -> Option<Turn<Ask, Answer>> {
        let mut batches = self.0.lock();
        if let Some(open) = batches.back_mut().filter(|batch| batch.weight < FULL) {
            open.calls.push((ask, caller));
            open.weight += weight;
            return None;
        }
        batches.push_back(Batch { calls: vec![(ask, caller)], weight });
        Some(Turn(Some(Self(self.0.clone()))))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::future::join_all;

    use super::*;

    /// Each caller is answered with the batch that it was in.
    async fn call(combiner: &Combiner<u8, Vec<u8>>, runtime: &Runtime, ask: u8) -> Result<Vec<u8>> {
        let perform = async |asks: Vec<u8>| std::iter::repeat(Ok(asks));
        combiner.call(runtime, (ask, FULL / 2), || perform).await
    }

    #[tokio::test]
    async fn waiting_calls_share_a_batch_until_it_is_full_and_dropped_ones_are_left_out() {
        let (combiner, runtime) = (Combiner::default(), Runtime::current());
        assert!(call(&combiner, &runtime, 0).now_or_never().is_none());
        let answers = join_all((1..=4).map(|ask| call(&combiner, &runtime, ask))).await;
        assert_eq!(answers, [vec![1], vec![2, 3], vec![2, 3], vec![4]].map(Ok));
    }

    #[tokio::test]
    async fn closing_the_client_fails_a_batch_that_has_not_left() {
        let (combiner, runtime) = (Combiner::default(), Runtime::current());
        let (early, ()) =
            tokio::join!(biased; call(&combiner, &runtime, 1), async { runtime.stop() });
        assert!(matches!(early, Err(Error::OutcomeUnknown { .. })), "{early:?}");
        assert!(matches!(call(&combiner, &runtime, 2).await, Err(Error::Closed { .. })));
    }
}
