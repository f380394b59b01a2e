//! The calls that publish a handle's writes. [`Process`](crate::process::Process) decides when each
//! may start and what it carries; this module does their I/O.

use std::sync::Arc;

use dsm_consistency::log::{Atomic, Operation, Outcome};
use dsm_consistency::{Diff, Feature};

use super::Handle;
use crate::net::Deadline;
use crate::process::Intent;
use crate::{Error, Result};

impl Handle {
    /// Runs a publication on the client's thread. When its turn has come, `send` is given the writes
    /// that it must carry, or the reason why it cannot start.
    pub(crate) async fn publish<F>(
        self: &Arc<Self>,
        intent: Intent,
        deadline: Deadline,
        send: impl FnOnce(Arc<Self>, Result<Diff>) -> F + Send + 'static,
    ) -> Result<Outcome>
    where
        F: Future<Output = Result<Outcome>> + Send + 'static,
    {
        if self.runtime().is_stopped() {
            return Err(self.runtime().explain(Error::closed()));
        }
        let publication = self.process.publish(intent, || self.log().current_epoch());
        let call_id = publication.call_id;
        let may_be_abandoned = publication.may_be_abandoned();
        let this = self.clone();
        let task = async move {
            publication.run(this.expiry(deadline, false), |writes| send(this.clone(), writes)).await
        };
        let runtime = self.runtime();
        let result = if may_be_abandoned { runtime.call(task) } else { runtime.finish(task) }.await;
        if let Err(error) = &result {
            self.process.handle_reported(call_id, error);
        }
        result
    }

    async fn send_writes(&self, writes: Diff, deadline: Deadline) -> Result<Outcome> {
        if writes.0.is_empty() {
            return Ok(Outcome::Done);
        }
        let region = self.info.id;
        self.log().publish(writes, |changes| Operation::Publish { region, changes }, deadline).await
    }

    /// Publishes this process's writes, and brings in everyone else's.
    pub(crate) async fn sync(self: &Arc<Self>, intent: Intent, deadline: Deadline) -> Result<()> {
        let send = move |this: Arc<Self>, writes: Result<Diff>| async move {
            let writes = writes?;
            // The reply to a publication follows every earlier update on the ordered stream, so only
            // a sync with no writes needs a request of its own to catch up.
            if writes.0.is_empty() {
                this.log().catch_up(deadline).await?;
            }
            this.send_writes(writes, deadline).await
        };
        self.publish(intent, deadline, send).await.map(drop)
    }

    /// Makes sure that the cluster has this process's writes. With none, it asks no node.
    pub(crate) async fn drain(self: &Arc<Self>, intent: Intent, deadline: Deadline) -> Result<()> {
        if !self.process.is_pending() {
            return Ok(());
        }
        let send = move |this: Arc<Self>, writes: Result<Diff>| async move {
            this.send_writes(writes?, deadline).await
        };
        self.publish(intent, deadline, send).await.map(drop)
    }

    pub(crate) async fn flush(self: &Arc<Self>) -> Result<()> {
        self.check_usable()?;
        let deadline = self.deadline();
        if self.offers(Feature::BufferedWrites) {
            return self.process.end_flush(self.drain(Intent::Sync, deadline).await);
        }
        self.process.flush(self.expiry(deadline, true)).await?;
        self.engine.flush(self.runtime(), deadline).await
    }

    /// Returns the word that was found, and whether a new one was stored.
    pub(crate) async fn atomic(
        self: &Arc<Self>,
        offset: u64,
        atomic: Atomic,
    ) -> Result<(u64, bool)> {
        self.check_word(Feature::Atomics, offset)?;
        self.check_past_header(offset)?;
        let deadline = self.deadline();
        let send = move |this: Arc<Self>, writes: Result<Diff>| async move {
            let region = this.info.id;
            let operation = |changes| Operation::Atomic { region, offset, atomic, changes };
            this.log().publish(writes?, operation, deadline).await
        };
        match self.publish(Intent::Word { offset, atomic: Some(atomic) }, deadline, send).await? {
            Outcome::Word { before, stored } => Ok((before, stored)),
            _ => Err(Error::unexpected()),
        }
    }
}
