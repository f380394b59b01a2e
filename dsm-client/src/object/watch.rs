//! Watching a map.
//!
//! A watch asks for more only when the program has taken all that it had. So a slow program holds up
//! nobody, and at worst falls behind the node's history.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use dsm_consistency::Version;
use dsm_consistency::object::Revision;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};

use super::Entry;
use super::map_handle::{MapHandle, parse_key};
use crate::codec::Codec;
use crate::engine::log::News;
use crate::{Error, Result};

/// What a [`Watch`] gives. There will be no other variants, since a program that skipped one would go out of date.
#[derive(Debug, PartialEq, Eq)]
pub enum WatchEvent<T> {
    /// All of the watched entries as of one instant, in order of key. They replace whatever was known.
    /// This comes first, and after each [`WatchEvent::Lagged`].
    Entries(Vec<Entry<T>>),
    /// The next changes, which happened together, in order of key.
    Changes(Vec<Change<T>>),
    /// The watch has fallen too far behind, and has missed changes.
    Lagged,
}

/// A write to a key, or its removal.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change<T> {
    /// The key.
    pub key: String,
    /// Its new value, or `None` if it was removed or has ended.
    pub value: Option<Arc<T>>,
    /// The change's version, which is higher than that of every earlier one.
    pub version: u64,
}

/// The entries with some prefix, and then each change to them. Made by [`Map::watch`](super::Map::watch).
///
/// | After | The watch |
/// |---|---|
/// | [`Error::Unavailable`], when the cluster has been out of reach for the timeout | goes on where it was |
/// | [`Error::InvalidInput`], for a value that does not decode | goes on, with an event that lacks that key |
/// | any other error, such as the deletion of the map | ends |
#[must_use = "nothing happens until it is polled"]
pub struct Watch<T>(BoxStream<'static, Result<WatchEvent<T>>>);

struct Cursor<T> {
    map: Arc<MapHandle>,
    codec: Codec<T>,
    prefix: String,
    /// The version that `ready` leads to; `None` if the entries must be read.
    version: Option<Version>,
    ready: VecDeque<Result<WatchEvent<T>>>,
    has_ended: bool,
}

impl<T> Cursor<T> {
    async fn next(&mut self) -> Option<Result<WatchEvent<T>>> {
        while self.ready.is_empty() && !self.has_ended {
            if let Err(error) = self.fetch().await {
                self.has_ended = !matches!(error, Error::Unavailable { .. });
                return Some(Err(error));
            }
        }
        self.ready.pop_front()
    }

    async fn fetch(&mut self) -> Result<()> {
        let prefix = parse_key(&self.prefix)?;
        let timeout = self.map.handle.timeout;
        let Some(after) = self.version else {
            let snapshot = self.map.ask(|map| async move { map.snapshot(&prefix, timeout).await });
            let snapshot = snapshot.await?;
            let entries = snapshot.entries.view().into_iter();
            let entries =
                entries.map(|(key, it)| self.map.decode_entry(self.codec, &key, &it.entry));
            self.add_event(entries.collect(), WatchEvent::Entries);
            self.version = Some(snapshot.version);
            return Ok(());
        };
        match self.map.ask(|map| async move { map.news(prefix, after, timeout).await }).await? {
            News::Revisions(revisions, through) => {
                for revision in revisions {
                    self.add_event(self.decode(revision), WatchEvent::Changes);
                }
                self.version = Some(through);
            }
            News::Overrun => {
                self.ready.push_back(Ok(WatchEvent::Lagged));
                self.version = None;
            }
        }
        Ok(())
    }

    fn decode(&self, Revision { version, changes }: Revision) -> Vec<Result<Change<T>>> {
        let mut decoded = Vec::with_capacity(changes.len());
        for (key, value) in changes {
            let value = value.map(|value| self.map.decode(self.codec, key.as_str(), &value));
            decoded.push(value.transpose().map(|value| Change {
                key: key.as_str().to_owned(),
                value: value.map(Arc::new),
                version: version.0,
            }));
        }
        decoded
    }

    /// Queues the errors among some parts, and then the event that the others make.
    fn add_event<Part>(&mut self, parts: Vec<Result<Part>>, event: fn(Vec<Part>) -> WatchEvent<T>) {
        let mut decoded = Vec::with_capacity(parts.len());
        for part in parts {
            match part {
                Ok(part) => decoded.push(part),
                Err(error) => self.ready.push_back(Err(error)),
            }
        }
        self.ready.push_back(Ok(event(decoded)));
    }
}

impl<T: Send + Sync + 'static> Watch<T> {
    pub(super) fn new(map: Arc<MapHandle>, codec: Codec<T>, prefix: &str) -> Self {
        let cursor = Cursor {
            map,
            codec,
            prefix: prefix.to_owned(),
            version: None,
            ready: VecDeque::new(),
            has_ended: false,
        };
        let events =
            stream::unfold(
                cursor,
                |mut cursor| async move { Some((cursor.next().await?, cursor)) },
            );
        Self(events.fuse().boxed())
    }
}

impl<T> Watch<T> {
    /// Waits for the next event. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<WatchEvent<T>>> {
        self.0.next().await
    }
}

impl<T> Stream for Watch<T> {
    type Item = Result<WatchEvent<T>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl<T> fmt::Debug for Watch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}
