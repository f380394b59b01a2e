//! The steps that open or create a map, a queue or an array.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::Name;
use dsm_consistency::object::Kind;

use crate::builder::check_stated;
use crate::catalog::{Blueprint, Intent, Listed};
use crate::client::Connection;
use crate::handle::Handle;
use crate::net::Deadline;
use crate::{Error, Result};

/// What their builders all say, whatever the type of the values.
#[derive(Clone)]
pub(crate) struct Opening {
    connection: Arc<Connection>,
    pub(crate) name: String,
    pub(crate) cached: Option<bool>,
    pub(crate) timeout: Duration,
}

impl Opening {
    pub(crate) fn new(connection: Arc<Connection>, name: &str) -> Self {
        let timeout = connection.core.timeout;
        Self { connection, name: name.to_owned(), cached: None, timeout }
    }

    /// Opens or creates a map or a queue.
    pub(crate) async fn finish_object(self, kind: Kind, intent: Intent) -> Result<Arc<Handle>> {
        let cached = matches!(kind, Kind::Map(_)) && self.cached.unwrap_or(true);
        let (handle, _) = self.finish(kind, intent, Ok(Blueprint::Object { kind, cached })).await?;
        Ok(handle)
    }

    /// Also says whether it has created the region. A `blueprint` that is an error matters only then.
    pub(crate) async fn finish(
        self,
        kind: Kind,
        intent: Intent,
        blueprint: Result<Blueprint>,
    ) -> Result<(Arc<Handle>, bool)> {
        let Self { connection, name, cached, timeout } = self;
        let name: Name = name.parse().map_err(Error::named)?;
        let runtime = connection.core.links.runtime.clone();
        runtime.origin.check()?;
        let finish = async move {
            let core = &connection.core;
            let generation = core.regions.generation();
            let new = || blueprint.clone();
            let (listed, is_new) =
                core.catalog.find_or_create(&name, intent, new, Deadline::after(timeout)).await?;
            listed.require(kind)?;
            let Listed { info, .. } = listed;
            check_stated(&info, "caching set to", cached, info.spec.cached)?;
            let engine = core.engines.open(&info, is_new, timeout).await?;
            let open = core.regions.open(info.id, &info.name, generation);
            Ok((Handle::new(connection, info, open, engine, timeout, false), is_new))
        };
        runtime.call(finish).await
    }
}
