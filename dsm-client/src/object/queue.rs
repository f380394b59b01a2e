//! The handle through which a program uses a queue, and the jobs that it is given.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::object::Job;

use crate::codec::Codec;
use crate::engine::log::{HeldJob, LogQueue};
use crate::handle::Handle;
use crate::{Error, Result};

/// A first-in, first-out queue of jobs of type `T`, each of which is delivered at least once.
///
/// A job is up to 1 MiB once it is encoded. Clones are cheap, and share everything.
///
/// ```no_run
/// # #[cfg(feature = "json")]
/// # async fn run(client: dsm_client::Client) -> Result<(), dsm_client::Error> {
/// let mail = client.queue::<String>("mail").open_or_create().await?;
/// mail.push(&"ada@example.com".to_owned()).await?;
/// let delivery = mail.pop().await?;
/// println!("writing to {}", delivery.job()?);
/// delivery.ack().await?;
/// # Ok(()) }
/// ```
pub struct Queue<T> {
    handle: Arc<Handle>,
    requests: Arc<LogQueue>,
    codec: Codec<T>,
}

impl<T> Clone for Queue<T> {
    fn clone(&self) -> Self {
        Self { handle: self.handle.clone(), requests: self.requests.clone(), codec: self.codec }
    }
}

impl<T> fmt::Debug for Queue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").field("name", &self.name()).finish_non_exhaustive()
    }
}

impl<T> Queue<T> {
    pub(super) fn new(handle: Arc<Handle>, codec: Codec<T>) -> Self {
        let requests = LogQueue::new(handle.group.engines.log.clone(), handle.info.id);
        Self { handle, requests, codec }
    }

    pub(super) fn handle(&self) -> &Arc<Handle> {
        &self.handle
    }

    /// The queue's name.
    pub fn name(&self) -> &str {
        self.handle.info.name.as_str()
    }

    /// How many jobs have not been acknowledged, those that are delivered included.
    pub async fn count(&self) -> Result<u64> {
        self.handle.count_items().await
    }

    /// Appends a job.
    pub async fn push(&self, job: &T) -> Result<()> {
        self.handle.check_usable()?;
        let job = Job { value: self.codec.encode(job)?, attempts: 0 };
        self.requests.push(self.handle.runtime(), job, self.handle.deadline()).await
    }

    /// Waits for the next job. Consumers are served in order of arrival, and nothing is polled.
    ///
    /// Dropping the future loses no job. It fails only when the cluster has been out of reach for the
    /// timeout, or the queue is deleted.
    pub async fn pop(&self) -> Result<Delivery<T>> {
        self.take(None).await?.ok_or_else(Error::unexpected)
    }

    /// As [`pop`](Self::pop), but returns `None` if no job comes `within` the given time. With
    /// [`Duration::ZERO`], it takes one only if one is ready now.
    pub async fn try_pop(&self, within: Duration) -> Result<Option<Delivery<T>>> {
        self.take(Some(within)).await
    }

    async fn take(&self, within: Option<Duration>) -> Result<Option<Delivery<T>>> {
        self.handle.check_usable()?;
        let pop = self.requests.pop(self.handle.runtime(), within, self.handle.deadline());
        Ok(pop
            .await
            .map_err(Error::without_effect)?
            .map(|held| Delivery { queue: self.clone(), held }))
    }
}

/// A job that this client holds, and nobody else is given meanwhile.
///
/// The job goes back to its place in the queue if this is dropped, or the client's session ends.
#[must_use = "dropping a delivery gives its job back; call `ack` once the job is done"]
pub struct Delivery<T> {
    queue: Queue<T>,
    held: HeldJob,
}

impl<T> fmt::Debug for Delivery<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delivery")
            .field("queue", &self.queue.name())
            .field("attempt", &self.attempt())
            .finish_non_exhaustive()
    }
}

impl<T> Delivery<T> {
    /// Decodes the job. One that is not a `T` is an error here and not in [`Queue::pop`], so that it can
    /// still be acknowledged, and need not block the queue.
    pub fn job(&self) -> Result<T> {
        let queue = &self.queue.handle.info.name;
        self.queue.codec.decode(&self.held.job.value, format_args!("the job from queue {queue}"))
    }

    /// How often the job has been delivered, from 1. A job that keeps killing its workers can so be set
    /// aside. A `pop` that was given up just as the job came counts too.
    pub fn attempt(&self) -> u32 {
        self.held.job.attempts
    }

    /// Whether the job must be taken for lost, so that another consumer may get it. Once true, it stays true.
    pub fn is_lost(&self) -> bool {
        self.queue.handle.is_over(self.held.claim.session(), self.held.epoch)
    }

    /// Resolves when the job must be taken for lost, which is before anyone else is given it. The future
    /// does not borrow the delivery.
    pub fn lost(&self) -> impl Future<Output = ()> + Send + use<T> {
        self.queue.handle.end_of(&self.held.claim, self.held.epoch)
    }

    /// Puts the job back at its place, as dropping this does, and waits until it is there. After an error it
    /// still goes back, as soon as the cluster can be reached.
    pub async fn give_back(self) -> Result<()> {
        self.queue.handle.check_usable()?;
        let claim = self.held.claim;
        self.queue.handle.call(|handle| async move { claim.give_up(handle.deadline()).await }).await
    }

    /// Removes the job for good. It is fenced: if the job has gone back to the queue, it fails with
    /// [`Error::LockLost`]. So at most one delivery of a job is ever acknowledged.
    ///
    /// After [`Error::OutcomeUnknown`] the job may be gone or be delivered again. After any other error
    /// it will be delivered again.
    pub async fn ack(self) -> Result<()> {
        let Queue { handle, requests, .. } = &self.queue;
        handle.check_usable()?;
        if requests.acknowledge(handle.runtime(), self.held.claim, handle.deadline()).await? {
            return Ok(());
        }
        handle.check_usable()?;
        Err(Error::LockLost {
            message: format!(
                "a job went back to queue {} before it was acknowledged, because this client was \
                 paused or cut off for too long; it will be delivered again, if it has not been",
                handle.info.name
            ),
        })
    }
}
