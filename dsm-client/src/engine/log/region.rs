//! The reads and writes of one log region.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use dsm_consistency::log::Operation;
use dsm_consistency::{Diff, Feature, Model, RegionId, RegionInfo, Run};
use dsm_wire::{Reply, Request};
use futures::future::join_all;

use super::{Fault, LogEngine};
use crate::combine::{Combiner, MAX_BATCHED_ACCESS};
use crate::net::{Deadline, StreamClass};
use crate::runtime::Runtime;
use crate::{Error, Result};

/// One opening of a log region. A handle and its clones share it, and so share their batches.
#[derive(Debug)]
pub(crate) struct LogRegion {
    log: Arc<LogEngine>,
    id: RegionId,
    model: Model,
    reads: Arc<Combiner<Range<u64>, Bytes>>,
    writes: Arc<Combiner<Run, ()>>,
}

impl LogRegion {
    pub(crate) fn new(log: Arc<LogEngine>, region: &RegionInfo) -> Arc<Self> {
        Arc::new(Self {
            log,
            id: region.id,
            model: region.spec.model,
            reads: Arc::default(),
            writes: Arc::default(),
        })
    }

    /// The stream for an access of this many bytes.
    ///
    /// Every model but `linearizable` caches pages as a mirror, which is right only if the region's
    /// replies stay in order with the mirror's updates. So those models never leave the main stream.
    fn stream_for(&self, bytes: u64) -> StreamClass {
        if self.model == Model::Linearizable {
            StreamClass::for_bytes(bytes)
        } else {
            StreamClass::Main
        }
    }

    /// Reads from the route's node, and with `keep` asks it to fill the cache too.
    pub(crate) async fn read(
        &self,
        range: Range<u64>,
        keep: bool,
        deadline: Deadline,
    ) -> Result<Bytes> {
        let class = if keep { StreamClass::Main } else { self.stream_for(range.end - range.start) };
        let (bytes, _version) = self.log.read(self.id, range, keep, class, deadline).await?;
        Ok(bytes)
    }

    /// Asks the route's node for the pages that the probes touch, with all requests in flight at once.
    pub(crate) async fn fill(&self, probes: Vec<Range<u64>>, deadline: Deadline) -> Result<()> {
        if probes.is_empty() {
            return Ok(());
        }
        let keep = Some(self.log.clock.now().0);
        let read = |Range { start, end }| Request::Read {
            region: self.id,
            offset: start,
            len: (end - start) as u32,
            keep,
        };
        let reads: Vec<Request> = probes.into_iter().map(read).collect();
        let last_reply = self.log.router.ask_all(&reads, StreamClass::Main, deadline).await;
        last_reply.map(drop).map_err(Fault::into_error)
    }

    pub(crate) fn batches_read(&self, range: &Range<u64>) -> bool {
        range.end - range.start <= MAX_BATCHED_ACCESS as u64
    }

    /// Reads in one request with the other small reads that are waiting.
    pub(crate) async fn read_in_batch(
        self: &Arc<Self>,
        runtime: &Runtime,
        range: Range<u64>,
        deadline: Deadline,
    ) -> Result<Bytes> {
        let approx_bytes = (range.end - range.start) as usize + Run::OVERHEAD;
        let perform = || {
            let this = self.clone();
            |ranges, deadline| async move { this.read_each(ranges, deadline).await }
        };
        self.reads.call(runtime, range, approx_bytes, deadline, perform).await
    }

    /// Makes several reads in one request, and gives each its result.
    async fn read_each(&self, ranges: Vec<Range<u64>>, deadline: Deadline) -> Vec<Result<Bytes>> {
        let lens: Vec<usize> =
            ranges.iter().map(|range| (range.end - range.start) as usize).collect();
        let total: usize = lens.iter().sum();
        let batch = Request::ReadBatch { region: self.id, ranges };
        let error = match self.log.router.ask(batch, self.stream_for(total as u64), deadline).await
        {
            Ok(Reply::Data { mut bytes, .. }) if bytes.len() == total => {
                return lens.into_iter().map(|len| Ok(bytes.split_to(len))).collect();
            }
            Ok(_) => Error::unexpected(),
            Err(fault) => fault.into_error(),
        };
        vec![Err(error); lens.len()]
    }

    /// Whether a write may share a call with others.
    ///
    /// A write whose future is dropped stays in its batch, and may be applied after the same process's
    /// next write. Linearizability allows that, because a call that never returned may take effect at
    /// any later time. Sequential consistency does not, because it keeps program order.
    pub(crate) fn batches_write(&self, run: &Run) -> bool {
        self.model == Model::Linearizable && run.data.len() <= MAX_BATCHED_ACCESS
    }

    /// Writes in one call with the other small writes that are waiting.
    pub(crate) async fn write_in_batch(
        self: &Arc<Self>,
        runtime: &Runtime,
        run: Run,
        deadline: Deadline,
    ) -> Result<()> {
        debug_assert!(self.batches_write(&run));
        let approx_bytes = run.data.len() + Run::OVERHEAD;
        let perform = || {
            let this = self.clone();
            |runs, deadline| async move { this.write_each(runs, deadline).await }
        };
        self.writes.call(runtime, run, approx_bytes, deadline, perform).await
    }

    /// Makes several independent writes in one call, and gives each its result.
    async fn write_each(&self, runs: Vec<Run>, deadline: Deadline) -> Vec<Result<()>> {
        let writes = Arc::new(Diff(runs));
        if writes.0.len() > 1 {
            let batch = Operation::WriteBatch { region: self.id, diff: writes.clone() };
            match self.log.call(batch, self.stream_for(writes.bytes()), deadline).await {
                // The memory limit refuses a batch as a whole. A write that needs no new page must
                // still succeed, so each is tried alone.
                Err(Error::LimitReached { .. }) => {}
                result => return vec![result.map(drop); writes.0.len()],
            }
        }
        let write_alone = |run| self.write_in_order(Diff(vec![run]), deadline);
        join_all(Arc::unwrap_or_clone(writes).0.into_iter().map(write_alone)).await
    }

    /// Makes a call of each write. Each takes effect only if the one before it did.
    pub(crate) async fn write_in_order(&self, writes: Diff, deadline: Deadline) -> Result<()> {
        let class = self.stream_for(writes.bytes());
        let write =
            |Run { offset, data }| Operation::Write { region: self.id, offset, data, fence: None };
        let operations: Vec<Operation> = writes.0.into_iter().map(write).collect();
        if let [operation] = &operations[..] {
            return self.log.call(operation.clone(), class, deadline).await.map(drop);
        }
        // If the session ends, the first few writes may have been applied. So unlike a single call,
        // the chain cannot start again in a new session.
        let session = self.log.sessions.live(deadline).await?;
        let reservation = session.reserve(operations.len(), deadline).await?;
        let last_outcome = reservation.perform(operations, class, deadline).await;
        last_outcome.map(drop).map_err(Fault::into_error)
    }

    /// Writes on the bulk stream if the write is large, whatever the model, so that it holds up no renewal.
    pub(crate) async fn write_in_bulk(&self, run: Run, deadline: Deadline) -> Result<()> {
        let class = StreamClass::for_bytes(run.data.len() as u64);
        let write = if Feature::BufferedWrites.offered_by(self.model) {
            Operation::publish(self.id, Diff(vec![run]))
        } else {
            Operation::Write { region: self.id, offset: run.offset, data: run.data, fence: None }
        };
        self.log.call(write, class, deadline).await.map(drop)
    }

    pub(crate) fn timed_out(&self, may_have_happened: bool, deadline: Deadline) -> Error {
        self.log.router.timed_out(may_have_happened, None, deadline)
    }
}
