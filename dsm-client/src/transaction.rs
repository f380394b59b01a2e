//! Conditional transactions on a byte region.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use dsm_consistency::Run;
use dsm_consistency::log::{ByteTransaction, Operation};

use crate::handle::Handle;
use crate::net::StreamClass;
use crate::{Error, Guard, Result};

/// Writes to one region that happen together, and only if it holds the expected bytes. Made by
/// [`Region::transaction`](crate::Region::transaction).
///
/// It has at most 1,024 conditions and writes, of 1.25 MiB in all.
#[must_use = "nothing happens until `commit`"]
pub struct Transaction<'a> {
    handle: &'a Arc<Handle>,
    parts: ByteTransaction,
    guard: Option<&'a Guard>,
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("region", &self.handle.info.name)
            .field("conditions", &self.parts.expected.len())
            .field("writes", &self.parts.writes.0.len())
            .finish_non_exhaustive()
    }
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(handle: &'a Arc<Handle>) -> Self {
        Self { handle, parts: ByteTransaction::default(), guard: None }
    }

    /// Adds the condition that the region has these bytes at `offset`, up to 4 KiB of them.
    pub fn expect(mut self, offset: u64, data: &[u8]) -> Self {
        self.parts.expected.push(Run { offset, data: Bytes::copy_from_slice(data) });
        self
    }

    /// Adds a write. Where two overlap, the later stands. Conditions see none of them.
    pub fn write(mut self, offset: u64, data: &[u8]) -> Self {
        let run = Run { offset, data: Bytes::copy_from_slice(data) };
        Arc::make_mut(&mut self.parts.writes).0.push(run);
        self
    }

    /// Makes it fail with [`Error::LockLost`] unless `guard` still holds its lock, which must be one of
    /// this region's and held exclusively.
    pub fn fenced_by(self, guard: &'a Guard) -> Self {
        Self { guard: Some(guard), ..self }
    }

    /// Makes all of the writes at one instant. If a condition does not hold it makes none, and fails with
    /// [`Error::Conflict`], which has what the first such condition found.
    pub async fn commit(self) -> Result<()> {
        let Self { handle, parts: transaction, guard } = self;
        handle.check_usable()?;
        transaction.validate(&handle.info).map_err(Error::refused)?;
        let deadline = handle.deadline();
        handle.settle(deadline).await?;
        let region = handle.info.id;
        let operation = |fence| Operation::Transact { region, transaction, fence };
        if let Some(guard) = guard {
            return guard.call_fenced(handle, operation, deadline).await.map(drop);
        }
        let operation = operation(None);
        // On the main stream, the answer comes behind the news for this client's own cache.
        let call = handle.call(|this| async move {
            this.log().call(operation, StreamClass::Main, deadline).await
        });
        call.await.map(drop)
    }
}
