//! Opening and creating arrays.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::object::Kind;
use dsm_consistency::{PAGE_SIZE, RegionSpec};

use super::header::Header;
use super::{Array, Element};
use crate::catalog::{Blueprint, Intent};
use crate::handle::Handle;
use crate::opening::Opening;
use crate::{Client, Error, Model, Region, Result};

/// Says which array to open or create. Made by [`Client::array`].
///
/// The element type must match the array's, and so must a shape that is stated.
#[derive(Clone)]
#[must_use = "nothing happens until `open`, `create` or `open_or_create`"]
pub struct ArrayBuilder<T> {
    opening: Opening,
    shape: Option<Vec<usize>>,
    element: PhantomData<fn() -> T>,
}

impl<T> fmt::Debug for ArrayBuilder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ArrayBuilder")
            .field("name", &self.opening.name)
            .field("shape", &self.shape)
            .finish_non_exhaustive()
    }
}

impl Client {
    /// Starts to open or create an array of numbers.
    pub fn array<T: Element>(&self, name: &str) -> ArrayBuilder<T> {
        ArrayBuilder { opening: self.opening(name), shape: None, element: PhantomData }
    }
}

impl<T: Element> ArrayBuilder<T> {
    /// The length of each dimension. Creating needs it. Only pages that are written take memory.
    pub fn shape(self, shape: impl AsRef<[usize]>) -> Self {
        Self { shape: Some(shape.as_ref().to_vec()), ..self }
    }

    /// The array's timeout, in place of the one in [`Config::timeout`](crate::Config::timeout).
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.opening.timeout = timeout;
        self
    }

    /// Opens the array, or fails with [`Error::NotFound`].
    pub async fn open(self) -> Result<Array<T>> {
        self.finish(Intent::Open).await
    }

    /// Creates the array, or fails with [`Error::AlreadyExists`].
    pub async fn create(self) -> Result<Array<T>> {
        self.finish(Intent::Create).await
    }

    /// Opens the array, and first creates it if need be. Several programs can do this at once.
    pub async fn open_or_create(self) -> Result<Array<T>> {
        self.finish(Intent::OpenOrCreate).await
    }

    async fn finish(self, intent: Intent) -> Result<Array<T>> {
        let blueprint = self.blueprint();
        let (handle, is_new) = self.opening.finish(Kind::Bytes, intent, blueprint).await?;
        let shape = match self.shape {
            Some(shape) if is_new => shape,
            stated => read_shape::<T>(&handle, stated).await?,
        };
        Ok(Array {
            region: Region(handle.new_process_behind(PAGE_SIZE as u64)),
            shape,
            element: PhantomData,
        })
    }

    fn blueprint(&self) -> Result<Blueprint> {
        let name = &self.opening.name;
        let shape = self.shape.clone().ok_or_else(|| {
            Error::invalid(format!("array {name:?} needs a shape to be created; give it one"))
        })?;
        let header = Header { element: T::NAME.to_owned(), shape };
        let size = header.region_size(size_of::<T>())?;
        let spec = RegionSpec { size, model: Model::Release, cached: true, registers: None };
        Ok(Blueprint::Headed(spec, header.to_string().into()))
    }
}

/// Checks that a region is an array of `T`, with the `stated` shape if there is one.
async fn read_shape<T: Element>(
    handle: &Arc<Handle>,
    stated: Option<Vec<usize>>,
) -> Result<Vec<usize>> {
    let name = &handle.info.name;
    let RegionSpec { size, model, .. } = handle.info.spec;
    let no_array = || {
        Error::invalid(format!(
            "region {name} is no array, or its header has been overwritten; open it with `region`, or use another name"
        ))
    };
    if model != Model::Release || size <= PAGE_SIZE as u64 {
        return Err(no_array());
    }
    let page = handle.engine.submit_read(handle.runtime(), 0..PAGE_SIZE as u64, handle.deadline());
    let header = Header::parse(&page.await?).ok_or_else(no_array)?;
    if header.element != T::NAME {
        return Err(Error::invalid(format!(
            "array {name} has elements of type {:?}, not {:?}; open it with that type, or use another name",
            header.element,
            T::NAME
        )));
    }
    if header.region_size(size_of::<T>()) != Ok(size) {
        return Err(no_array());
    }
    match stated.filter(|stated| *stated != header.shape) {
        Some(stated) => Err(Error::invalid(format!(
            "array {name} has the shape {:?}, not {stated:?}; state that or leave it out, or use another name",
            header.shape
        ))),
        None => Ok(header.shape),
    }
}
