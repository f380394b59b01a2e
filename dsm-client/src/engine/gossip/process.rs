//! One process's reads and writes of a gossip region.
//!
//! Each write carries the process's id and a rising sequence number, by which a replica recognizes a
//! repeat. On `causal` it also carries a time from a hybrid logical clock, which decides between
//! racing writes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use dsm_consistency::gossip::{ProcessId, Write};
use dsm_consistency::{Diff, Run, Sequence};
use dsm_wire::gossip::Request as GossipRequest;
use dsm_wire::{Reply, Request};

use super::attachment::Attachment;
use crate::combine::Combiner;
use crate::net::{Deadline, Links, SEND_QUEUE};
use crate::runtime::Runtime;
use crate::{Error, Result};

#[derive(Debug)]
pub(crate) struct GossipProcess {
    links: Arc<Links>,
    attachment: Arc<Attachment>,
    id: ProcessId,
    /// A replica ignores a write as a repeat unless its number is above the last that it took. So no
    /// write may overtake an earlier one, and this lock is held for the whole of each.
    last_sequence: tokio::sync::Mutex<Sequence>,
    /// The writes that overlapping calls make while one is in flight. They go next, as one.
    waiting: Arc<Combiner<Run, ()>>,
}

impl GossipProcess {
    pub(super) fn new(links: Arc<Links>, attachment: Arc<Attachment>) -> Arc<Self> {
        Arc::new(Self {
            id: ProcessId(links.host.entropy.draw()),
            links,
            attachment,
            last_sequence: tokio::sync::Mutex::default(),
            waiting: Arc::new(Combiner::one_at_a_time()),
        })
    }

    /// Another process, which uses the same replica.
    pub(crate) fn new_process(&self) -> Arc<Self> {
        Self::new(self.links.clone(), self.attachment.clone())
    }

    /// Whether the process has lost its replica, and can never go on.
    #[inline]
    pub(crate) fn is_lost(&self) -> bool {
        self.attachment.is_lost()
    }

    /// Reads from the replica, and with `keep` asks it to fill the cache too.
    pub(crate) async fn read(
        &self,
        range: Range<u64>,
        keep: bool,
        deadline: Deadline,
    ) -> Result<Bytes> {
        let len = (range.end - range.start) as u32;
        let read = |_, _| GossipRequest::Read { offset: range.start, len, keep };
        match self.attachment.ask(false, deadline, read).await? {
            Reply::Data { bytes, .. } if bytes.len() == len as usize => Ok(bytes),
            _ => Err(Error::unexpected()),
        }
    }

    /// Asks the replica for the pages that the probes touch, with all requests in flight at once.
    ///
    /// A replica answers reads in order, so only the last is awaited. The others are not sent again
    /// if the stream breaks, for the pages that they brought would have been dropped with it.
    pub(crate) async fn fill(&self, mut probes: Vec<Range<u64>>, deadline: Deadline) -> Result<()> {
        let (_, channel) = self.attachment.channel(deadline).await?;
        let Some(last) = probes.pop() else { return Ok(()) };
        if deadline.within(channel.outbox().room(SEND_QUEUE)).await == Some(true) {
            let region = self.attachment.region();
            for Range { start, end } in probes {
                let len = (end - start) as u32;
                let request = GossipRequest::Read { offset: start, len, keep: true };
                drop(channel.call(&Request::Gossip { region, request }));
            }
        }
        self.read(last, true, deadline).await.map(drop)
    }

    /// Writes as one with the process's other writes that are waiting.
    pub(crate) async fn write_in_batch(
        self: &Arc<Self>,
        runtime: &Runtime,
        run: Run,
        deadline: Deadline,
    ) -> Result<()> {
        let approx_bytes = run.data.len() + Run::OVERHEAD;
        let perform = || {
            let this = self.clone();
            |runs, deadline| async move { this.write_each(runs, deadline).await }
        };
        self.waiting.call(runtime, run, approx_bytes, deadline, perform).await
    }

    /// Makes several independent writes, and gives each its result.
    async fn write_each(&self, runs: Vec<Run>, deadline: Deadline) -> Vec<Result<()>> {
        if runs.len() > 1 {
            match self.write(Diff(runs.clone()), deadline).await {
                // The memory limit refuses a batch as a whole. A write that needs no new page must
                // still succeed, so each is tried alone.
                Err(Error::LimitReached { .. }) => {}
                result => return vec![result; runs.len()],
            }
        }
        let mut results = Vec::new();
        for run in runs {
            results.push(self.write(Diff(vec![run]), deadline).await);
        }
        results
    }

    /// Makes writes, in order and as one update.
    pub(crate) async fn write(&self, diff: Diff, deadline: Deadline) -> Result<()> {
        // The writes take effect together, so no read can see a byte that a later one overwrites.
        // Leaving such bytes out saves every replica the work.
        let diff = if diff.0.len() > 1 { diff.coalesced() } else { diff };
        let Some(mut sequence) = deadline.within(self.last_sequence.lock()).await else {
            return Err(self.timed_out(false, deadline));
        };
        sequence.0 += 1;
        let time = if self.attachment.converges() { Some(self.advance_clock()) } else { None };
        let write = Write { process: self.id, sequence: *sequence, time, diff: diff.into() };
        // A replica remembers the last write of only so many processes. A retry says how far the node
        // had come at the first attempt, so that it can tell whether it may have forgotten that one.
        let mut first_sent_at = None;
        let request = |node, is_retry: bool| {
            let sent_at =
                *first_sent_at.get_or_insert_with(|| self.attachment.seen().applied.get(node));
            GossipRequest::Write { write: write.clone(), sent_at: is_retry.then_some(sent_at) }
        };
        self.attachment.ask(true, deadline, request).await?;
        self.links.reply_loss.check()
    }

    /// The time for a new write: the wall clock, unless the client has seen that time or a later one.
    fn advance_clock(&self) -> u64 {
        let wall = self.links.host.clock.wall().as_micros() as u64;
        let mut seen = self.attachment.seen();
        seen.time = seen.time.saturating_add(1).max(wall);
        seen.time
    }

    /// Waits until a majority has all that this client has written or seen.
    pub(crate) async fn flush(&self, deadline: Deadline) -> Result<()> {
        let seen = self.attachment.seen().applied.clone();
        let flush = |_, _| GossipRequest::Flush(seen.clone());
        match self.attachment.ask(false, deadline, flush).await {
            Ok(_) => Ok(()),
            // "Nothing was changed" would be true of the flush, and mislead about the writes.
            Err(error @ Error::Unavailable { .. }) => {
                let cause = format!("the writes may be on one node only: {}", error.cause());
                Err(Error::unanswered(true, cause))
            }
            Err(error) => Err(error),
        }
    }

    pub(crate) fn timed_out(&self, may_have_happened: bool, deadline: Deadline) -> Error {
        self.attachment.timed_out(may_have_happened, None, deadline)
    }
}
