//! The thread on which a client does its I/O.
//!
//! Every call that needs the network is handed to this thread as a task. So timers, sockets and
//! retries never depend on the caller's executor, or on the caller getting round to polling.
//!
//! Waking a thread costs more than a small call does. So a program with many clients does not get a
//! thread for each: they share a few, and each of those serves several clients every time it wakes.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio_util::future::FutureExt;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::fork::Origin;
use crate::net::Deadline;
use crate::{Error, Result};

/// The threads that clients may share. The first is the next to be given a new client.
static THREADS: Mutex<VecDeque<Weak<Thread>>> = Mutex::new(VecDeque::new());

/// A thread that runs a tokio runtime. It ends when this is dropped.
#[derive(Debug)]
pub(crate) struct Thread {
    handle: Handle,
    origin: Origin,
    _running: DropGuard,
}

impl Thread {
    pub(crate) fn start() -> Result<Arc<Self>> {
        let failed =
            |error| Error::unanswered(false, format!("cannot start the client's thread: {error}"));
        let ended = CancellationToken::new();
        let (sender, handle) = std::sync::mpsc::channel();
        let running = ended.clone().drop_guard();
        // The runtime is made on its own thread, because dropping one inside another panics.
        let run = move || match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                sender.send(Ok(runtime.handle().clone())).ok();
                runtime.block_on(ended.cancelled());
            }
            Err(error) => {
                sender.send(Err(error)).ok();
            }
        };
        std::thread::Builder::new().name("dsm-client".into()).spawn(run).map_err(failed)?;
        let handle = handle.recv().map_err(std::io::Error::other).flatten().map_err(failed)?;
        Ok(Arc::new(Self { handle, origin: Origin::here(), _running: running }))
    }

    /// The thread for a new client: a new one while there is less than one for every two cores, and
    /// after that each of those in turn.
    pub(crate) fn shared() -> Result<Arc<Self>> {
        let most = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        // The lock is never freed in a process that was forked while another thread held it.
        let Some(mut threads) = THREADS.try_lock_for(Duration::from_secs(1)) else {
            return Self::start();
        };
        threads.retain(|thread| thread.upgrade().is_some_and(|it| !it.origin.is_inherited()));
        let next = if threads.len() < most { None } else { threads.pop_front() };
        let thread = next.and_then(|thread| thread.upgrade()).map_or_else(Self::start, Ok)?;
        threads.push_back(Arc::downgrade(&thread));
        Ok(thread)
    }
}

/// Why a client has stopped by itself, once it has.
#[derive(Clone, Debug, Default)]
struct AbortCause(Arc<OnceLock<Error>>);

impl AbortCause {
    /// Puts the cause in an error that would otherwise have the program try again.
    fn explain(&self, error: Error) -> Error {
        match (self.0.get(), error) {
            (Some(cause), Error::Unavailable { .. } | Error::Closed { .. }) => cause.clone(),
            (Some(cause), Error::OutcomeUnknown { .. }) => Error::unanswered(true, cause),
            (_, error) => error,
        }
    }
}

/// One client's tasks.
#[derive(Clone, Debug)]
pub(crate) struct Runtime {
    handle: Handle,
    pub(crate) origin: Origin,
    stopped: CancellationToken,
    abort_cause: AbortCause,
    thread: Option<Arc<Thread>>,
}

impl Runtime {
    pub(crate) fn on(thread: Arc<Thread>) -> Self {
        let handle = thread.handle.clone();
        Self {
            handle,
            origin: thread.origin,
            stopped: CancellationToken::new(),
            abort_cause: AbortCause::default(),
            thread: Some(thread),
        }
    }

    /// Uses the caller's runtime instead of a thread, as a simulation must.
    pub(crate) fn current() -> Self {
        Self {
            handle: Handle::current(),
            origin: Origin::here(),
            stopped: CancellationToken::new(),
            abort_cause: AbortCause::default(),
            thread: None,
        }
    }

    /// For some of the client's tasks, which can also be stopped sooner.
    pub(crate) fn subgroup(&self) -> Self {
        Self { stopped: self.stopped.child_token(), ..self.clone() }
    }

    /// Ends all of its tasks.
    pub(crate) fn stop(&self) {
        self.stopped.cancel();
    }

    /// Has its calls fail with `cause` once it is stopped.
    pub(crate) fn set_abort_cause(&self, cause: Error) {
        self.abort_cause.0.get_or_init(|| cause);
    }

    pub(crate) fn abort_cause(&self) -> Option<&Error> {
        self.abort_cause.0.get()
    }

    /// The error to give the program in place of this one.
    pub(crate) fn explain(&self, error: Error) -> Error {
        self.abort_cause.explain(error)
    }

    /// Waits for the cluster until the deadline, or until it is stopped with an abort cause.
    ///
    /// A task that is stopped has an unknown outcome, but one that times out knows whether it has sent
    /// anything. Stopping polls each task a last time, and this ends its wait in that poll.
    pub(crate) async fn within<T>(
        &self,
        deadline: Deadline,
        future: impl Future<Output = T>,
    ) -> Option<T> {
        let mut wait = pin!(tokio::time::timeout_at(deadline.at, future));
        let poll = |context: &mut Context<'_>| match wait.as_mut().poll(context) {
            Poll::Pending if self.abort_cause.0.get().is_some() => Poll::Ready(None),
            polled => polled.map(Result::ok),
        };
        poll_fn(poll).await
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stopped.is_cancelled()
    }

    /// A deadline by this runtime's clock. A thread of the client's own keeps real time, even if the
    /// caller is a test that has paused the clock of its runtime.
    pub(crate) fn deadline(&self, timeout: Duration) -> Deadline {
        match self.thread {
            Some(_) => Deadline::starting_at(std::time::Instant::now().into(), timeout),
            None => Deadline::after(timeout),
        }
    }

    /// Whether a deadline has passed by this runtime's clock. Any thread may ask.
    pub(crate) fn has_reached(&self, deadline: Deadline) -> bool {
        self.deadline(Duration::ZERO).at >= deadline.at
    }

    /// Runs a task that nobody waits for, until it ends or the client stops.
    pub(crate) fn background(&self, task: impl Future<Output = ()> + Send + 'static) {
        if !self.origin.is_inherited() {
            self.handle.spawn(self.stopped.clone().run_until_cancelled_owned(task));
        }
    }

    /// Runs a call. Dropping the returned future abandons it.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        call: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Call<T> {
        let spawn = || self.handle.spawn(call.with_cancellation_token_owned(self.stopped.clone()));
        let can_run = !self.origin.is_inherited() && !self.is_stopped();
        let task = if can_run { Some(spawn()) } else { None };
        Call { task, origin: self.origin, abort_cause: self.abort_cause.clone(), abandon: true }
    }

    /// Runs a call to its end, even if the returned future is dropped.
    pub(crate) fn finish<T: Send + 'static>(
        &self,
        call: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Call<T> {
        let mut call = self.call(call);
        call.abandon = false;
        call
    }
}

/// The result of a task on the client's thread. Any executor can poll it.
#[derive(Debug)]
pub(crate) struct Call<T> {
    /// Absent if the client could run no task.
    task: Option<JoinHandle<Option<Result<T>>>>,
    origin: Origin,
    abort_cause: AbortCause,
    /// Whether dropping this aborts the task.
    abandon: bool,
}

impl<T> Future for Call<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        self.origin.check()?;
        let Some(task) = &mut self.task else {
            return Poll::Ready(Err(self.abort_cause.explain(Error::closed())));
        };
        let ended = ready!(Pin::new(task).poll(context));
        let result = match ended.map_err(|error| error.try_into_panic()) {
            Ok(Some(result)) => result,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Ok(None) | Err(Err(_)) => Err(Error::interrupted()),
        };
        Poll::Ready(result.map_err(|error| self.abort_cause.explain(error)))
    }
}

impl<T> Drop for Call<T> {
    fn drop(&mut self) {
        if self.abandon
            && !self.origin.is_inherited()
            && let Some(task) = &self.task
        {
            task.abort();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use futures::executor::block_on;

    use super::*;

    #[test]
    fn clients_share_threads_and_one_stops_without_the_others() {
        let cores = std::thread::available_parallelism().unwrap().get();
        let clients: Vec<_> = (0..=cores).map(|_| Runtime::on(Thread::shared().unwrap())).collect();
        let stuck = clients[0].call(std::future::pending::<Result<()>>());
        clients[0].stop();
        assert!(matches!(block_on(stuck), Err(Error::OutcomeUnknown { .. })));

        let thread =
            |client: &Runtime| block_on(client.call(async { Ok(std::thread::current().id()) }));
        let threads: HashSet<_> = clients[1..].iter().map(|it| thread(it).unwrap()).collect();
        assert_eq!(threads.len(), cores.div_ceil(2));
    }
}
