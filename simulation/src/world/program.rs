//! A running program: a tokio runtime that works only when it is told to, and never moves its clock.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use dsm_node::NodeError;
use futures::StreamExt;
use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use super::socket::Sockets;

pub(super) struct Program {
    /// A node's future must stay on its thread, so it is no task. This set of one stands in for a
    /// task: it polls the future only after it has been woken.
    main: FuturesUnordered<LocalBoxFuture<'static, Result<(), NodeError>>>,
    main_has_run: Rc<Cell<bool>>,
    runtime: Runtime,
    /// Signals that no task has anything left to do.
    idle: Arc<Notify>,
    pub(super) sockets: Sockets,
    pub(super) result: Option<Result<(), NodeError>>,
}

impl Program {
    pub(super) fn new(
        main: impl Future<Output = Result<(), NodeError>> + 'static,
        sockets: Sockets,
    ) -> Self {
        let (idle, main_has_run) = (Arc::new(Notify::new()), Rc::new(Cell::new(false)));
        let (signal, has_run, mut main) = (idle.clone(), main_has_run.clone(), Box::pin(main));
        let runtime = Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            // An idle runtime would jump to its next timer. Waking `run_until_idle` forestalls that.
            .on_thread_park(move || signal.notify_waiters())
            .build()
            .expect("a runtime with no I/O needs nothing that can fail");
        let main = poll_fn(move |context| {
            has_run.set(true);
            main.as_mut().poll(context)
        });
        let main = FuturesUnordered::from_iter([Box::pin(main) as LocalBoxFuture<'_, _>]);
        Self { main, main_has_run, runtime, idle, sockets, result: None }
    }

    /// Moves the runtime's clock on, and runs whatever can run.
    pub(super) fn run_until_idle(&mut self, passed: Duration) {
        self.runtime.block_on(async {
            tokio::time::advance(passed).await;
            loop {
                let mut idle = pin!(self.idle.notified());
                let work = poll_fn(|context| {
                    if let Poll::Ready(Some(result)) = self.main.poll_next_unpin(context) {
                        self.result = Some(result);
                    }
                    idle.as_mut().poll(context)
                });
                work.await;
                if !self.main_has_run.take() {
                    return;
                }
            }
        });
    }
}

impl Drop for Program {
    /// Destructors may look for the runtime, as they would find it in a task.
    fn drop(&mut self) {
        let _context = self.runtime.enter();
        self.main.clear();
    }
}
