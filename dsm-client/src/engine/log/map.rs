//! The requests of one map. They deal in encoded values.
//!
//! The methods that take a [`Runtime`] may be awaited on any thread. The others must run on the client's.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::{Operation, Outcome};
use dsm_consistency::object::{Edit, Edited, Entry, Key, Revision};
use dsm_consistency::{RegionId, Version};
use dsm_wire::objects::{self, Page, Query};
use dsm_wire::{Reply, Request};

use super::replica::Replica;
use super::{Fault, LogEngine};
use crate::combine::Combiner;
use crate::net::{Deadline, StreamClass};
use crate::runtime::Runtime;
use crate::{Error, Result};

/// What a key counts as in a batch, beyond its text.
const KEY_OVERHEAD: usize = 64;

/// One opening of a map. Its clones share it, and so share their batches.
#[derive(Debug)]
pub(crate) struct LogMap {
    log: Arc<LogEngine>,
    id: RegionId,
    reads: Arc<Combiner<Key, Option<Entry>>>,
    edits: Arc<Combiner<Edit, Edited>>,
}

/// The entries with some prefix, at one instant.
pub(crate) struct Snapshot {
    pub(crate) entries: Replica,
    pub(crate) version: Version,
}

/// What a watch is told.
pub(crate) enum News {
    /// Every revision up to this version. There may be none.
    Revisions(Vec<Revision>, Version),
    /// The node has forgotten some.
    Overrun,
}

impl LogMap {
    pub(crate) fn new(log: Arc<LogEngine>, id: RegionId) -> Arc<Self> {
        Arc::new(Self { log, id, reads: Arc::default(), edits: Arc::default() })
    }

    /// Reads a key in one request with the others that are waiting.
    pub(crate) async fn get(
        self: &Arc<Self>,
        runtime: &Runtime,
        key: Key,
        deadline: Deadline,
    ) -> Result<Option<Entry>> {
        let approx_bytes = KEY_OVERHEAD + key.as_str().len();
        let perform = || {
            let this = self.clone();
            |keys, deadline| async move { this.get_each(keys, deadline).await }
        };
        self.reads.call(runtime, key, approx_bytes, deadline, perform).await
    }

    async fn get_each(&self, keys: Vec<Key>, deadline: Deadline) -> Vec<Result<Option<Entry>>> {
        let mut results = Vec::with_capacity(keys.len());
        while results.len() < keys.len() {
            let rest = &keys[results.len()..];
            // Values may be large, and would hold up the lease's renewals on the main stream.
            match self.values(Query::Get(rest.to_vec()), StreamClass::Bulk, deadline).await {
                Ok(values) => results.extend(values.into_iter().take(rest.len()).map(Ok)),
                Err(error) => results.resize(keys.len(), Err(error)),
            }
        }
        results
    }

    /// Reads a key, and asks for it to be put in the cache.
    pub(crate) async fn keep(&self, key: Key, deadline: Deadline) -> Result<Option<Entry>> {
        let keep = Query::Keep { key, asked: self.log.clock.now().0 };
        Ok(self.values(keep, StreamClass::Main, deadline).await?.swap_remove(0))
    }

    /// The result is never empty.
    async fn values(
        &self,
        query: Query,
        class: StreamClass,
        deadline: Deadline,
    ) -> Result<Vec<Option<Entry>>> {
        match self.log.query(self.id, query, class, deadline).await? {
            objects::Reply::Values(values) if !values.is_empty() => Ok(values),
            _ => Err(Error::unexpected()),
        }
    }

    /// Makes an edit, if it is small in one call with the others that are waiting.
    pub(crate) async fn edit(
        self: &Arc<Self>,
        runtime: &Runtime,
        edit: Edit,
        deadline: Deadline,
    ) -> Result<Edited> {
        let approx_bytes = edit.approx_bytes();
        let perform = || {
            let this = self.clone();
            |edits, deadline| async move { this.edit_each(edits, deadline).await }
        };
        self.edits.call_if_small(runtime, edit, approx_bytes, deadline, perform).await
    }

    async fn edit_each(&self, edits: Vec<Edit>, deadline: Deadline) -> Vec<Result<Edited>> {
        let count = edits.len();
        let bytes: usize = edits.iter().map(Edit::approx_bytes).sum();
        let operation = Operation::Edit { region: self.id, edits: edits.into(), fence: None };
        let class = StreamClass::for_bytes(bytes as u64);
        results_of(self.log.call(operation, class, deadline).await, count)
    }

    /// The next entries with a prefix, from just past `after`.
    pub(crate) async fn page(
        &self,
        prefix: Key,
        after: Option<Key>,
        deadline: Deadline,
    ) -> Result<Page> {
        let scan = Query::Scan { prefix, after };
        match self.log.query(self.id, scan, StreamClass::Bulk, deadline).await? {
            objects::Reply::Page(page) if page.is_last || !page.entries.is_empty() => Ok(page),
            _ => Err(Error::unexpected()),
        }
    }

    /// Waits until the map has changed since version `after`. It fails once there has been no route for
    /// `timeout`.
    pub(crate) async fn news(
        &self,
        prefix: Key,
        after: Version,
        timeout: Duration,
    ) -> Result<News> {
        self.poll(Request::Watch { region: self.id, prefix, after, is_urgent: false }, timeout)
            .await
    }

    async fn poll(&self, watch: Request, timeout: Duration) -> Result<News> {
        let reply = self.log.router.long_poll(watch, StreamClass::Bulk, timeout).await;
        match reply.map_err(Fault::into_error)? {
            Reply::Items(objects::Reply::Revisions { revisions, through }) => {
                Ok(News::Revisions(revisions, through))
            }
            Reply::Items(objects::Reply::Overrun) => Ok(News::Overrun),
            _ => Err(Error::unexpected()),
        }
    }

    /// Reads all entries with a prefix as of one instant. Each request has the whole `timeout`.
    ///
    /// The node keeps nothing for it. Each page is of a later instant than the one before, so the entries
    /// that have come so far are first brought up to that instant, from the history.
    pub(crate) async fn snapshot(&self, prefix: &Key, timeout: Duration) -> Result<Snapshot> {
        let last_start = Deadline::after(timeout);
        let mut snapshot = Snapshot { entries: Replica::default(), version: Version::ABSENT };
        // The last key of the pages so far.
        let mut covered: Option<Key> = None;
        loop {
            let page = self.page(prefix.clone(), covered.clone(), Deadline::after(timeout)).await?;
            if let Some(covered_key) = &covered
                && !self.advance(&mut snapshot, prefix, covered_key, page.version, timeout).await?
            {
                if last_start.has_passed() {
                    let cause = "the map changes faster than its entries can be read; watch a \
                                 longer prefix, or raise `tuning.log_bytes`";
                    return Err(Error::unanswered(false, cause));
                }
                snapshot.entries = Replica::default();
                covered = None;
                continue;
            }
            covered = page.entries.last().map(|(key, _)| key.clone());
            for (key, Entry { value, version }) in page.entries {
                snapshot.entries.set(key, Some(value), version);
            }
            snapshot.version = page.version;
            if page.is_last {
                return Ok(snapshot);
            }
        }
    }

    /// Brings the keys up to `covered` to version `goal`. Returns false if the history was too short.
    async fn advance(
        &self,
        snapshot: &mut Snapshot,
        prefix: &Key,
        covered: &Key,
        goal: Version,
        timeout: Duration,
    ) -> Result<bool> {
        while snapshot.version < goal {
            let (region, prefix, after) = (self.id, prefix.clone(), snapshot.version);
            let watch = Request::Watch { region, prefix, after, is_urgent: true };
            let news = self.poll(watch, timeout).await?;
            let News::Revisions(revisions, through) = news else { return Ok(false) };
            for Revision { version, changes } in revisions {
                for (key, value) in changes {
                    if version <= goal && key <= *covered {
                        snapshot.entries.set(key, value, version);
                    }
                }
            }
            snapshot.version = through;
        }
        Ok(true)
    }
}

/// The result of each of the `count` edits of a call.
pub(crate) fn results_of(outcome: Result<Outcome>, count: usize) -> Vec<Result<Edited>> {
    match outcome {
        Ok(Outcome::Edited(results)) if results.len() == count => {
            results.into_iter().map(|result| result.map_err(Error::refused)).collect()
        }
        Ok(_) => vec![Err(Error::unexpected()); count],
        Err(error) => vec![Err(error); count],
    }
}
