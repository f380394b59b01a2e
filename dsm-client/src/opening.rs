//! The steps that open or create a region of any kind.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::group::{Blueprint, Placement};
use dsm_consistency::object::Kind;
use dsm_consistency::{Name, RegionInfo};

use crate::catalog::{Intent, Listed};
use crate::client::Connection;
use crate::core::Core;
use crate::group::Located;
use crate::handle::Handle;
use crate::net::Deadline;
use crate::{Error, Result};

/// What all builders say.
#[derive(Clone)]
pub(crate) struct Opening {
    connection: Arc<Connection>,
    pub(crate) name: String,
    pub(crate) cached: Option<bool>,
    pub(crate) placement: Result<Placement>,
    pub(crate) timeout: Duration,
}

impl Opening {
    pub(crate) fn new(connection: Arc<Connection>, name: &str) -> Self {
        let timeout = connection.core.timeout;
        Self {
            connection,
            name: name.to_owned(),
            cached: None,
            placement: Ok(Placement::Anywhere),
            timeout,
        }
    }

    pub(crate) fn place_beside(&mut self, other: &str) {
        self.placement = other.parse().map(Placement::Beside).map_err(Error::invalid);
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
        let cached = self.cached;
        let check = move |listed: &Listed| {
            listed.require(kind)?;
            check_stated(&listed.info, "caching set to", cached, listed.info.spec.cached)
        };
        self.open(intent, false, move |_, _| blueprint.clone(), check).await
    }

    /// Finds the region, or creates the one that `new` describes. It is opened if it passes `check`.
    pub(crate) async fn open(
        self,
        intent: Intent,
        is_pipelined: bool,
        new: impl Fn(&Core, &Name) -> Result<Blueprint> + Send + Sync + 'static,
        check: impl FnOnce(&Listed) -> Result<()> + Send + 'static,
    ) -> Result<(Arc<Handle>, bool)> {
        let Self { connection, name, placement, timeout, .. } = self;
        let name: Name = name.parse().map_err(Error::invalid)?;
        let placement = placement?;
        let runtime = connection.core.links.runtime.clone();
        runtime.origin.check()?;
        let open = async move {
            let core = &connection.core;
            let new = || new(core, &name);
            let found = core.directory.find_or_create(
                &name,
                intent,
                &placement,
                new,
                Deadline::after(timeout),
            );
            let Located { group, listed, generation, is_new } = found.await?;
            check(&listed)?;
            let Listed { info, .. } = listed;
            let engine = group.engines.open(&info, is_new, timeout).await?;
            let open = group.regions.open(info.id, &info.name, generation);
            Ok((Handle::new(connection, group, info, open, engine, timeout, is_pipelined), is_new))
        };
        runtime.call(open).await
    }
}

/// Checks that a region has the setting that its opener stated, if any.
pub(crate) fn check_stated<T: PartialEq + fmt::Display>(
    info: &RegionInfo,
    what: &str,
    stated: Option<T>,
    found: T,
) -> Result<()> {
    match stated.filter(|stated| *stated != found) {
        Some(stated) => Err(Error::invalid(format!(
            "region {} has {what} {found}, not {stated}; state that or leave it out, or use another name",
            info.name
        ))),
        None => Ok(()),
    }
}
