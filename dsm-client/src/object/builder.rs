//! Opening and creating maps and queues.

use std::fmt;
use std::time::Duration;

use dsm_consistency::object::{Encoding, Kind};

use super::{Map, Queue};
use crate::Result;
use crate::catalog::Intent;
use crate::codec::Codec;
use crate::opening::Opening;

macro_rules! builder {
    ($builder:ident, $object:ident, $noun:literal) => {
        #[doc = concat!("Says which ", $noun, " to open or create, and how. Made by `Client::", $noun, "`.")]
        #[must_use = "nothing happens until `open`, `create` or `open_or_create`"]
        pub struct $builder<T> {
            pub(crate) opening: Opening,
            pub(crate) codec: Codec<T>,
        }

        impl<T> Clone for $builder<T> {
            fn clone(&self) -> Self {
                Self { opening: self.opening.clone(), codec: self.codec }
            }
        }

        impl<T> fmt::Debug for $builder<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($builder))
                    .field("name", &self.opening.name)
                    .field("encoding", &self.codec.encoding)
                    .finish_non_exhaustive()
            }
        }

        impl $builder<Vec<u8>> {
            /// Stores each value as its own bytes, and not as JSON. Every opener must then say so.
            pub fn raw(self) -> Self {
                Self { codec: Codec::encoded(Encoding::Raw), ..self }
            }
        }

        impl<T> $builder<T> {
            /// The handle's timeout, in place of the one in [`Config::timeout`](crate::Config::timeout).
            pub fn timeout(mut self, timeout: Duration) -> Self {
                self.opening.timeout = timeout;
                self
            }

            /// See [`RegionBuilder::beside`](crate::RegionBuilder::beside).
            pub fn beside(mut self, other: &str) -> Self {
                self.opening.place_beside(other);
                self
            }

            #[doc = concat!("Opens the ", $noun, ", or fails with [`Error::NotFound`](crate::Error::NotFound).")]
            pub async fn open(self) -> Result<$object<T>> {
                self.finish(Intent::Open).await
            }

            #[doc = concat!("Creates the ", $noun, ", or fails with [`Error::AlreadyExists`](crate::Error::AlreadyExists).")]
            pub async fn create(self) -> Result<$object<T>> {
                self.finish(Intent::Create).await
            }

            #[doc = concat!("Opens the ", $noun, ", and first creates it if need be. Several programs can do this at once.")]
            pub async fn open_or_create(self) -> Result<$object<T>> {
                self.finish(Intent::OpenOrCreate).await
            }

            async fn finish(self, intent: Intent) -> Result<$object<T>> {
                let handle = self.opening.finish_object(Kind::$object(self.codec.encoding), intent).await?;
                Ok($object::new(handle, self.codec))
            }
        }
    };
}

builder!(MapBuilder, Map, "map");
builder!(QueueBuilder, Queue, "queue");

impl<T> MapBuilder<T> {
    /// Lets no client cache the map's keys. Its reads then assume nothing about clocks, and its writers
    /// never wait for a reader.
    pub fn no_cache(mut self) -> Self {
        self.opening.cached = Some(false);
        self
    }
}
