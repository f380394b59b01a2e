//! Which bytes of a view have been written, and what has become of them.
//!
//! A written range is *unpublished* until a call takes it, and *doubtful* from then until the cluster is
//! known to have it. If the cluster is known not to, it is unpublished again. But if nobody knows, or if it
//! was written under a lock that is gone, it must never be published again: others may have written
//! there since. It then stays doubtful until a refresh has read it afresh.

use std::ops::Range;
use std::sync::Arc;

use dsm_consistency::limits::{MAX_ACCESS, MAX_RELEASE};
use dsm_consistency::log::Operation;
use dsm_consistency::{Diff, Refusal, Run};
use rangemap::RangeSet;

use super::buffer::Buffer;
use crate::handle::Handle;
use crate::net::StreamClass;
use crate::rider::Rider;
use crate::window::Window;
use crate::{Error, Result};

/// Whether writes are made under a lock of the view's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fence {
    None,
    Lock,
}

/// The ranges that one call carries.
struct Carried(Vec<Range<u64>>, Fence);

pub(super) struct Writes {
    handle: Arc<Handle>,
    unpublished: RangeSet<u64>,
    /// The length of `unpublished`.
    unpublished_bytes: u64,
    /// Has no byte of `unpublished`, and every byte of `in_flight`.
    doubtful: RangeSet<u64>,
    /// These go on if the future that began them is dropped, and the next synchronization waits for them.
    in_flight: Window<Carried, ()>,
    /// The gravest failure among `in_flight` that the program has not been told of.
    failure: Option<Error>,
    /// Whether some writes have been published and others have not, with no error to say so.
    is_torn: bool,
}

impl Drop for Writes {
    fn drop(&mut self) {
        let has_writes = self.unpublished_bytes > 0 || self.in_flight.labels().next().is_some();
        if has_writes && self.handle.check_usable().is_ok() {
            tracing::warn!(
                "a view of region {} was dropped with writes that are lost, or may be; `sync` before \
                 dropping one",
                self.handle.info.name
            );
        }
    }
}

impl Writes {
    pub(super) fn new(handle: Arc<Handle>) -> Self {
        Self {
            unpublished: RangeSet::new(),
            unpublished_bytes: 0,
            doubtful: RangeSet::new(),
            in_flight: Window::new(handle.clone()),
            failure: None,
            is_torn: false,
            handle,
        }
    }

    /// Notes that a range is about to be written.
    pub(super) fn declare(&mut self, range: Range<u64>, fence: Fence) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        if self.doubtful.overlaps(&range) {
            return Err(Error::invalid(format!(
                "this part of a view of region {} holds writes that were discarded, or whose outcome \
                 is unknown; `sync` or `acquire` reads it again",
                self.handle.info.name
            )));
        }
        let added: u64 = self.unpublished.gaps(&range).map(|gap| gap.end - gap.start).sum();
        let len = self.weight() + added;
        if fence == Fence::Lock && len > MAX_RELEASE {
            return Err(Error::refused(Refusal::ReleaseTooLarge { len }));
        }
        self.unpublished.insert(range);
        self.unpublished_bytes += added;
        Ok(())
    }

    /// What the unpublished writes count as in a release. Many short ranges cost a node far more than their
    /// bytes do.
    fn weight(&self) -> u64 {
        self.unpublished_bytes + (self.unpublished.len().saturating_sub(1) * Run::OVERHEAD) as u64
    }

    /// Gives up the unpublished writes.
    pub(super) fn discard(&mut self) {
        self.doubtful.extend(std::mem::take(&mut self.unpublished));
        self.unpublished_bytes = 0;
    }

    /// What a refresh must read whatever its version. Nothing may be in flight.
    pub(super) fn doubtful(&self) -> &RangeSet<u64> {
        debug_assert!(self.in_flight.labels().next().is_none() && self.unpublished.is_empty());
        &self.doubtful
    }

    pub(super) fn handle_refreshed(&mut self) {
        self.doubtful.clear();
    }

    /// Publishes everything, and says whether there was anything.
    pub(super) async fn publish(&mut self, buffer: &Buffer) -> Result<bool> {
        self.publish_surplus(buffer).await?;
        if self.unpublished.is_empty() {
            return Ok(false);
        }
        let (carried, writes) = self.take(buffer, u64::MAX, Fence::None);
        self.in_flight.start(carried, |handle, deadline| async move {
            let region = handle.info.id;
            let publish = |changes| Operation::Publish { region, changes };
            handle.log().publish(writes, publish, deadline).await.map(drop)
        });
        self.settle().await.map(|()| true)
    }

    /// Waits for what is in flight. If more is unpublished than one call can carry, it publishes all of
    /// that but the last piece.
    pub(super) async fn publish_surplus(&mut self, buffer: &Buffer) -> Result<()> {
        self.settle().await?;
        if self.weight() <= MAX_RELEASE {
            return Ok(());
        }
        while self.weight() > MAX_ACCESS && self.failure.is_none() {
            if self.in_flight.room() == 0 {
                self.await_oldest().await;
                continue;
            }
            let (carried, diff) = self.take(buffer, MAX_ACCESS, Fence::None);
            self.in_flight.start(carried, |handle, deadline| async move {
                let publish = Operation::publish(handle.info.id, diff);
                handle.log().call(publish, StreamClass::Bulk, deadline).await.map(drop)
            });
        }
        self.settle().await
    }

    /// Hands the unpublished writes to a call that is about to be made. [`Writes::settle`] must follow.
    pub(super) fn rider(&mut self, buffer: &Buffer, fence: Fence) -> Rider {
        debug_assert!(self.unpublished_bytes <= MAX_RELEASE);
        if self.unpublished.is_empty() {
            return Rider::default();
        }
        let (carried, writes) = self.take(buffer, u64::MAX, fence);
        let (rider, result) = Rider::new(writes);
        self.in_flight.start(carried, |_, _| result);
        rider
    }

    /// Waits for what is in flight, and fails if any of that did.
    pub(super) async fn settle(&mut self) -> Result<()> {
        while self.await_oldest().await {}
        let Some(error) = self.failure.take() else { return Ok(()) };
        let is_torn = std::mem::take(&mut self.is_torn);
        Err(if is_torn {
            error.after("only some of a view's writes were published")
        } else {
            error
        })
    }

    /// Returns false if nothing was in flight.
    async fn await_oldest(&mut self) -> bool {
        let Some((Carried(ranges, fence), result)) = self.in_flight.next().await else {
            return false;
        };
        let failure = match result {
            Ok(()) => {
                self.is_torn = !self.unpublished.is_empty();
                for range in ranges {
                    self.doubtful.remove(range);
                }
                return true;
            }
            Err(unknown @ Error::OutcomeUnknown { .. }) => Some(unknown),
            Err(error) if fence == Fence::Lock => {
                let cause = error.cause();
                let message = format!("a release failed, and its writes were discarded: {cause}");
                Some(Error::LockLost { message })
            }
            Err(error) => {
                for range in ranges {
                    self.unpublished_bytes += range.end - range.start;
                    self.doubtful.remove(range.clone());
                    self.unpublished.insert(range);
                }
                self.failure.take().or(Some(error))
            }
        };
        self.failure = failure;
        true
    }

    /// Copies out the first of the unpublished writes, as many as take `room` in a frame.
    fn take(&mut self, buffer: &Buffer, mut room: u64, fence: Fence) -> (Carried, Diff) {
        let mut ranges = Vec::new();
        while room > 0
            && let Some(first) = self.unpublished.first()
        {
            let len = (first.end - first.start).min(room);
            let range = first.start..first.start + len;
            room = room.saturating_sub(len + Run::OVERHEAD as u64);
            self.unpublished_bytes -= len;
            self.unpublished.remove(range.clone());
            self.doubtful.insert(range.clone());
            ranges.push(range);
        }
        let writes = Diff::copy_of(ranges.iter().map(|range| (range.start, buffer.get(range))));
        (Carried(ranges, fence), writes)
    }
}
