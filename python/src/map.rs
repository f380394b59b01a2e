//! Maps.

use std::sync::Arc;

use dsm_client::internal::bindings;
use dsm_client::{Error, MapWrite};
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;

use crate::arguments::Seconds;
use crate::call::Call;
use crate::error::{Failure, Result};
use crate::guard::Guard;
use crate::region::Region;
use crate::streams::{Followed, Scan, Watch};
use crate::values::Codec;

/// How many keys one transaction of a `clear` removes. So many of the longest fit in one.
const CLEAR_BATCH: usize = 512;

/// When an entry ends.
#[derive(Clone, Copy)]
enum Lifetime {
    Permanent,
    Ttl(Seconds),
    Session,
}

impl Lifetime {
    fn of(ttl: Option<Seconds>, is_ephemeral: bool) -> Result<Self> {
        match (ttl, is_ephemeral) {
            (None, false) => Ok(Self::Permanent),
            (Some(ttl), false) => Ok(Self::Ttl(ttl)),
            (None, true) => Ok(Self::Session),
            (Some(_), true) => Err(Failure::invalid(
                "an entry cannot both have a `ttl` and be `ephemeral`; choose one",
            )),
        }
    }

    fn give_to<R>(self, write: MapWrite<R>) -> MapWrite<R> {
        match self {
            Self::Permanent => write,
            Self::Ttl(ttl) => write.ttl(ttl.0),
            Self::Session => write.ephemeral(),
        }
    }
}

/// What to return for an absent key: the one item of a tuple. With an empty tuple, that raises `KeyError`.
pub(crate) struct Fallback(Option<Py<PyAny>>);

impl FromPyObject<'_, '_> for Fallback {
    type Error = PyErr;

    fn extract(tuple: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        Ok(Self(tuple.cast::<pyo3::types::PyTuple>()?.iter().next().map(Bound::unbind)))
    }
}

impl Fallback {
    pub(crate) fn for_key(self, key: &str) -> Result<Py<PyAny>> {
        self.0.ok_or_else(|| PyKeyError::new_err(key.to_owned()).into())
    }
}

struct Shared {
    map: dsm_client::Map<Vec<u8>>,
    codec: Codec,
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Map(Arc<Shared>);

impl Map {
    pub(crate) fn new(map: dsm_client::Map<Vec<u8>>, codec: Codec) -> Self {
        Self(Arc::new(Shared { map, codec }))
    }
}

#[pymethods]
impl Map {
    #[getter]
    fn region(&self) -> Region {
        Region::new(bindings::region_of_map(&self.0.map))
    }

    fn get(&self, key: String, fallback: Fallback) -> Call {
        let this = self.0.clone();
        let get = async move { Ok((this.map.get(&key).await?, key, this)) };
        Call::then(get, |py, (value, key, this)| match value {
            Some(value) => this.codec.value(py, &key, &value),
            None => fallback.for_key(&key),
        })
    }

    fn entry(&self, key: String) -> Call {
        let this = self.0.clone();
        let get = async move { Ok((this.map.get_entry(&key).await?, this)) };
        Call::then(get, |py, (entry, this)| {
            entry.map_or(Ok(py.None()), |entry| this.codec.entry(py, &entry))
        })
    }

    fn contains(&self, key: String) -> Call {
        let this = self.0.clone();
        Call::new(async move { Ok(this.map.get(&key).await?.is_some()) })
    }

    fn count(&self) -> Call {
        let this = self.0.clone();
        Call::new(async move { Ok(this.map.count().await?) })
    }

    fn put(
        &self,
        key: &str,
        value: &Bound<'_, PyAny>,
        ttl: Option<Seconds>,
        is_ephemeral: bool,
    ) -> Result<Call> {
        let insert = self.0.map.insert(key, &self.0.codec.encode(value)?);
        let insert = Lifetime::of(ttl, is_ephemeral)?.give_to(insert);
        Ok(Call::new(async { Ok(insert.await?) }))
    }

    fn add(
        &self,
        key: &str,
        amount: i64,
        ttl: Option<Seconds>,
        is_ephemeral: bool,
    ) -> Result<Call> {
        let add = Lifetime::of(ttl, is_ephemeral)?.give_to(bindings::add(&self.0.map, key, amount));
        Ok(Call::new(async { Ok(add.await?) }))
    }

    fn remove(&self, key: String) -> Call {
        let this = self.0.clone();
        Call::new(async move { Ok(this.map.remove(&key).await?) })
    }

    /// The value is decoded before it is removed, so one that cannot be is not lost.
    fn pop(&self, key: String, fallback: Fallback) -> Call {
        let this = self.0.clone();
        Call::new(async move {
            while let Some(entry) = this.map.get_entry(&key).await? {
                let value = Python::attach(|py| this.codec.value(py, &key, &entry.value))?;
                match this.map.transaction().expect(&key, entry.version).remove(&key).commit().await
                {
                    Err(Error::Conflict { .. }) => {}
                    removed => return Ok(removed.map(|_| value)?),
                }
            }
            fallback.for_key(&key)
        })
    }

    fn setdefault(&self, key: String, default: &Bound<'_, PyAny>) -> Result<Call> {
        let this = self.0.clone();
        let default = Arc::new(this.codec.encode(default)?);
        let set = async move {
            loop {
                if let Some(value) = this.map.get(&key).await? {
                    return Ok((value, key, this));
                }
                let insert = this.map.transaction().expect_absent(&key).insert(&key, &default);
                match insert.commit().await {
                    Err(Error::Conflict { .. }) => {}
                    inserted => return Ok(inserted.map(|_| (default, key, this))?),
                }
            }
        };
        Ok(Call::then(set, |py, (value, key, this)| this.codec.value(py, &key, &value)))
    }

    fn modify(
        &self,
        py: Python<'_>,
        key: String,
        change: Py<PyAny>,
        default: Fallback,
    ) -> Result<Call> {
        let this = self.0.clone();
        let default = default.0.map(|default| this.codec.encode(default.bind(py))).transpose()?;
        Ok(Call::new(async move {
            let rewrite = |bytes: &mut Vec<u8>| {
                Python::attach(|py| {
                    let new = change.call1(py, (this.codec.value(py, &key, bytes)?,))?;
                    if new.is_none(py) {
                        return Err(Failure::invalid(
                            "the function that was given to `modify` returned None; have it return the new value",
                        ));
                    }
                    *bytes = this.codec.encode(new.bind(py))?;
                    Ok(new)
                })
            };
            loop {
                if let Some(new) = bindings::try_update(&this.map, &key, rewrite).await? {
                    return Ok(new);
                }
                let Some(mut bytes) = default.clone() else { return Fallback(None).for_key(&key) };
                let new = rewrite(&mut bytes)?;
                match this.map.transaction().expect_absent(&key).insert(&key, &bytes).commit().await
                {
                    Err(Error::Conflict { .. }) => {}
                    inserted => return Ok(inserted.map(|_| new)?),
                }
            }
        }))
    }

    fn clear(&self) -> Call {
        let this = self.0.clone();
        Call::done(async move {
            let mut batches = futures::StreamExt::chunks(this.map.scan(""), CLEAR_BATCH);
            let mut has_removed = false;
            while let Some(batch) = futures::StreamExt::next(&mut batches).await {
                let remove = async {
                    let mut transaction = this.map.transaction();
                    for entry in batch {
                        transaction = transaction.remove(&entry?.key);
                    }
                    transaction.commit().await
                };
                match remove.await {
                    Ok(_) => has_removed = true,
                    Err(error) if has_removed => {
                        return Err(bindings::after(error, "some keys were removed").into());
                    }
                    Err(error) => return Err(error.into()),
                }
            }
            Ok(())
        })
    }

    fn transact(
        &self,
        expect: Vec<(String, u64)>,
        put: Vec<(String, Bound<'_, PyAny>)>,
        remove: Vec<String>,
        ttl: Option<Seconds>,
        is_ephemeral: bool,
        guard: Option<&Guard>,
    ) -> Result<Call> {
        let this = self.0.clone();
        let lifetime = Lifetime::of(ttl, is_ephemeral)?;
        if let Some((key, _)) = put.iter().find(|(key, _)| remove.contains(key)) {
            return Err(Failure::invalid(format!(
                "key {key:?} is both put and removed; choose one"
            )));
        }
        let put = put.into_iter().map(|(key, value)| Ok((key, this.codec.encode(&value)?)));
        let put = put.collect::<Result<Vec<_>>>()?;
        let fence = guard.map(Guard::lend).transpose()?;
        Ok(Call::new(async move {
            let mut transaction = this.map.transaction();
            for (key, version) in expect {
                transaction = transaction.expect(&key, version);
            }
            for key in remove {
                transaction = transaction.remove(&key);
            }
            for (key, value) in put {
                transaction = match lifetime {
                    Lifetime::Permanent => transaction.insert(&key, &value),
                    Lifetime::Ttl(ttl) => transaction.insert_with_ttl(&key, &value, ttl.0),
                    Lifetime::Session => transaction.insert_ephemeral(&key, &value),
                };
            }
            match fence {
                Some(fence) => Ok(transaction.fenced_by(&*fence.read().await?).commit().await?),
                None => Ok(transaction.commit().await?),
            }
        }))
    }

    fn scan(&self, prefix: &str) -> Scan {
        Scan::new(self.0.map.scan(prefix), self.0.codec.clone())
    }

    fn watch(&self, prefix: &str) -> Watch {
        Watch::new(self.0.map.watch(prefix), self.0.codec.clone())
    }

    fn follow(&self, prefix: String) -> Call {
        let this = self.0.clone();
        Call::new(
            async move { Ok(Followed::new(this.map.follow(&prefix).await?, this.codec.clone())) },
        )
    }
}
