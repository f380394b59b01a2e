//! A client's own copy of some of a map's entries.
//!
//! The client's thread renews leases and sessions, so nothing that it does to a copy may take long at any
//! size. The tree is persistent, which makes a view of it cheap, and a large one is freed elsewhere.

use std::sync::Arc;

use bytes::Bytes;
use dsm_consistency::Version;
use dsm_consistency::object::{Entry, Key};
use imbl::OrdMap;

use crate::codec::Stored;

/// More entries than this are freed on a thread of their own.
const MAX_FREED_IN_PLACE: usize = 4096;

#[derive(Default)]
pub(crate) struct Replica(OrdMap<Key, Arc<Stored>>);

impl Replica {
    pub(crate) fn get(&self, key: &str) -> Option<Arc<Stored>> {
        self.0.get(key).cloned()
    }

    /// The entries as they are now. It takes constant time.
    pub(crate) fn view(&self) -> OrdMap<Key, Arc<Stored>> {
        self.0.clone()
    }

    /// Gives a key a value, or with `None` removes it.
    pub(crate) fn set(&mut self, key: Key, value: Option<Bytes>, version: Version) {
        match value {
            Some(value) => self.0.insert(key, Arc::new(Stored::new(Entry { value, version }))),
            None => self.0.remove(&key),
        };
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        if self.0.len() > MAX_FREED_IN_PLACE {
            let entries = std::mem::take(&mut self.0);
            // If no thread can be had, they are freed here after all.
            std::thread::Builder::new().spawn(move || drop(entries)).ok();
        }
    }
}
