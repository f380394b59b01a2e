//! What a [`Map`](super::Map) shares with its transactions, scans and watches. It puts the cache in front
//! of the map's requests.

use std::sync::Arc;

use dsm_consistency::object::{self, Edit, Edited, Key};
use dsm_consistency::{PAGE_SIZE, Version};

use crate::cache::{Cache, KeyTable};
use crate::codec::{Codec, Stored};
use crate::engine::log::LogMap;
use crate::fork::Origin;
use crate::handle::Handle;
use crate::net::Deadline;
use crate::{Error, Result};

/// A key of a map, with what it holds.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<T> {
    /// The key.
    pub key: String,
    /// The value.
    pub value: Arc<T>,
    /// The version of the change that wrote it. It is higher than every earlier version of the key, even
    /// from before a removal, and is never 0.
    pub version: u64,
}

impl<T> Clone for Entry<T> {
    fn clone(&self) -> Self {
        Self { key: self.key.clone(), value: self.value.clone(), version: self.version }
    }
}

impl<T> Entry<T> {
    pub(super) fn new(key: &str, value: Arc<T>, Version(version): Version) -> Self {
        Self { key: key.to_owned(), value, version }
    }
}

pub(super) fn parse_key(key: &str) -> Result<Key> {
    key.parse().map_err(Error::refused)
}

pub(super) struct MapHandle {
    /// Copies of the handle's, so that a cache hit need not follow pointers to them.
    origin: Origin,
    cache: Arc<Cache>,
    keys: Arc<KeyTable>,
    pub(super) handle: Arc<Handle>,
    pub(super) requests: Arc<LogMap>,
}

impl MapHandle {
    pub(super) fn new(handle: Arc<Handle>) -> Arc<Self> {
        let core = &handle.core;
        Arc::new(Self {
            origin: handle.origin,
            cache: core.cache.clone(),
            keys: core.cache.key_table(handle.info.id),
            requests: LogMap::new(handle.group.engines.log.clone(), handle.info.id),
            handle,
        })
    }

    /// The fast path. If the cache can say what a key holds, `read` is given that.
    #[inline]
    pub(super) fn hit<R>(&self, key: &str, read: impl FnOnce(Option<&Stored>) -> R) -> Option<R> {
        if self.origin.is_inherited() { None } else { self.cache.read_key(&self.keys, key, read) }
    }

    /// Serves a read that has missed the cache.
    pub(super) async fn fetch(&self, key: &str) -> Result<Option<object::Entry>> {
        self.handle.check_usable()?;
        let key = parse_key(key)?;
        let deadline = self.handle.deadline();
        let start = key.page().0 * PAGE_SIZE as u64;
        let info = &self.handle.info;
        let should_promote = info.spec.cached && self.cache.record_miss(info, start..start + 1);
        if !should_promote {
            return self.read(key, deadline).await;
        }
        let requests = self.requests.clone();
        self.handle.runtime().call(async move { requests.keep(key, deadline).await }).await
    }

    /// Reads from the cluster, past the cache.
    pub(super) async fn read(&self, key: Key, deadline: Deadline) -> Result<Option<object::Entry>> {
        self.requests.get(self.handle.runtime(), key, deadline).await
    }

    pub(super) fn check(&self, edit: &Edit) -> Result<()> {
        self.handle.check_usable()?;
        edit.validate().map_err(Error::refused)
    }

    pub(super) async fn edit(&self, edit: Edit, deadline: Deadline) -> Result<Edited> {
        self.check(&edit)?;
        self.requests.edit(self.handle.runtime(), edit, deadline).await
    }

    pub(super) fn decode<T>(&self, codec: Codec<T>, key: &str, bytes: &[u8]) -> Result<T> {
        let map = &self.handle.info.name;
        codec.decode(bytes, format_args!("the value of key {key:?} in map {map}"))
    }

    pub(super) fn decode_entry<T>(
        &self,
        codec: Codec<T>,
        key: &Key,
        entry: &object::Entry,
    ) -> Result<Entry<T>> {
        let value = self.decode(codec, key.as_str(), &entry.value)?;
        Ok(Entry::new(key.as_str(), Arc::new(value), entry.version))
    }

    /// Runs requests that change nothing on the client's thread.
    pub(super) async fn ask<R: Send + 'static, F>(
        &self,
        ask: impl FnOnce(Arc<LogMap>) -> F,
    ) -> Result<R>
    where
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.handle.check_usable()?;
        self.handle.runtime().call(ask(self.requests.clone())).await.map_err(Error::without_effect)
    }
}
