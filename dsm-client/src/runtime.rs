//! The thread on which a client does its I/O.
//!
//! Every call that needs the network is handed to this thread as a task. So timers, sockets and
//! retries never depend on the caller's executor, or on the caller getting round to polling.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::{Error, Result};

#[derive(Clone, Debug)]
pub(crate) struct Runtime {
    handle: Handle,
    stopped: CancellationToken,
}

impl Runtime {
    /// Starts the thread. It runs until [`Runtime::stop`].
    pub(crate) fn start() -> Result<Self> {
        let failed =
            |error| Error::unanswered(false, format!("cannot start the client's thread: {error}"));
        let (stopped, (sender, handle)) = (CancellationToken::new(), std::sync::mpsc::channel());
        let until = stopped.clone();
        // The runtime is made on its own thread, because dropping one inside another panics.
        let run = move || match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                sender.send(Ok(runtime.handle().clone())).ok();
                runtime.block_on(until.cancelled());
            }
            Err(error) => drop(sender.send(Err(error))),
        };
        std::thread::Builder::new().name("dsm-client".into()).spawn(run).map_err(failed)?;
        let handle = handle.recv().map_err(std::io::Error::other).flatten().map_err(failed)?;
        Ok(Self { handle, stopped })
    }

    /// Uses the caller's runtime instead of a thread, as a simulation must.
    pub(crate) fn current() -> Self {
        Self { handle: Handle::current(), stopped: CancellationToken::new() }
    }

    pub(crate) fn stop(&self) {
        self.stopped.cancel();
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stopped.is_cancelled()
    }

    /// Runs a task that nobody waits for, until it ends or the client stops.
    pub(crate) fn background(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.handle.spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Runs a call. Dropping the returned future abandons it.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        call: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Call<T> {
        Call { task: (!self.is_stopped()).then(|| self.handle.spawn(call)), abandon: true }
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

pub(crate) struct Call<T> {
    /// Absent if the client was already closed.
    task: Option<JoinHandle<Result<T>>>,
    abandon: bool,
}

impl<T> Future for Call<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let Some(task) = &mut self.task else {
            return Poll::Ready(Err(Error::closed()));
        };
        Pin::new(task).poll(context).map(|ended| {
            match ended.map_err(|error| error.try_into_panic()) {
                Ok(result) => result,
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                Err(Err(_)) => Err(Error::interrupted()),
            }
        })
    }
}

impl<T> Drop for Call<T> {
    fn drop(&mut self) {
        if let Some(task) = self.task.as_ref().filter(|_| self.abandon) {
            task.abort();
        }
    }
}
