//! The runtime that openraft runs on: tokio's, with nothing left to a chance that has no seed.
//!
//! Election timeouts are drawn through the host's [`Entropy`], and watch channels wake their
//! receivers in a fixed order. So a simulation can replay an election.

use std::sync::Arc;
use std::time::Duration;

use dsm_wire::{Entropy, watch};
use openraft_rt::watch::{RecvError, SendError, Watch, WatchReceiver, WatchSender};
use openraft_rt::{AsyncRuntime, OptionalSend, OptionalSync};
use openraft_rt_tokio::{TokioInstant, TokioMpsc, TokioMutex, TokioOneshot, TokioRuntime};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::task::{JoinError, JoinHandle};
use tokio::time::{Sleep, Timeout};

tokio::task_local! {
    /// openraft asks for chance with no argument to say which node is asking.
    static ENTROPY: Arc<dyn Entropy>;
}

/// Runs a future, and every task that openraft spawns from it, with this source of chance.
pub(super) fn with_entropy<F: Future>(
    entropy: Arc<dyn Entropy>,
    future: F,
) -> impl Future<Output = F::Output> {
    ENTROPY.scope(entropy, future)
}

#[derive(Debug)]
pub(crate) struct Runtime(TokioRuntime);

impl AsyncRuntime for Runtime {
    type JoinError = JoinError;
    type JoinHandle<T: OptionalSend + 'static> = JoinHandle<T>;
    type Sleep = Sleep;
    type Instant = TokioInstant;
    type TimeoutError = tokio::time::error::Elapsed;
    type Timeout<R, T: Future<Output = R> + OptionalSend> = Timeout<T>;
    type ThreadLocalRng = SmallRng;
    type Mpsc = TokioMpsc;
    type Watch = Ordered<()>;
    type Oneshot = TokioOneshot;
    type Mutex<T: OptionalSend + 'static> = TokioMutex<T>;

    fn spawn<T>(future: T) -> JoinHandle<T::Output>
    where
        T: Future + OptionalSend + 'static,
        T::Output: OptionalSend + 'static,
    {
        match ENTROPY.try_with(Arc::clone) {
            Ok(entropy) => tokio::spawn(with_entropy(entropy, future)),
            Err(_) => tokio::spawn(future),
        }
    }

    fn thread_rng() -> SmallRng {
        let seed = ENTROPY.try_with(|entropy| entropy.draw());
        SmallRng::seed_from_u64(seed.unwrap_or_else(|_| rand::random()))
    }

    fn sleep(duration: Duration) -> Sleep {
        TokioRuntime::sleep(duration)
    }

    fn sleep_until(deadline: TokioInstant) -> Sleep {
        TokioRuntime::sleep_until(deadline)
    }

    /// openraft uses this to give up on a heartbeat after one interval and on a vote after three, and
    /// has no setting for either. No leader would last with a round trip longer than that. Waiting costs
    /// nothing, since the next request would only queue behind this one on the same stream.
    fn timeout<R, F: Future<Output = R> + OptionalSend>(limit: Duration, future: F) -> Timeout<F> {
        const STRETCH: u32 = 8;
        TokioRuntime::timeout(limit.saturating_mul(STRETCH), future)
    }

    fn timeout_at<R, F: Future<Output = R> + OptionalSend>(
        deadline: TokioInstant,
        future: F,
    ) -> Timeout<F> {
        TokioRuntime::timeout_at(deadline, future)
    }

    fn is_panic(error: &JoinError) -> bool {
        error.is_panic()
    }

    fn new(threads: usize) -> Self {
        Self(TokioRuntime::new(threads))
    }

    fn block_on<F: Future<Output = T>, T>(&mut self, future: F) -> T {
        self.0.block_on(future)
    }
}

/// One end of a [`watch`] channel, in the form that openraft wants. `Ordered<()>` names the kind.
#[derive(Clone)]
pub(crate) struct Ordered<End>(End);

impl Watch for Ordered<()> {
    type Sender<T: OptionalSend + OptionalSync> = Ordered<watch::Sender<T>>;
    type Receiver<T: OptionalSend + OptionalSync> = Ordered<watch::Receiver<T>>;
    type Ref<'a, T: OptionalSend + 'a> = watch::Ref<'a, T>;

    fn channel<T: OptionalSend + OptionalSync>(value: T) -> (Self::Sender<T>, Self::Receiver<T>) {
        let sender = watch::Sender::new(value);
        let receiver = sender.subscribe();
        (Ordered(sender), Ordered(receiver))
    }
}

impl<T: OptionalSend + OptionalSync> WatchSender<Ordered<()>, T> for Ordered<watch::Sender<T>> {
    fn send(&self, value: T) -> Result<(), SendError<T>> {
        if self.0.is_closed() {
            return Err(SendError(value));
        }
        self.0.send_replace(value);
        Ok(())
    }

    fn send_if_modified<F: FnOnce(&mut T) -> bool>(&self, edit: F) -> bool {
        self.0.send_if_modified(edit)
    }

    fn borrow_watched(&self) -> <Ordered<()> as Watch>::Ref<'_, T> {
        self.0.borrow()
    }

    fn subscribe(&self) -> <Ordered<()> as Watch>::Receiver<T> {
        Ordered(self.0.subscribe())
    }
}

impl<T: OptionalSend + OptionalSync> WatchReceiver<Ordered<()>, T> for Ordered<watch::Receiver<T>> {
    async fn changed(&mut self) -> Result<(), RecvError> {
        self.0.changed().await.map_err(|_| RecvError(()))
    }

    fn borrow_watched(&self) -> <Ordered<()> as Watch>::Ref<'_, T> {
        self.0.borrow()
    }

    fn borrow_and_update(&mut self) -> <Ordered<()> as Watch>::Ref<'_, T> {
        self.0.borrow_and_update()
    }
}
