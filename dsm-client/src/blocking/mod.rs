//! The same calls for programs without an async runtime. Each blocks its thread until it is done.
//!
//! ```no_run
//! use dsm_client::Config;
//! use dsm_client::blocking::Client;
//!
//! # fn main() -> Result<(), dsm_client::Error> {
//! let client = Client::connect(Config::discover()?)?;
//! let stats = client.region("stats").size(4096).open_or_create()?;
//! println!("visit number {}", stats.fetch_add(0, 1)? + 1);
//! client.close();
//! # Ok(()) }
//! ```

use std::ops::{Deref, DerefMut, Range};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytemuck::Pod;

use crate::{Config, Link, LockInfo, Model, NodeStatus, Quorums, RegionInfo, Result, Stats};

#[inline]
fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(hit) => hit,
        // On a thread of some tokio runtime, its scheduling budget could starve this future.
        // Unlike the executor of `futures`, this one does not panic inside another of its kind.
        Poll::Pending => pollster::block_on(tokio::task::unconstrained(future)),
    }
}

/// Methods of a type that wraps the async one of the same name. `waits` lists methods to block on, each
/// with an optional conversion of its result; `passes` lists methods that never wait.
macro_rules! forward {
    ($name:ident;
     waits { $(fn $waits:ident $(<$pod:ident>)? ([$($receiver:tt)*] $this:ident $(, $argument:ident: $type:ty)*) -> $result:ty $(=> $convert:expr)?;)* }
     passes { $(fn $passes:ident ($($plain:ident: $plain_type:ty),*) -> $plain_result:ty;)* }) => {
        $(
            #[doc = concat!("See [`crate::", stringify!($name), "::", stringify!($waits), "`].")]
            #[inline]
            pub fn $waits $(<$pod: Pod>)? ($($receiver)* $this $(, $argument: $type)*) -> $result {
                block_on($this.0.$waits($($argument),*)) $(.map($convert))?
            }
        )*
        $(
            #[doc = concat!("See [`crate::", stringify!($name), "::", stringify!($passes), "`].")]
            pub fn $passes(&self $(, $plain: $plain_type)*) -> $plain_result {
                self.0.$passes($($plain),*)
            }
        )*
    };
}

/// Wraps the async type of the same name, with methods as in `forward`. The bounds are theirs.
macro_rules! wrap {
    ($(#[$attribute:meta])* $name:ident $(<$value:ident> where [$($bound:tt)*])?; $($methods:tt)*) => {
        #[doc = concat!("The blocking form of [`", stringify!($name), "`](crate::", stringify!($name), ").")]
        #[derive(Debug)]
        $(#[$attribute])*
        pub struct $name $(<$value>)? (pub(crate) crate::$name $(<$value>)?);

        impl $(<$value: $($bound)*>)? $name $(<$value>)? {
            forward!($name; $($methods)*);
        }
    };
}

/// Methods that each return `Self`, for a type that wraps the async one of the same name.
macro_rules! chained {
    ($name:ident: $($method:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[doc = concat!("See [`crate::", stringify!($name), "::", stringify!($method), "`].")]
        pub fn $method(self $(, $argument: $type)*) -> Self {
            Self(self.0.$method($($argument),*))
        }
    )*};
}

// They use the macros above, so they must come after them.
mod objects;
mod views;

pub use objects::{
    Delivery, Followed, Map, MapBuilder, MapTransaction, Queue, QueueBuilder, Scan, Transaction,
    Watch,
};
pub use views::{Array, ArrayBuilder, BulkReader, BulkWriter, View, ViewGuard};

wrap! {
    #[derive(Clone)]
    Client;
    waits {
        fn regions([&] self) -> Result<Vec<RegionInfo>>;
        fn delete_region([&] self, name: &str) -> Result<()>;
        fn status([&] self) -> Result<Vec<NodeStatus>>;
        fn close([] self) -> ();
    }
    passes {
        fn stats() -> Stats;
    }
}

impl Client {
    /// See [`crate::Client::connect`].
    pub fn connect(config: Config) -> Result<Self> {
        block_on(crate::Client::connect(config)).map(Self)
    }

    /// See [`crate::Client::region`].
    pub fn region(&self, name: &str) -> RegionBuilder {
        RegionBuilder(self.0.region(name))
    }
}

wrap! {
    #[derive(Clone)]
    #[must_use = "nothing happens until `open`, `create` or `open_or_create`"]
    RegionBuilder;
    waits {
        fn open([] self) -> Result<Region> => Region;
        fn create([] self) -> Result<Region> => Region;
        fn open_or_create([] self) -> Result<Region> => Region;
    }
    passes {}
}

impl RegionBuilder {
    chained! {
        RegionBuilder:
        size(size: u64);
        model(model: Model);
        no_cache();
        cell(bytes: u32);
        quorums(quorums: Quorums);
        pipelined();
        timeout(timeout: Duration);
        beside(other: &str);
    }
}

wrap! {
    #[derive(Clone)]
    Region;
    waits {
        fn read([&] self, offset: u64, buffer: &mut [u8]) -> Result<()>;
        fn load<T>([&] self, offset: u64) -> Result<T>;
        fn write([&] self, offset: u64, data: &[u8]) -> Result<()>;
        fn store<T>([&] self, offset: u64, value: T) -> Result<()>;
        fn discard([&] self, range: Range<u64>) -> Result<()>;
        fn fetch_add([&] self, offset: u64, amount: u64) -> Result<u64>;
        fn swap([&] self, offset: u64, new: u64) -> Result<u64>;
        fn compare_and_swap([&] self, offset: u64, expected: u64, new: u64) -> Result<u64>;
        fn test_and_set([&] self, offset: u64) -> Result<bool>;
        fn load_link([&] self, offset: u64) -> Result<Link>;
        fn store_conditional([&] self, link: Link, new: u64) -> Result<bool>;
        fn wait_while([&] self, offset: u64, value: u64) -> Result<u64>;
        fn wait_while_timeout([&] self, offset: u64, value: u64, within: Duration) -> Result<Option<u64>>;
        fn sync([&] self) -> Result<()>;
        fn flush([&] self) -> Result<()>;
        fn map([&] self, range: Range<u64>) -> Result<()>;
        fn acquire([&] self, lock: &str) -> Result<Guard> => Guard;
        fn acquire_shared([&] self, lock: &str) -> Result<Guard> => Guard;
        fn try_acquire([&] self, lock: &str, within: Duration) -> Result<Option<Guard>> => |guard| guard.map(Guard);
        fn try_acquire_shared([&] self, lock: &str, within: Duration) -> Result<Option<Guard>> => |guard| guard.map(Guard);
        fn bind([&] self, lock: &str, range: Range<u64>) -> Result<()>;
        fn mutex<T>([&] self, lock: &str, offset: u64) -> Result<Mutex<T>> => Mutex;
        fn barrier([&] self, name: &str, parties: u32) -> Result<Barrier> => Barrier;
        fn locks([&] self) -> Result<Vec<LockInfo>>;
    }
    passes {
        fn name() -> &str;
        fn size() -> u64;
        fn model() -> Model;
        fn info() -> RegionInfo;
        fn unmap(range: Range<u64>) -> ();
    }
}

wrap! {
    #[must_use = "dropping a guard frees its lock; call `release`, which on most models is what publishes its writes"]
    Guard;
    waits {
        fn read([&] self, offset: u64, buffer: &mut [u8]) -> Result<()>;
        fn load<T>([&] self, offset: u64) -> Result<T>;
        fn write([&mut] self, offset: u64, data: &[u8]) -> Result<()>;
        fn store<T>([&mut] self, offset: u64, value: T) -> Result<()>;
        fn lost([&] self) -> ();
        fn release([] self) -> Result<()>;
    }
    passes {
        fn token() -> u64;
        fn bound() -> Option<Range<u64>>;
        fn is_lost() -> bool;
    }
}

wrap! {
    Barrier;
    waits {
        fn wait([&] self) -> Result<()>;
        fn wait_timeout([&] self, within: Duration) -> Result<()>;
    }
    passes {}
}

wrap! {
    #[derive(Clone)]
    Mutex<T> where [Pod];
    waits {
        fn acquire([&] self) -> Result<MutexGuard<T>> => MutexGuard;
        fn acquire_shared([&] self) -> Result<SharedMutexGuard<T>> => SharedMutexGuard;
        fn try_acquire([&] self, within: Duration) -> Result<Option<MutexGuard<T>>> => |guard| guard.map(MutexGuard);
        fn try_acquire_shared([&] self, within: Duration) -> Result<Option<SharedMutexGuard<T>>> => |guard| guard.map(SharedMutexGuard);
    }
    passes {}
}

impl<T: Pod> Mutex<T> {
    /// See [`crate::Mutex::update`].
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> Result<R> {
        block_on(self.0.update(change))
    }
}

macro_rules! guards_of_a_value {
    ($($guard:ident),*) => {$(
        wrap! {
            #[must_use = "a guard that is dropped frees its lock and publishes nothing"]
            $guard<T> where [Pod];
            waits {
                fn lost([&] self) -> ();
                fn release([] self) -> Result<()>;
            }
            passes {
                fn token() -> u64;
                fn is_lost() -> bool;
            }
        }

        impl<T> Deref for $guard<T> {
            type Target = T;

            fn deref(&self) -> &T {
                &self.0
            }
        }
    )*};
}

guards_of_a_value!(MutexGuard, SharedMutexGuard);

impl<T> DerefMut for MutexGuard<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
