//! A local copy of part of a map, which a task on the client's thread keeps up to date.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::Version;
use dsm_consistency::object::{Key, Revision};
use dsm_wire::watch;
use parking_lot::RwLock;

use super::Entry;
use super::map_handle::MapHandle;
use crate::codec::{Codec, Stored};
use crate::engine::log::{News, Replica, Snapshot};
use crate::runtime::Call;
use crate::{Error, Result};

/// The pause after a failure.
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// A copy of the entries with some prefix. Made by [`Map::follow`](super::Map::follow).
///
/// It is always a state that the map once had, and never goes back. It is *not* linearizable: it lags a
/// little, behind this program's own writes too. In return it answers at once, in an outage as well.
///
/// Its calls fail once the map is deleted or the client closed. Clones share the copy.
pub struct Followed<T> {
    copy: Arc<LocalCopy>,
    codec: Codec<T>,
    changes: watch::Receiver<()>,
    /// Dropping the last of these ends the task.
    _task: Arc<Call<()>>,
}

struct LocalCopy {
    map: Arc<MapHandle>,
    prefix: Key,
    entries: RwLock<Replica>,
}

impl<T> Clone for Followed<T> {
    fn clone(&self) -> Self {
        Self {
            copy: self.copy.clone(),
            codec: self.codec,
            changes: self.changes.clone(),
            _task: self._task.clone(),
        }
    }
}

impl<T> fmt::Debug for Followed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Followed")
            .field("map", &self.copy.map.handle.info.name)
            .field("prefix", &self.copy.prefix)
            .finish_non_exhaustive()
    }
}

impl<T: Send + Sync + 'static> Followed<T> {
    pub(super) async fn start(map: Arc<MapHandle>, codec: Codec<T>, prefix: Key) -> Result<Self> {
        let copy = Arc::new(LocalCopy { map, prefix, entries: RwLock::default() });
        let first = copy.clone();
        let version = copy.map.ask(|_| async move { first.reload().await }).await?;
        let changed = watch::Sender::default();
        let changes = changed.subscribe();
        let task = copy.map.handle.runtime().call(copy.clone().keep_current(version, changed));
        Ok(Self { copy, codec, changes, _task: Arc::new(task) })
    }

    /// A key's value. The key is given whole, and must have the prefix.
    pub fn get(&self, key: &str) -> Result<Option<Arc<T>>> {
        self.check_following()?;
        let prefix = &self.copy.prefix;
        if !key.starts_with(prefix.as_str()) {
            return Err(Error::invalid(format!(
                "key {key:?} does not begin with {prefix}, which is the prefix that is followed"
            )));
        }
        let stored = self.copy.entries.read().get(key);
        stored.map(|stored| self.decode(key, &stored)).transpose()
    }

    /// All of the entries as of one instant, in order of key.
    pub fn entries(&self) -> Result<Vec<Entry<T>>> {
        self.check_following()?;
        // Decoding under the lock would hold up the client's thread.
        let entries = self.copy.entries.read().view();
        let entry = |(key, stored): (Key, Arc<Stored>)| {
            Ok(Entry::new(key.as_str(), self.decode(key.as_str(), &stored)?, stored.entry.version))
        };
        entries.into_iter().map(entry).collect()
    }

    /// Whether the client is in touch with a cluster that has a leader. While it is not, the copy stands
    /// still, and may be far behind.
    pub fn is_connected(&self) -> bool {
        self.check_following().is_ok() && self.copy.map.handle.log().has_route()
    }

    /// Waits until the copy has changed since this last returned, or since the copy was made.
    pub async fn changed(&mut self) -> Result<()> {
        self.check_following()?;
        if self.changes.changed().await.is_ok() {
            return Ok(());
        }
        self.check_following().and(Err(Error::closed()))
    }

    fn check_following(&self) -> Result<()> {
        let handle = &self.copy.map.handle;
        handle.check_usable()?;
        if handle.runtime().is_stopped() {
            return Err(handle.runtime().explain(Error::closed()));
        }
        Ok(())
    }

    fn decode(&self, key: &str, stored: &Stored) -> Result<Arc<T>> {
        stored.value(|bytes| self.copy.map.decode(self.codec, key, bytes))
    }
}

impl LocalCopy {
    /// Runs until the map is deleted.
    async fn keep_current(
        self: Arc<Self>,
        mut version: Version,
        changed: watch::Sender<()>,
    ) -> Result<()> {
        let handle = &self.map.handle;
        loop {
            let news = self.map.requests.news(self.prefix.clone(), version, handle.timeout).await;
            let reached = match news {
                Ok(News::Revisions(revisions, through)) if revisions.is_empty() => {
                    version = through;
                    continue;
                }
                Ok(News::Revisions(revisions, through)) => {
                    self.apply(revisions);
                    Ok(through)
                }
                Ok(News::Overrun) => self.reload().await,
                Err(error) => Err(error),
            };
            match reached {
                Ok(reached) => {
                    version = reached;
                    changed.send_replace(());
                }
                Err(Error::NotFound { .. }) => {
                    handle.group.regions.handle_deleted(handle.info.id);
                    return Ok(());
                }
                Err(_) => tokio::time::sleep(RETRY_DELAY).await,
            }
        }
    }

    async fn reload(&self) -> Result<Version> {
        let Snapshot { entries, version } =
            self.map.requests.snapshot(&self.prefix, self.map.handle.timeout).await?;
        let _old = std::mem::replace(&mut *self.entries.write(), entries);
        Ok(version)
    }

    fn apply(&self, revisions: Vec<Revision>) {
        let mut entries = self.entries.write();
        for Revision { version, changes } in revisions {
            for (key, value) in changes {
                entries.set(key, value, version);
            }
        }
    }
}
