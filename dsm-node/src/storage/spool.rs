//! A file that holds a peer's state while it arrives.
//!
//! A node that built the new state in memory would hold two states until the transfer ended, and one
//! that dropped the old state first would have none if the transfer broke off. So the new state goes to
//! the disk, and is read back once all of it is there.

use std::marker::PhantomData;
use std::sync::Arc;

use dsm_wire::codec;
use futures::FutureExt;
use futures::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::blocks::{BLOCK_HEADER, FILE_HEADER, Found, Header};
use super::draft::{BLOCK, Draft};
use super::state::Storage;
use crate::disk::{Disk, failed, offload};
use crate::error::StorageError;

/// A job on the disk that has the draft, and gives it back with a buffer.
type Job = BoxFuture<'static, Result<(Draft, Vec<u8>), StorageError>>;

/// Values on their way through a file. One block is on the disk's side while the next is on this
/// thread's. The file is removed when the spool is dropped.
pub(crate) struct Spool<T> {
    storage: Arc<Storage>,
    /// `None` after an error.
    job: Option<Job>,
    block: Vec<u8>,
    /// The size of the blocks before `block`. It counts in `Space::spooled`.
    written: u64,
    values: PhantomData<fn(T)>,
}

impl<T: Serialize + DeserializeOwned> Spool<T> {
    pub(super) fn start(storage: &Arc<Storage>, magic: &'static [u8; 8]) -> Self {
        let header = Header::plain(magic, storage.entropy.draw());
        let stem = format!("transfer-{:016x}", header.salt);
        let job = run(storage, move |disk| Ok((Draft::start(disk, &stem, header)?, Vec::new())));
        let block = vec![0; BLOCK_HEADER];
        Self {
            storage: storage.clone(),
            job: Some(job.boxed()),
            block,
            written: 0,
            values: PhantomData,
        }
    }

    /// The size of the values so far.
    pub(super) fn bytes(&self) -> u64 {
        self.written + self.block.len() as u64
    }

    /// Adds a value. It waits if the disk is a whole block behind.
    pub(crate) async fn push(&mut self, value: &T) -> Result<(), StorageError> {
        codec::encode_into(value, &mut self.block);
        if self.block.len() >= BLOCK { self.write_block().await } else { Ok(()) }
    }

    /// Waits until every value is in the file.
    pub(crate) async fn flush(&mut self) -> Result<(), StorageError> {
        if self.block.len() > BLOCK_HEADER {
            self.write_block().await?;
        }
        let done = self.finish_job().await?;
        self.job = Some(std::future::ready(Ok(done)).boxed());
        Ok(())
    }

    /// Hands each value to `visit`, in order. After each block it lets other tasks run, and waits for
    /// `pause`.
    pub(crate) async fn read_back<F: Future<Output = ()>>(
        &mut self,
        mut visit: impl FnMut(T) -> Result<(), String>,
        pause: impl Fn() -> F,
    ) -> Result<(), StorageError> {
        self.flush().await?;
        self.storage.space.lock().refused_at = None;
        let (mut draft, mut payload) = self.finish_job().await?;
        let end = std::mem::replace(&mut draft.file.offset, FILE_HEADER as u64);
        payload.clear();
        while draft.file.offset < end {
            self.start_job(draft, Vec::new(), |draft, next| match draft.file.read_block(next)? {
                Found::Data => Ok(()),
                Found::End(_) => Err(draft.file.bad_block()),
            });
            visit_in_turns(&payload, &mut visit).await.map_err(|problem| self.nonsense(problem))?;
            tokio::task::yield_now().await;
            pause().await;
            (draft, payload) = self.finish_job().await?;
        }
        self.job = Some(std::future::ready(Ok((draft, Vec::new()))).boxed());
        visit_in_turns(&payload, &mut visit).await.map_err(|problem| self.nonsense(problem))
    }

    /// The file, for the caller to finish or to remove.
    pub(super) async fn into_draft(mut self) -> Result<Draft, StorageError> {
        self.flush().await?;
        Ok(self.finish_job().await?.0)
    }

    pub(super) async fn remove(mut self) -> Result<(), StorageError> {
        let (draft, _) = self.finish_job().await?;
        offload(&self.storage.disk, |disk| draft.remove(disk)).await
    }

    async fn write_block(&mut self) -> Result<(), StorageError> {
        self.take_space(self.block.len() as u64)?;
        let (draft, mut spare) = self.finish_job().await?;
        spare.resize(BLOCK_HEADER, 0);
        let full = std::mem::replace(&mut self.block, spare);
        self.start_job(draft, full, |draft, block| draft.append(block));
        Ok(())
    }

    /// A spool leaves room for the log, and for a checkpoint that is being written.
    fn take_space(&mut self, bytes: u64) -> Result<(), StorageError> {
        let is_checkpointing = self.storage.space.lock().is_checkpointing;
        let checkpoint = if is_checkpointing { self.storage.resident_bytes() } else { 0 };
        let log = self.storage.wal.bytes_since_cut();
        let mut space = self.storage.space.lock();
        let fits = space.fits(checkpoint + bytes, log);
        // The next attempt may take minutes to come as far as the one that was refused.
        if !fits || space.has_refused_lately() {
            space.refused_at = Some(Instant::now());
        }
        if !fits {
            return Err(failed(&*self.storage.disk, "")(std::io::ErrorKind::StorageFull.into()));
        }
        space.spooled += bytes;
        self.written += bytes;
        Ok(())
    }

    fn start_job(
        &mut self,
        draft: Draft,
        mut buffer: Vec<u8>,
        work: fn(&mut Draft, &mut Vec<u8>) -> Result<(), StorageError>,
    ) {
        let job = run(&self.storage, move |disk| {
            let (draft, ()) = draft.or_remove(disk, |draft| work(draft, &mut buffer))?;
            Ok((draft, buffer))
        });
        self.job = Some(job.boxed());
    }

    /// If this future is dropped, the job stays where [`Spool::drop`] finds it.
    async fn finish_job(&mut self) -> Result<(Draft, Vec<u8>), StorageError> {
        let Some(job) = &mut self.job else {
            return Err(has_failed(&*self.storage.disk));
        };
        let done = job.await;
        self.job = None;
        if done.as_ref().is_err_and(StorageError::is_disk_full) {
            self.storage.space.lock().refused_at = Some(Instant::now());
        }
        done
    }

    fn nonsense(&self, problem: String) -> StorageError {
        let problem = format!("the state that a peer sent makes no sense: {problem}");
        failed(&*self.storage.disk, "")(std::io::Error::other(problem))
    }
}

impl<T> Drop for Spool<T> {
    /// If the node is stopping, its next start removes the file.
    fn drop(&mut self) {
        self.storage.space.lock().spooled -= self.written;
        let (Some(job), Ok(runtime)) = (self.job.take(), Handle::try_current()) else { return };
        let storage = self.storage.clone();
        runtime.spawn(async move {
            let (draft, _) = job.await?;
            run(&storage, |disk| draft.remove(disk)).await
        });
    }
}

/// Starts a job whose result may be asked for late, or never if the transfer breaks off. So a disk that
/// fails stops the node from within the job.
fn run<R: Send + 'static, J>(
    storage: &Arc<Storage>,
    job: J,
) -> impl Future<Output = Result<R, StorageError>> + use<R, J>
where
    J: FnOnce(&dyn Disk) -> Result<R, StorageError> + Send + 'static,
{
    let owned = storage.clone();
    offload(&storage.disk, move |disk| match job(disk) {
        Err(error) if !error.is_disk_full() => {
            owned.fail(error);
            Err(has_failed(disk))
        }
        done => done,
    })
}

fn has_failed(disk: &dyn Disk) -> StorageError {
    failed(disk, "")(std::io::Error::other("a transfer has failed"))
}

/// A block may hold tens of thousands of values, so other tasks run between them now and then.
async fn visit_in_turns<T: DeserializeOwned>(
    payload: &[u8],
    visit: &mut impl FnMut(T) -> Result<(), String>,
) -> Result<(), String> {
    for value in codec::decode_all(payload) {
        visit(value.map_err(|error| error.to_string())?)?;
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}
