//! A handle's writes: buffered, pipelined, or handed to the engine at once.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use dsm_consistency::log::Operation;
use dsm_consistency::{Feature, Run};

use super::Handle;
use crate::net::StreamClass;
use crate::process::Intent;
use crate::{Error, Result};

impl Handle {
    pub(crate) async fn write(self: &Arc<Self>, offset: u64, data: &[u8]) -> Result<()> {
        if self.check(offset, data.len())?.is_empty() {
            return Ok(());
        }
        self.check_past_header(offset)?;
        if self.offers(Feature::BufferedWrites) {
            return self.process.buffer(None, offset, data);
        }
        let run = Run { offset, data: Bytes::copy_from_slice(data) };
        if self.pipelined {
            // The clock is read only if the queue is full.
            let expiry = async { self.expiry(self.deadline(), false).await };
            let needs_sender = self.process.enqueue(run, expiry).await?;
            if needs_sender {
                self.start_sending();
            }
            return Ok(());
        }
        self.engine.submit_write(self.runtime(), run, self.deadline()).await
    }

    pub(crate) async fn discard(self: &Arc<Self>, range: Range<u64>) -> Result<()> {
        self.require(Feature::Discards)?;
        let offset = range.start;
        let len = self.check_range(&range)?;
        if len == 0 {
            return Ok(());
        }
        self.check_past_header(offset)?;
        if self.process.is_guarded(range.clone(), || self.log().current_epoch()) {
            return Err(Error::invalid(format!(
                "a guard of this handle has written to {range:?}, and its release would undo a \
                 discard; release the guard first"
            )));
        }
        let deadline = self.deadline();
        self.drain(Intent::Sync, deadline).await?;
        let discard = Operation::Discard { region: self.info.id, offset, len };
        // On the main stream, the answer comes behind the news for this client's own cache.
        let call =
            self.call(
                |this| async move { this.log().call(discard, StreamClass::Main, deadline).await },
            );
        call.await.map(drop)
    }

    /// Sends the queue of pipelined writes. Those that arrive during one round trip make the next.
    fn start_sending(self: &Arc<Self>) {
        let sender = Sender { handle: self.clone(), has_ended: false };
        let under_way = self.core.pipelines.clone().try_read_owned();
        self.runtime().background(async move {
            sender.run().await;
            drop(under_way);
        });
    }
}

/// The duty to send a handle's pipelined writes. If the client closes first, dropping this fails them.
struct Sender {
    handle: Arc<Handle>,
    has_ended: bool,
}

impl Sender {
    async fn run(mut self) {
        let mut last = Ok(());
        while let Some(writes) = self.handle.process.next_batch(last) {
            last = self.handle.engine.write_in_order(writes, self.handle.deadline()).await;
        }
        self.has_ended = true;
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if !self.has_ended {
            let closed = Error::unanswered(true, "the client was closed with writes in flight");
            self.handle.process.next_batch(Err(closed));
        }
    }
}
