//! Opening and creating maps and queues.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::object::Kind;
use dsm_consistency::{Name, RegionSpec};

use super::{Map, Queue};
use crate::builder::check_stated;
use crate::catalog::{Intent, Listed};
use crate::client::Connection;
use crate::codec::Codec;
use crate::handle::Handle;
use crate::net::Deadline;
use crate::{Error, Result};

/// What both builders say, whatever the type of the values.
#[derive(Clone)]
pub(crate) struct Opening {
    connection: Arc<Connection>,
    name: String,
    pub(crate) cached: Option<bool>,
    timeout: Duration,
}

impl Opening {
    pub(crate) fn new(connection: Arc<Connection>, name: &str) -> Self {
        let timeout = connection.core.timeout;
        Self { connection, name: name.to_owned(), cached: None, timeout }
    }

    pub(crate) async fn finish(self, kind: Kind, intent: Intent) -> Result<Arc<Handle>> {
        let Self { connection, name, cached, timeout } = self;
        let name: Name = name.parse().map_err(Error::named)?;
        let runtime = connection.core.links.runtime.clone();
        runtime.origin.check()?;
        let finish = async move {
            let core = &connection.core;
            let generation = core.regions.generation();
            let is_cached = matches!(kind, Kind::Map(_)) && cached.unwrap_or(true);
            let new = || Ok((RegionSpec::of_object(is_cached), kind));
            let (listed, is_new) =
                core.catalog.find_or_create(&name, intent, new, Deadline::after(timeout)).await?;
            listed.require(kind)?;
            let Listed { info, .. } = listed;
            check_stated(&info, "caching set to", cached, info.spec.cached)?;
            let engine = core.engines.open(&info, is_new, timeout).await?;
            let open = core.regions.open(info.id, &info.name, generation);
            Ok(Handle::new(connection, info, open, engine, timeout, false))
        };
        runtime.call(finish).await
    }
}

macro_rules! builder {
    ($builder:ident, $object:ident, $noun:literal) => {
        #[doc = concat!("Says which ", $noun, " to open or create, and how. Made by `Client::", $noun, "`.")]
        #[must_use = "nothing happens until `open`, `create` or `open_or_create`"]
        pub struct $builder<T> {
            pub(super) opening: Opening,
            pub(super) codec: Codec<T>,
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
                Self { codec: Codec::raw(), ..self }
            }
        }

        impl<T> $builder<T> {
            /// The handle's timeout, in place of the one in [`Config::timeout`](crate::Config::timeout).
            pub fn timeout(mut self, timeout: Duration) -> Self {
                self.opening.timeout = timeout;
                self
            }

            #[doc = concat!("Opens the ", $noun, ", or fails with [`Error::NotFound`].")]
            pub async fn open(self) -> Result<$object<T>> {
                self.finish(Intent::Open).await
            }

            #[doc = concat!("Creates the ", $noun, ", or fails with [`Error::AlreadyExists`].")]
            pub async fn create(self) -> Result<$object<T>> {
                self.finish(Intent::Create).await
            }

            #[doc = concat!("Opens the ", $noun, ", and first creates it if need be. Several programs can do this at once.")]
            pub async fn open_or_create(self) -> Result<$object<T>> {
                self.finish(Intent::OpenOrCreate).await
            }

            async fn finish(self, intent: Intent) -> Result<$object<T>> {
                let handle = self.opening.finish(Kind::$object(self.codec.encoding), intent).await?;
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
