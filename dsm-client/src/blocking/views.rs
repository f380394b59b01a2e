//! The blocking forms of arrays, views and bulk transfers.

use std::ops::{Deref, Range, RangeBounds};
use std::time::Duration;

use bytemuck::Pod;

use super::{Barrier, Client, Guard, Region, block_on};
use crate::{Element, Result};

impl Client {
    /// See [`crate::Client::array`].
    pub fn array<T: Element>(&self, name: &str) -> ArrayBuilder<T> {
        ArrayBuilder(self.0.array(name))
    }
}

impl Region {
    forward! {
        Region;
        waits {
            fn view<T>([&] self, bytes: Range<u64>) -> Result<View<T>> => View;
            fn bulk_reader([&] self, range: Range<u64>) -> Result<BulkReader> => BulkReader;
            fn bulk_writer([&] self) -> Result<BulkWriter> => BulkWriter;
        }
        passes {}
    }
}

impl Guard {
    /// See [`crate::Guard::slice`].
    pub fn slice<T: Pod>(&self) -> Result<&[T]> {
        self.0.slice()
    }

    /// See [`crate::Guard::slice_mut`].
    pub fn slice_mut<T: Pod>(&mut self) -> Result<&mut [T]> {
        self.0.slice_mut()
    }
}

wrap! {
    #[derive(Clone)]
    #[must_use = "nothing happens until `open`, `create` or `open_or_create`"]
    ArrayBuilder<T> where [Element];
    waits {
        fn open([] self) -> Result<Array<T>> => Array::new;
        fn create([] self) -> Result<Array<T>> => Array::new;
        fn open_or_create([] self) -> Result<Array<T>> => Array::new;
    }
    passes {}
}

impl<T: Element> ArrayBuilder<T> {
    chained! {
        ArrayBuilder:
        shape(shape: impl AsRef<[usize]>);
        timeout(timeout: Duration);
        beside(other: &str);
    }
}

/// The blocking form of [`Array`](crate::Array).
#[derive(Debug)]
pub struct Array<T>(crate::Array<T>, Region);

impl<T: Element> Clone for Array<T> {
    fn clone(&self) -> Self {
        Self::new(self.0.clone())
    }
}

impl<T: Element> Array<T> {
    /// Both fields are the same process.
    fn new(array: crate::Array<T>) -> Self {
        let region = Region(crate::Region(array.region().0.clone()));
        Self(array, region)
    }

    forward! {
        Array;
        waits {
            fn view([&] self, rows: impl RangeBounds<usize>) -> Result<View<T>> => View;
            fn write([&] self, first_row: usize, elements: &[T]) -> Result<()>;
            fn barrier([&] self, name: &str, parties: u32) -> Result<Barrier> => Barrier;
        }
        passes {
            fn name() -> &str;
            fn shape() -> &[usize];
            fn offset_of(row: usize) -> u64;
        }
    }

    /// See [`crate::Array::region`].
    pub fn region(&self) -> &Region {
        &self.1
    }
}

wrap! {
    View<T> where [Pod];
    waits {
        fn sync([&mut] self) -> Result<()>;
        fn acquire([&mut] self, lock: &str) -> Result<ViewGuard<'_, T>> => ViewGuard;
        fn acquire_shared([&mut] self, lock: &str) -> Result<ViewGuard<'_, T>> => ViewGuard;
        fn try_acquire([&mut] self, lock: &str, within: Duration) -> Result<Option<ViewGuard<'_, T>>> => |guard| guard.map(ViewGuard);
    }
    passes {}
}

impl<T: Pod> View<T> {
    /// See [`crate::View::get_mut`].
    pub fn get_mut(&mut self, range: impl RangeBounds<usize>) -> Result<&mut [T]> {
        self.0.get_mut(range)
    }

    /// See [`crate::View::wait`].
    pub fn wait(&mut self, barrier: &Barrier) -> Result<()> {
        block_on(self.0.wait(&barrier.0))
    }

    /// See [`crate::View::wait_timeout`].
    pub fn wait_timeout(&mut self, barrier: &Barrier, within: Duration) -> Result<()> {
        block_on(self.0.wait_timeout(&barrier.0, within))
    }
}

impl<T: Pod> Deref for View<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

/// The blocking form of [`ViewGuard`](crate::ViewGuard).
#[derive(Debug)]
#[must_use = "dropping a guard frees its lock and discards its writes; call `release`"]
pub struct ViewGuard<'a, T>(crate::ViewGuard<'a, T>);

impl<T: Pod> ViewGuard<'_, T> {
    forward! {
        ViewGuard;
        waits {
            fn lost([&] self) -> ();
            fn release([] self) -> Result<()>;
        }
        passes {
            fn token() -> u64;
            fn is_lost() -> bool;
        }
    }

    /// See [`crate::ViewGuard::get_mut`].
    pub fn get_mut(&mut self, range: impl RangeBounds<usize>) -> Result<&mut [T]> {
        self.0.get_mut(range)
    }
}

impl<T: Pod> Deref for ViewGuard<'_, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

wrap! {
    BulkReader;
    waits {}
    passes {
        fn offset() -> u64;
    }
}

impl BulkReader {
    /// See [`crate::BulkReader::next`].
    #[expect(clippy::should_implement_trait, reason = "an iterator cannot lend its items")]
    pub fn next(&mut self) -> Option<Result<&[u8]>> {
        block_on(self.0.next())
    }
}

wrap! {
    #[must_use = "only `finish` says whether the writes took effect"]
    BulkWriter;
    waits {
        fn write([&mut] self, offset: u64, data: &[u8]) -> Result<()>;
        fn finish([] self) -> Result<()>;
    }
    passes {
        fn written() -> u64;
    }
}
