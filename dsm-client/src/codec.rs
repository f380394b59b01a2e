//! How the values of maps and queues become bytes, and come back.

use std::any::{Any, type_name};
use std::fmt::Display;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use dsm_consistency::object::{Encoding, Entry, check_value};

use crate::{Error, Result};

type Cause = Box<dyn std::error::Error>;

pub(crate) struct Codec<T> {
    pub(crate) encoding: Encoding,
    encode: fn(&T) -> Result<Vec<u8>, Cause>,
    decode: fn(&[u8]) -> Result<T, Cause>,
}

impl<T> Clone for Codec<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Codec<T> {}

#[cfg(feature = "json")]
impl<T: serde::Serialize + serde::de::DeserializeOwned> Codec<T> {
    pub(crate) fn json() -> Self {
        Self {
            encoding: Encoding::Json,
            encode: |value| Ok(serde_json::to_vec(value)?),
            decode: |bytes| Ok(serde_json::from_slice(bytes)?),
        }
    }
}

impl Codec<Vec<u8>> {
    /// For values that are in this encoding already.
    pub(crate) fn encoded(encoding: Encoding) -> Self {
        Self { encoding, encode: |value| Ok(value.clone()), decode: |bytes| Ok(bytes.to_vec()) }
    }
}

impl<T> Codec<T> {
    pub(crate) fn encode(self, value: &T) -> Result<Bytes> {
        let encoded = (self.encode)(value).map_err(|error| {
            Error::invalid(format!("cannot write this {} as JSON: {error}", type_name::<T>()))
        })?;
        check_value(&encoded).map_err(Error::refused)?;
        Ok(encoded.into())
    }

    /// `what` names the value in an error.
    pub(crate) fn decode(self, bytes: &[u8], what: impl Display) -> Result<T> {
        (self.decode)(bytes).map_err(|error| {
            Error::invalid(format!(
                "{what} cannot be read as {}: {error}; read it as another type, or replace it",
                type_name::<T>()
            ))
        })
    }
}

/// An entry that this client keeps, and decodes only once.
#[derive(Debug)]
pub(crate) struct Stored {
    pub(crate) entry: Entry,
    /// The value, as the type that first read it.
    decoded: OnceLock<Arc<dyn Any + Send + Sync>>,
}

impl Stored {
    pub(crate) fn new(entry: Entry) -> Self {
        Self { entry, decoded: OnceLock::new() }
    }

    /// Threads that race for the first reading each decode it, so that none waits for another.
    #[inline]
    pub(crate) fn value<T: Send + Sync + 'static>(
        &self,
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Arc<T>> {
        if let Some(Ok(value)) = self.decoded.get().map(|value| value.clone().downcast()) {
            return Ok(value);
        }
        std::hint::cold_path();
        let value = Arc::new(decode(&self.entry.value)?);
        self.decoded.set(value.clone()).ok();
        Ok(value)
    }
}
