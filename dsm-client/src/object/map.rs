//! The handle through which a program uses a map.

use std::fmt;
use std::sync::Arc;

use dsm_consistency::Version;
use dsm_consistency::object::{Edit, Lifetime, Transaction};

use super::map_handle::{MapHandle, parse_key};
use super::{Entry, Followed, MapTransaction, MapWrite, Scan, Watch};
use crate::codec::{Codec, Stored};
use crate::handle::Handle;
use crate::{Error, Result};

/// A linearizable map from text to values of type `T`, in order of key.
///
/// A key is up to 1 KiB, and a value up to 1 MiB once it is encoded. Clones are cheap, and share everything.
///
/// ```no_run
/// # #[cfg(feature = "json")]
/// # async fn run(client: dsm_client::Client) -> Result<(), dsm_client::Error> {
/// let flags = client.map::<bool>("flags").open_or_create().await?;
/// flags.insert("new-checkout", &true).await?;
/// assert_eq!(flags.get("new-checkout").await?.as_deref(), Some(&true));
/// # Ok(()) }
/// ```
pub struct Map<T> {
    map: Arc<MapHandle>,
    codec: Codec<T>,
}

impl<T> Clone for Map<T> {
    fn clone(&self) -> Self {
        Self { map: self.map.clone(), codec: self.codec }
    }
}

impl<T> fmt::Debug for Map<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Map").field("name", &self.name()).finish_non_exhaustive()
    }
}

impl<T> Map<T> {
    pub(super) fn new(handle: Arc<Handle>, codec: Codec<T>) -> Self {
        Self { map: MapHandle::new(handle), codec }
    }

    pub(super) fn handle(&self) -> &Arc<Handle> {
        &self.map.handle
    }

    /// The map's name.
    pub fn name(&self) -> &str {
        self.handle().info.name.as_str()
    }

    /// How many entries it has.
    pub async fn count(&self) -> Result<u64> {
        self.handle().count_items().await
    }

    /// Sets a key's value, and returns its new version.
    ///
    /// The entry stays until it is removed, whatever the one before it would have done, unless the
    /// returned future is given a [`ttl`](MapWrite::ttl) or made [`ephemeral`](MapWrite::ephemeral).
    pub fn insert(&self, key: &str, value: &T) -> MapWrite<u64> {
        MapWrite::insert(self.map.clone(), parse_key(key), self.codec.encode(value))
    }

    /// Removes a key, and returns whether it was there.
    pub async fn remove(&self, key: &str) -> Result<bool> {
        let removal = Transaction { conditions: Vec::new(), writes: vec![(parse_key(key)?, None)] };
        let edited = self.map.edit(Edit::Transaction(removal), self.handle().deadline()).await?;
        Ok(edited.version != Version::ABSENT)
    }

    /// Changes a key's value atomically, and returns what `change` did. If the key is absent, it does
    /// nothing and returns `None`.
    ///
    /// It reads the value, and writes it back if its version is still the same. If not, `change` runs again
    /// on the later value, until the timeout. The entry keeps its time to live or its session. Fields
    /// that `T` does not have are lost.
    pub async fn update<R>(
        &self,
        key: &str,
        mut change: impl FnMut(&mut T) -> R,
    ) -> Result<Option<R>> {
        self.try_update(key, |value| Ok(change(value))).await
    }

    pub(crate) async fn try_update<R, E: From<Error>>(
        &self,
        key: &str,
        mut change: impl FnMut(&mut T) -> Result<R, E>,
    ) -> Result<Option<R>, E> {
        self.handle().check_usable()?;
        let key = parse_key(key)?;
        let deadline = self.handle().deadline();
        let last_start = self.handle().runtime().deadline(deadline.timeout / 10 * 9);
        loop {
            let Some(old) = self.map.read(key.clone(), deadline).await? else { return Ok(None) };
            let (new, result) = {
                let mut value = self.map.decode(self.codec, key.as_str(), &old.value)?;
                let result = change(&mut value)?;
                (self.codec.encode(&value)?, result)
            };
            let swap = Transaction {
                conditions: vec![(key.clone(), old.version)],
                writes: vec![(key.clone(), Some((new, Lifetime::Unchanged)))],
            };
            match self.map.edit(Edit::Transaction(swap), deadline).await {
                Err(Error::Conflict { .. }) => {}
                edited => return Ok(edited.map(|_| Some(result))?),
            }
            // An attempt that the deadline cuts short has an unknown outcome, so none starts just before it.
            if self.handle().runtime().has_reached(last_start) {
                let cause = format!(
                    "others changed key {key} before each attempt to update it; have fewer update it \
                     at once, or use `add` or a lock"
                );
                return Err(Error::unanswered(false, cause).into());
            }
        }
    }

    pub(crate) fn add_untyped(&self, key: &str, amount: i64) -> MapWrite<i64> {
        MapWrite::add(self.map.clone(), parse_key(key), amount)
    }

    /// Starts a transaction: writes to several keys that happen together, if its conditions hold.
    pub fn transaction(&self) -> MapTransaction<'_, T> {
        MapTransaction::new(&self.map, self.codec)
    }
}

impl<T: Send + Sync + 'static> Map<T> {
    /// A key's value.
    ///
    /// A key that is read often, present or not, is then served from this program's memory: with no lock
    /// and no decoding, and still linearizably. Ephemeral entries are never cached.
    #[inline]
    pub async fn get(&self, key: &str) -> Result<Option<Arc<T>>> {
        self.look_up(key, |value, _| value).await
    }

    /// As [`get`](Self::get), with the version that a [transaction](MapTransaction::expect) can expect.
    pub async fn get_entry(&self, key: &str) -> Result<Option<Entry<T>>> {
        self.look_up(key, |value, version| Entry::new(key, value, version)).await
    }

    #[inline(always)]
    async fn look_up<R>(
        &self,
        key: &str,
        result: impl Fn(Arc<T>, Version) -> R,
    ) -> Result<Option<R>> {
        let read = |stored: Option<&Stored>| {
            let Some(stored) = stored else { return Ok(None) };
            let value = stored.value(|bytes| self.map.decode(self.codec, key, bytes))?;
            Ok(Some(result(value, stored.entry.version)))
        };
        if let Some(hit) = self.map.hit(key, read) {
            return hit;
        }
        // Boxed, so that a hit does not pay for the size of this future.
        let entry = Box::pin(self.map.fetch(key)).await?;
        read(entry.map(Stored::new).as_ref())
    }

    /// The entries whose keys begin with `prefix`, in order of key.
    ///
    /// They are fetched a page at a time, and each page is of its own instant. For all of them as of one
    /// instant, take the first event of a [`watch`](Self::watch).
    pub fn scan(&self, prefix: &str) -> Scan<T> {
        Scan::new(self.map.clone(), self.codec, prefix)
    }

    /// The entries whose keys begin with `prefix`, and then each change to them: once, and in order.
    pub fn watch(&self, prefix: &str) -> Watch<T> {
        Watch::new(self.map.clone(), self.codec, prefix)
    }

    /// Makes a local copy of the entries whose keys begin with `prefix`, which keeps itself up to date.
    pub async fn follow(&self, prefix: &str) -> Result<Followed<T>> {
        Followed::start(self.map.clone(), self.codec, parse_key(prefix)?).await
    }
}

impl Map<i64> {
    /// Adds to a key's value in one round trip, however many contend, and returns the sum. An absent key
    /// counts as 0. A sum that overflows, or a value that is no integer, is refused.
    ///
    /// A [`ttl`](MapWrite::ttl) or [`ephemeral`](MapWrite::ephemeral) counts only if this creates the entry.
    pub fn add(&self, key: &str, amount: i64) -> MapWrite<i64> {
        self.add_untyped(key, amount)
    }
}
