//! Arrays: `release` regions that know their element type and their shape.

mod builder;
mod header;

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Range, RangeBounds};

pub use builder::ArrayBuilder;
pub(crate) use builder::open;
use bytemuck::Pod;
pub use header::Header;

use crate::view::indices;
use crate::{Barrier, Region, Result, View};

mod sealed {
    pub trait Named {
        /// NumPy's name for the type.
        const NUMPY_NAME: &str;
    }
}

/// What an [`Array`] can hold: `f32`, `f64`, and the integers of 8 to 64 bits.
///
/// For elements of any other [`Pod`] type, see [`Region::view`].
pub trait Element: Pod + sealed::Named {}

macro_rules! elements {
    ($($type:ty: $name:literal),*) => {
        /// The name and the size of each type.
        const ELEMENTS: &[(&str, usize)] = &[$(($name, size_of::<$type>())),*];
        $(
            impl sealed::Named for $type {
                const NUMPY_NAME: &str = $name;
            }

            impl Element for $type {}
        )*
    };
}

elements!(
    f32: "float32", f64: "float64",
    i8: "int8", i16: "int16", i32: "int32", i64: "int64",
    u8: "uint8", u16: "uint16", u32: "uint32", u64: "uint64"
);

/// A shared array of numbers, which are zero at first. Programs read and write it through [`View`]s.
///
/// The elements lie row after row, in this machine's byte order. A *row* is all that has one index in the
/// first dimension.
pub struct Array<T> {
    region: Region,
    /// Never empty.
    shape: Vec<usize>,
    element: PhantomData<fn() -> T>,
}

impl<T> Clone for Array<T> {
    fn clone(&self) -> Self {
        Self { region: self.region.clone(), shape: self.shape.clone(), element: PhantomData }
    }
}

impl<T> fmt::Debug for Array<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Array")
            .field("name", &self.region.name())
            .field("shape", &self.shape)
            .finish_non_exhaustive()
    }
}

impl<T: Element> Array<T> {
    /// The array's name.
    pub fn name(&self) -> &str {
        self.region.name()
    }

    /// The length of each dimension.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// Fetches some rows, as one flat slice. `..` is all of them.
    pub async fn view(&self, rows: impl RangeBounds<usize>) -> Result<View<T>> {
        self.region.view(self.bytes_of(rows)?).await
    }

    /// Joins a barrier as one of its `parties`, for [`View::wait`].
    pub async fn barrier(&self, name: &str, parties: u32) -> Result<Barrier> {
        self.region.barrier(name, parties).await
    }

    /// Writes elements from the start of a row on, with no view. It is a [bulk transfer](crate::BulkWriter),
    /// and so not atomic.
    pub async fn write(&self, first_row: usize, elements: &[T]) -> Result<()> {
        let row_len: usize = self.shape[1..].iter().product();
        let rows = first_row..first_row.saturating_add(elements.len().div_ceil(row_len));
        let mut writer = self.region.bulk_writer().await?;
        writer.write(self.bytes_of(rows)?.start, bytemuck::cast_slice(elements)).await?;
        writer.finish().await
    }

    /// The region that holds the array, for its locks, atomics, discards and bulk transfers. Its offsets are
    /// bytes, and it refuses to write to the header before the first row.
    pub fn region(&self) -> &Region {
        &self.region
    }

    fn bytes_of(&self, rows: impl RangeBounds<usize>) -> Result<Range<u64>> {
        let rows = indices(rows, self.shape[0], format!("rows of array {:?}", self.name()))?;
        Ok(self.offset_of(rows.start)..self.offset_of(rows.end))
    }

    /// Where a row starts in the [`region`](Self::region). Past the last row, that is past the region's end.
    pub fn offset_of(&self, row: usize) -> u64 {
        let row_bytes = (self.region.size() - Header::BYTES) / self.shape[0] as u64;
        row_bytes.saturating_mul(row as u64).saturating_add(Header::BYTES)
    }
}
