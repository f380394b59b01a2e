//! The blocking forms of maps, queues and transactions.

use std::sync::Arc;
use std::time::Duration;

#[cfg(feature = "json")]
use serde::{Serialize, de::DeserializeOwned};

use super::{Guard, Region, block_on};
use crate::{Entry, LockInfo, Result, WatchEvent};

#[cfg(feature = "json")]
impl super::Client {
    /// See [`crate::Client::map`].
    pub fn map<T: Serialize + DeserializeOwned>(&self, name: &str) -> MapBuilder<T> {
        MapBuilder(self.0.map(name))
    }

    /// See [`crate::Client::queue`].
    pub fn queue<T: Serialize + DeserializeOwned>(&self, name: &str) -> QueueBuilder<T> {
        QueueBuilder(self.0.queue(name))
    }
}

macro_rules! object {
    ($builder:ident, $object:ident) => {
        wrap! {
            #[must_use = "nothing happens until `open`, `create` or `open_or_create`"]
            $builder<T> where [];
            waits {
                fn open([] self) -> Result<$object<T>> => $object;
                fn create([] self) -> Result<$object<T>> => $object;
                fn open_or_create([] self) -> Result<$object<T>> => $object;
            }
            passes {}
        }

        impl<T> $builder<T> {
            chained! { $builder: timeout(timeout: Duration); beside(other: &str); }
        }

        impl $builder<Vec<u8>> {
            chained!($builder: raw(););
        }

        wrap! {
            $object<T> where [];
            waits {
                fn count([&] self) -> Result<u64>;
                fn acquire([&] self, lock: &str) -> Result<Guard> => Guard;
                fn acquire_shared([&] self, lock: &str) -> Result<Guard> => Guard;
                fn try_acquire([&] self, lock: &str, within: Duration) -> Result<Option<Guard>> => |guard| guard.map(Guard);
                fn try_acquire_shared([&] self, lock: &str, within: Duration) -> Result<Option<Guard>> => |guard| guard.map(Guard);
                fn locks([&] self) -> Result<Vec<LockInfo>>;
            }
            passes {
                fn name() -> &str;
            }
        }
    };
}

object!(MapBuilder, Map);
object!(QueueBuilder, Queue);

/// Deriving it would ask for `T: Clone`.
macro_rules! cloned {
    ($($name:ident),*) => {$(
        impl<T> Clone for $name<T> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }
    )*};
}

cloned!(MapBuilder, QueueBuilder, Map, Queue, Followed);

impl<T> MapBuilder<T> {
    chained!(MapBuilder: no_cache(););
}

impl<T: Send + Sync + 'static> Map<T> {
    forward! {
        Map;
        waits {
            fn get([&] self, key: &str) -> Result<Option<Arc<T>>>;
            fn get_entry([&] self, key: &str) -> Result<Option<Entry<T>>>;
            fn insert([&] self, key: &str, value: &T) -> Result<u64>;
            fn remove([&] self, key: &str) -> Result<bool>;
            fn follow([&] self, prefix: &str) -> Result<Followed<T>> => Followed;
        }
        passes {}
    }

    /// As [`insert`](Self::insert), with a [time to live](crate::MapWrite::ttl).
    pub fn insert_with_ttl(&self, key: &str, value: &T, ttl: Duration) -> Result<u64> {
        block_on(self.0.insert(key, value).ttl(ttl))
    }

    /// As [`insert`](Self::insert), for an [ephemeral](crate::MapWrite::ephemeral) entry.
    pub fn insert_ephemeral(&self, key: &str, value: &T) -> Result<u64> {
        block_on(self.0.insert(key, value).ephemeral())
    }

    /// See [`crate::Map::update`].
    pub fn update<R>(&self, key: &str, change: impl FnMut(&mut T) -> R) -> Result<Option<R>> {
        block_on(self.0.update(key, change))
    }

    /// See [`crate::Map::transaction`].
    pub fn transaction(&self) -> MapTransaction<'_, T> {
        MapTransaction(self.0.transaction())
    }

    /// See [`crate::Map::scan`].
    pub fn scan(&self, prefix: &str) -> Scan<T> {
        Scan(self.0.scan(prefix))
    }

    /// See [`crate::Map::watch`].
    pub fn watch(&self, prefix: &str) -> Watch<T> {
        Watch(self.0.watch(prefix))
    }
}

impl Map<i64> {
    /// See [`crate::Map::add`].
    pub fn add(&self, key: &str, amount: i64) -> Result<i64> {
        block_on(self.0.add(key, amount))
    }

    /// As [`add`](Self::add). An entry that this creates has a [time to live](crate::MapWrite::ttl).
    pub fn add_with_ttl(&self, key: &str, amount: i64, ttl: Duration) -> Result<i64> {
        block_on(self.0.add(key, amount).ttl(ttl))
    }

    /// As [`add`](Self::add). An entry that this creates is [ephemeral](crate::MapWrite::ephemeral).
    pub fn add_ephemeral(&self, key: &str, amount: i64) -> Result<i64> {
        block_on(self.0.add(key, amount).ephemeral())
    }
}

macro_rules! iterator {
    ($($name:ident => $item:ident),*) => {$(
        #[doc = concat!("The blocking form of [`", stringify!($name), "`](crate::", stringify!($name), ").")]
        #[derive(Debug)]
        #[must_use = "nothing happens until it is iterated"]
        pub struct $name<T>(crate::$name<T>);

        impl<T> Iterator for $name<T> {
            type Item = Result<$item<T>>;

            fn next(&mut self) -> Option<Self::Item> {
                block_on(self.0.next())
            }
        }
    )*};
}

iterator!(Scan => Entry, Watch => WatchEvent);

wrap! {
    Followed<T> where [Send + Sync + 'static];
    waits {
        fn changed([&mut] self) -> Result<()>;
    }
    passes {
        fn get(key: &str) -> Result<Option<Arc<T>>>;
        fn entries() -> Result<Vec<Entry<T>>>;
        fn is_connected() -> bool;
    }
}

impl<T> Queue<T> {
    forward! {
        Queue;
        waits {
            fn push([&] self, job: &T) -> Result<()>;
            fn pop([&] self) -> Result<Delivery<T>> => Delivery;
            fn try_pop([&] self, within: Duration) -> Result<Option<Delivery<T>>> => |delivery| delivery.map(Delivery);
        }
        passes {}
    }
}

wrap! {
    #[must_use = "dropping a delivery gives its job back; call `ack` once the job is done"]
    Delivery<T> where [];
    waits {
        fn lost([&] self) -> ();
        fn give_back([] self) -> Result<()>;
        fn ack([] self) -> Result<()>;
    }
    passes {
        fn job() -> Result<T>;
        fn attempt() -> u32;
        fn is_lost() -> bool;
    }
}

/// The blocking form of [`MapTransaction`](crate::MapTransaction).
#[derive(Debug)]
#[must_use = "nothing happens until `commit`"]
pub struct MapTransaction<'a, T>(crate::MapTransaction<'a, T>);

impl<'a, T> MapTransaction<'a, T> {
    chained! {
        MapTransaction:
        expect(key: &str, version: u64);
        expect_absent(key: &str);
        insert(key: &str, value: &T);
        insert_with_ttl(key: &str, value: &T, ttl: Duration);
        insert_ephemeral(key: &str, value: &T);
        remove(key: &str);
    }

    /// See [`crate::MapTransaction::fenced_by`].
    pub fn fenced_by(self, guard: &'a Guard) -> Self {
        Self(self.0.fenced_by(&guard.0))
    }

    /// See [`crate::MapTransaction::commit`].
    pub fn commit(self) -> Result<u64> {
        block_on(self.0.commit())
    }
}

/// The blocking form of [`Transaction`](crate::Transaction).
#[derive(Debug)]
#[must_use = "nothing happens until `commit`"]
pub struct Transaction<'a>(crate::Transaction<'a>);

impl Region {
    /// See [`crate::Region::transaction`].
    pub fn transaction(&self) -> Transaction<'_> {
        Transaction(self.0.transaction())
    }
}

impl<'a> Transaction<'a> {
    chained!(Transaction: expect(offset: u64, data: &[u8]); write(offset: u64, data: &[u8]););

    /// See [`crate::Transaction::fenced_by`].
    pub fn fenced_by(self, guard: &'a Guard) -> Self {
        Self(self.0.fenced_by(&guard.0))
    }

    /// See [`crate::Transaction::commit`].
    pub fn commit(self) -> Result<()> {
        block_on(self.0.commit())
    }
}
