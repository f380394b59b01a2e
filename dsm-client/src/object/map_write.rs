//! The future of an insertion or an addition, which can be given a lifetime before it is awaited.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use dsm_consistency::object::{Edit, Edited, Key, Lifetime, Transaction};
use futures::future::BoxFuture;

use super::map_handle::MapHandle;
use crate::{Error, Result};

#[derive(Clone)]
enum Write {
    Insert(Bytes),
    Add(i64),
}

/// A write to one key, which begins when it is awaited. Made by [`Map::insert`](super::Map::insert) and
/// [`Map::add`](super::Map::add).
#[must_use = "nothing happens until it is awaited"]
pub struct MapWrite<R> {
    map: Arc<MapHandle>,
    write: Result<(Key, Write)>,
    lifetime: Lifetime,
    result: fn(Edited) -> Option<R>,
    running: Option<BoxFuture<'static, Result<Edited>>>,
}

impl<R> fmt::Debug for MapWrite<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MapWrite")
            .field("map", &self.map.handle.info.name)
            .field("lifetime", &self.lifetime)
            .finish_non_exhaustive()
    }
}

impl MapWrite<u64> {
    pub(super) fn insert(map: Arc<MapHandle>, key: Result<Key>, value: Result<Bytes>) -> Self {
        let write = key.and_then(|key| Ok((key, Write::Insert(value?))));
        Self::new(map, write, |edited| Some(edited.version.0))
    }
}

impl MapWrite<i64> {
    pub(super) fn add(map: Arc<MapHandle>, key: Result<Key>, amount: i64) -> Self {
        Self::new(map, key.map(|key| (key, Write::Add(amount))), |edited| edited.sum)
    }
}

impl<R> MapWrite<R> {
    fn new(
        map: Arc<MapHandle>,
        write: Result<(Key, Write)>,
        result: fn(Edited) -> Option<R>,
    ) -> Self {
        Self { map, write, lifetime: Lifetime::Permanent, result, running: None }
    }

    /// Has the entry removed once this time to live has passed, and never sooner. It is up to ten years.
    /// Of this and [`ephemeral`](Self::ephemeral), the later call counts.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { lifetime: Lifetime::Ttl(ttl), ..self }
    }

    /// Has the entry removed when this client's session ends: when the client closes, or has been dead or
    /// cut off for its [session timeout](crate::Config::session_timeout).
    pub fn ephemeral(self) -> Self {
        Self { lifetime: Lifetime::Session, ..self }
    }

    fn start(&self) -> BoxFuture<'static, Result<Edited>> {
        let lifetime = self.lifetime;
        let edit = self.write.clone().map(|(key, write)| match write {
            Write::Insert(value) => Edit::Transaction(Transaction {
                conditions: Vec::new(),
                writes: vec![(key, Some((value, lifetime)))],
            }),
            Write::Add(amount) => Edit::Add { key, amount, lifetime },
        });
        let map = self.map.clone();
        Box::pin(async move { map.edit(edit?, map.handle.deadline()).await })
    }
}

impl<R> Future for MapWrite<R> {
    type Output = Result<R>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<R>> {
        let running = self.running.take().unwrap_or_else(|| self.start());
        let edited = self.running.insert(running).as_mut().poll(context);
        edited.map(|edited| (self.result)(edited?).ok_or_else(Error::unexpected))
    }
}
