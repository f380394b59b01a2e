//! Writes that travel with a release or an arrival at a barrier, though their handle did not buffer them.

use dsm_consistency::Diff;
use tokio::sync::oneshot;

use crate::{Error, Result};

/// Some writes, and the duty to tell their owner what became of them. Dropping it says that they were
/// never sent. The default has no writes and no owner.
#[derive(Debug, Default)]
pub(crate) struct Rider {
    writes: Diff,
    owner: Option<oneshot::Sender<Result<()>>>,
}

impl Rider {
    /// Also returns the future of the writes' result.
    pub(crate) fn new(writes: Diff) -> (Self, impl Future<Output = Result<()>>) {
        let (owner, result) = oneshot::channel();
        let unsent = |_| {
            Err(Error::unanswered(false, "the call failed before it had sent the view's writes"))
        };
        (Self { writes, owner: Some(owner) }, async move { result.await.unwrap_or_else(unsent) })
    }

    /// Has `send` publish these writes after the handle's `own`.
    pub(crate) async fn ride<T, F: Future<Output = Result<T>>>(
        self,
        mut own: Diff,
        send: impl FnOnce(Diff) -> F,
    ) -> Result<T> {
        own.0.extend(self.writes.0);
        let result = send(own).await;
        if let Some(owner) = self.owner {
            owner.send(result.as_ref().map(drop).map_err(Error::clone)).ok();
        }
        result
    }
}
