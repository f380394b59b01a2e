//! Listing a map's entries, a page at a time.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use dsm_consistency::object::{self, Key};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};

use super::Entry;
use super::map_handle::{MapHandle, parse_key};
use crate::Result;
use crate::codec::Codec;

/// The entries with some prefix, in order of key. Made by [`Map::scan`](super::Map::scan).
///
/// A value that does not decode is an error in its place, and the scan goes on. It ends after any other
/// error. A key that is there throughout comes exactly once.
#[must_use = "nothing happens until it is polled"]
pub struct Scan<T>(BoxStream<'static, Result<Entry<T>>>);

struct Cursor {
    map: Arc<MapHandle>,
    prefix: String,
    /// The rest of the last page.
    fetched: std::vec::IntoIter<(Key, object::Entry)>,
    last: Option<Key>,
    has_more: bool,
}

impl Cursor {
    async fn next(&mut self) -> Result<Option<(Key, object::Entry)>> {
        if self.fetched.len() == 0 && self.has_more {
            self.has_more = false;
            let prefix = parse_key(&self.prefix)?;
            let after = self.last.take();
            let deadline = self.map.handle.deadline();
            let page = self.map.ask(|map| async move { map.page(prefix, after, deadline).await });
            let page = page.await?;
            self.has_more = !page.is_last;
            self.last = page.entries.last().map(|(key, _)| key.clone());
            self.fetched = page.entries.into_iter();
        }
        Ok(self.fetched.next())
    }
}

impl<T: Send + Sync + 'static> Scan<T> {
    pub(super) fn new(map: Arc<MapHandle>, codec: Codec<T>, prefix: &str) -> Self {
        let fetched = Vec::new().into_iter();
        let cursor = Cursor { map, prefix: prefix.to_owned(), fetched, last: None, has_more: true };
        let entries = stream::unfold(cursor, move |mut cursor| async move {
            let next = cursor.next().await.transpose()?;
            let entry = next.and_then(|(key, entry)| cursor.map.decode_entry(codec, &key, &entry));
            Some((entry, cursor))
        });
        Self(entries.fuse().boxed())
    }
}

impl<T> Scan<T> {
    /// The next entry, or `None` at the end. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Entry<T>>> {
        self.0.next().await
    }
}

impl<T> Stream for Scan<T> {
    type Item = Result<Entry<T>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl<T> fmt::Debug for Scan<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}
