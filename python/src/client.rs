//! Connecting, and opening what the cluster holds.

use std::ops::Range;
use std::path::PathBuf;

use dsm_client::internal::bindings::{self, Intent};
use dsm_client::{Config, Kind, Model};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::arguments::Seconds;
use crate::call::Call;
use crate::error::{Failure, Result};
use crate::map::Map;
use crate::queue::Queue;
use crate::region::Region;
use crate::values::{Codec, record};
use crate::view::{View, check_rows};

#[pyfunction]
pub(crate) fn connect(
    path: Option<PathBuf>,
    timeout: Option<Seconds>,
    session_timeout: Option<Seconds>,
    cache_bytes: Option<usize>,
    label: Option<String>,
    prefer_node: Option<String>,
) -> Result<Call> {
    let mut config = path.map_or_else(Config::discover, Config::from_dir)?;
    config = set(config, timeout.map(|it| it.0), Config::timeout);
    config = set(config, session_timeout.map(|it| it.0), Config::session_timeout);
    config = set(config, cache_bytes, Config::cache_bytes);
    config = set(config, label, Config::label);
    config = set(config, prefer_node, Config::prefer_node);
    Ok(Call::new(async { Ok(Client(dsm_client::Client::connect(config).await?)) }))
}

/// Gives a builder a setting, if that was stated.
fn set<B, T>(builder: B, setting: Option<T>, method: impl FnOnce(B, T) -> B) -> B {
    match setting {
        Some(setting) => method(builder, setting),
        None => builder,
    }
}

/// What every way to open a region takes.
#[derive(FromPyObject)]
pub(crate) struct Opening(String, bool, bool, Option<Seconds>, Option<String>);

struct Resolved {
    name: String,
    intent: Intent,
    timeout: Option<std::time::Duration>,
    beside: Option<String>,
}

impl Opening {
    /// Without `can_create`, a region that is missing is not found, rather than short of a size or a shape.
    fn resolve(self, can_create: bool) -> Result<Resolved> {
        let Self(name, create, exist_ok, timeout, beside) = self;
        let intent = match (create, exist_ok) {
            (true, false) => Intent::Create,
            (true, true) if can_create => Intent::OpenOrCreate,
            (_, true) => Intent::Open,
            (false, false) => {
                return Err(Failure::invalid(
                    "`exist_ok=False` asks to create, and `create=False` forbids it; leave one out",
                ));
            }
        };
        Ok(Resolved { name, intent, timeout: timeout.map(|it| it.0), beside })
    }
}

/// Ends any of the client's builders.
macro_rules! finish {
    ($builder:expr, $intent:expr) => {
        match $intent {
            Intent::Open => $builder.open().await,
            Intent::Create => $builder.create().await,
            Intent::OpenOrCreate => $builder.open_or_create().await,
        }
    };
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Client(pub(crate) dsm_client::Client);

#[pymethods]
impl Client {
    fn region(
        &self,
        opening: Opening,
        size: Option<u64>,
        model: Option<&str>,
        no_cache: bool,
        cell: Option<u32>,
        pipelined: bool,
    ) -> Result<Call> {
        let Resolved { name, intent, timeout, beside } = opening.resolve(size.is_some())?;
        let model = model.map(str::parse::<Model>).transpose().map_err(Failure::invalid)?;
        let mut builder = self.0.region(&name);
        builder = set(builder, size, |it, size| it.size(size));
        builder = set(builder, model, |it, model| it.model(model));
        builder = set(builder, cell, |it, cell| it.cell(cell));
        builder = set(builder, timeout, |it, timeout| it.timeout(timeout));
        builder = set(builder, beside, |it, other| it.beside(&other));
        if no_cache {
            builder = builder.no_cache();
        }
        if pipelined {
            builder = builder.pipelined();
        }
        Ok(Call::new(async move { Ok(Region::new(finish!(builder, intent)?)) }))
    }

    fn map(&self, opening: Opening, is_raw: bool, no_cache: bool) -> Result<Call> {
        let Resolved { name, intent, timeout, beside } = opening.resolve(true)?;
        let mut builder = bindings::map(&self.0, &name, is_raw);
        builder = set(builder, timeout, |it, timeout| it.timeout(timeout));
        builder = set(builder, beside, |it, other| it.beside(&other));
        if no_cache {
            builder = builder.no_cache();
        }
        let codec = Codec { name: name.into(), is_raw };
        Ok(Call::new(async move { Ok(Map::new(finish!(builder, intent)?, codec)) }))
    }

    fn queue(&self, opening: Opening, is_raw: bool) -> Result<Call> {
        let Resolved { name, intent, timeout, beside } = opening.resolve(true)?;
        let mut builder = bindings::queue(&self.0, &name, is_raw);
        builder = set(builder, timeout, |it, timeout| it.timeout(timeout));
        builder = set(builder, beside, |it, other| it.beside(&other));
        let codec = Codec { name: name.into(), is_raw };
        Ok(Call::new(async move { Ok(Queue::new(finish!(builder, intent)?, codec)) }))
    }

    fn array(
        &self,
        opening: Opening,
        shape: Option<Vec<usize>>,
        dtype: Option<String>,
        rows: Option<(i64, i64)>,
    ) -> Result<Call> {
        let Resolved { name, intent, timeout, beside } = opening.resolve(shape.is_some())?;
        let rows = rows.map(|(start, end)| Range { start, end });
        // Rows that a new array would not have must not leave that array behind.
        if let (Some(rows), Some([len, ..])) = (&rows, shape.as_deref()) {
            check_rows(rows.clone(), *len)?;
        }
        let client = self.0.clone();
        Ok(Call::new(async move {
            let (region, header) =
                bindings::array(&client, &name, dtype, shape, intent, timeout, beside.as_deref())
                    .await?;
            View::fetch(region, header, rows).await
        }))
    }

    fn regions(&self) -> Call {
        let client = self.0.clone();
        Call::then(async move { Ok(client.regions().await?) }, |py, regions| {
            let mut records = Vec::new();
            for info in regions {
                let kind = match info.kind {
                    Kind::Bytes => "bytes",
                    Kind::Map => "map",
                    Kind::Queue => "queue",
                    _ => "other",
                };
                records.push(record(
                    py,
                    "RegionInfo",
                    (info.name, kind, info.size, info.model.to_string(), info.group),
                )?);
            }
            Ok(records.into_py_any(py)?)
        })
    }

    fn delete(&self, name: String) -> Call {
        let client = self.0.clone();
        Call::done(async move { Ok(client.delete_region(&name).await?) })
    }

    fn stats(&self, py: Python<'_>) -> Result<Py<PyAny>> {
        let stats = self.0.stats();
        record(py, "Stats", (stats.hits, stats.misses, stats.bytes_sent, stats.bytes_received))
    }

    fn close(&self) -> Call {
        let client = self.0.clone();
        Call::done(async move {
            client.close().await;
            Ok(())
        })
    }
}
