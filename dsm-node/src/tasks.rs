//! Tasks that end with the node, and a way for them to wait.

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Debug, Default)]
pub(crate) struct Tasks(CancellationToken);

impl Tasks {
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.0.clone().run_until_cancelled_owned(task));
    }

    /// A group that can also be ended sooner.
    pub(crate) fn subgroup(&self) -> Self {
        Self(self.0.child_token())
    }

    /// Ends the tasks when the returned guard is dropped.
    pub(crate) fn guard(&self) -> tokio_util::sync::DropGuard {
        self.0.clone().drop_guard()
    }
}

/// Waits until a condition holds, looking again after each signal.
pub(crate) async fn until(signal: &Notify, holds: impl Fn() -> bool) {
    loop {
        let signalled = signal.notified();
        if holds() {
            return;
        }
        signalled.await;
    }
}
