//! Opening and creating arrays.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::RegionSpec;
use dsm_consistency::group::Blueprint;
use dsm_consistency::object::Kind;

use super::header::Header;
use super::sealed::Named;
use super::{Array, Element};
use crate::catalog::Intent;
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

    /// See [`RegionBuilder::beside`](crate::RegionBuilder::beside).
    pub fn beside(mut self, other: &str) -> Self {
        self.opening.place_beside(other);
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
        let (region, header) = open(self.opening, Some(T::NUMPY_NAME), self.shape, intent).await?;
        Ok(Array { region, shape: header.shape, element: PhantomData })
    }
}

/// Opens or creates an array, whose element type and shape are checked if they are stated.
pub(crate) async fn open(
    opening: Opening,
    element: Option<&str>,
    shape: Option<Vec<usize>>,
    intent: Intent,
) -> Result<(Region, Header)> {
    let name = &opening.name;
    let new = match shape.clone() {
        Some(shape) => Ok(Header { element: element.unwrap_or(f64::NUMPY_NAME).to_owned(), shape }),
        None => {
            Err(Error::invalid(format!("array {name:?} needs a shape to be created; give it one")))
        }
    };
    let blueprint = new.clone().and_then(|header| {
        let size = header.region_size()?;
        let spec = RegionSpec { size, model: Model::Release, cached: true, registers: None };
        Ok(Blueprint::Headed(spec, header.to_string().into()))
    });
    let (handle, is_new) = opening.finish(Kind::Bytes, intent, blueprint).await?;
    let header = if is_new { new? } else { read_header(&handle).await? };
    let name = &handle.info.name;
    if let Some(stated) = element.filter(|stated| *stated != header.element) {
        return Err(Error::invalid(format!(
            "array {name} has elements of type {:?}, not {stated:?}; open it with that type, or use another name",
            header.element
        )));
    }
    if let Some(stated) = shape.filter(|stated| *stated != header.shape) {
        return Err(Error::invalid(format!(
            "array {name} has the shape {:?}, not {stated:?}; state that or leave it out, or use another name",
            header.shape
        )));
    }
    Ok((Region(handle.new_process_behind(Header::BYTES)), header))
}

async fn read_header(handle: &Arc<Handle>) -> Result<Header> {
    let RegionSpec { size, model, .. } = handle.info.spec;
    let no_array = || {
        Error::invalid(format!(
            "region {} is no array, or its header has been overwritten; open it with `region`, or use another name",
            handle.info.name
        ))
    };
    if model != Model::Release || size <= Header::BYTES {
        return Err(no_array());
    }
    let page = handle.engine.submit_read(handle.runtime(), 0..Header::BYTES, handle.deadline());
    Header::parse(&page.await?)
        .filter(|header| header.region_size() == Ok(size))
        .ok_or_else(no_array)
}
