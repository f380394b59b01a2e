//! Byte regions, and the locks of maps and queues.

use std::sync::Arc;

use dsm_client::MAX_ACCESS;
use pyo3::prelude::*;

use crate::arguments::Seconds;
use crate::barrier::Barrier;
use crate::call::Call;
use crate::error::{Failure, Result};
use crate::guard::{Guard, not_granted};
use crate::values::Data;

/// Room for one read. The length is checked first, since it may be any number.
pub(crate) fn read_buffer(len: usize) -> Result<Vec<u8>> {
    if len > MAX_ACCESS {
        return Err(Failure::invalid(format!(
            "one read takes at most {MAX_ACCESS} bytes, not {len}; use `read_bulk`"
        )));
    }
    Ok(vec![0; len])
}

#[pyclass(frozen, module = "dsm._native")]
pub(crate) struct Link(dsm_client::Link);

#[pymethods]
impl Link {
    #[getter]
    fn value(&self) -> u64 {
        self.0.value()
    }
}

/// All calls share one handle, and so are one process.
#[pyclass(frozen, module = "dsm._native")]
#[derive(Clone)]
pub(crate) struct Region(Arc<dsm_client::Region>);

impl Region {
    pub(crate) fn new(region: dsm_client::Region) -> Self {
        Self(Arc::new(region))
    }
}

#[pymethods]
impl Region {
    #[getter]
    fn name(&self) -> &str {
        self.0.name()
    }

    #[getter]
    fn size(&self) -> u64 {
        self.0.size()
    }

    #[getter]
    fn model(&self) -> String {
        self.0.model().to_string()
    }

    fn read(&self, offset: u64, len: usize) -> Result<Call> {
        let region = self.0.clone();
        let mut buffer = read_buffer(len)?;
        Ok(Call::new(async move { Ok(region.read(offset, &mut buffer).await.map(|()| buffer)?) }))
    }

    fn write(&self, offset: u64, data: Data) -> Call {
        let region = self.0.clone();
        Call::done(async move { Ok(region.write(offset, &data.0).await?) })
    }

    fn load(&self, offset: u64) -> Call {
        let region = self.0.clone();
        Call::new(async move { Ok(u64::from_le(region.load(offset).await?)) })
    }

    fn store(&self, offset: u64, word: u64) -> Call {
        self.write(offset, Data(word.to_le_bytes().into()))
    }

    fn read_bulk(&self, offset: u64, len: u64) -> Call {
        let region = self.0.clone();
        Call::new(async move {
            let mut reader = region.bulk_reader(offset..offset.saturating_add(len)).await?;
            let mut bytes = Vec::new();
            bytes.try_reserve_exact(len as usize).map_err(|_| {
                Failure::invalid(format!("{len} bytes do not fit in memory; read a shorter range"))
            })?;
            while let Some(piece) = reader.next().await {
                bytes.extend_from_slice(piece?);
            }
            Ok(bytes)
        })
    }

    fn write_bulk(&self, offset: u64, data: Data) -> Call {
        let region = self.0.clone();
        Call::done(async move {
            let mut writer = region.bulk_writer().await?;
            writer.write(offset, &data.0).await?;
            Ok(writer.finish().await?)
        })
    }

    fn discard(&self, offset: u64, len: u64) -> Call {
        let region = self.0.clone();
        Call::done(async move { Ok(region.discard(offset..offset.saturating_add(len)).await?) })
    }

    fn transact(
        &self,
        expected: Vec<(u64, Data)>,
        writes: Vec<(u64, Data)>,
        guard: Option<&Guard>,
    ) -> Result<Call> {
        let region = self.0.clone();
        let fence = guard.map(Guard::lend).transpose()?;
        Ok(Call::done(async move {
            let mut transaction = region.transaction();
            for (offset, data) in expected {
                transaction = transaction.expect(offset, &data.0);
            }
            for (offset, data) in writes {
                transaction = transaction.write(offset, &data.0);
            }
            match fence {
                Some(fence) => Ok(transaction.fenced_by(&*fence.read().await?).commit().await?),
                None => Ok(transaction.commit().await?),
            }
        }))
    }

    /// The amount wraps around as the word does, so a negative one subtracts.
    fn fetch_add(&self, offset: u64, amount: i128) -> Call {
        let region = self.0.clone();
        Call::new(async move { Ok(region.fetch_add(offset, amount as u64).await?) })
    }

    fn swap(&self, offset: u64, new: u64) -> Call {
        let region = self.0.clone();
        Call::new(async move { Ok(region.swap(offset, new).await?) })
    }

    fn compare_and_swap(&self, offset: u64, expected: u64, new: u64) -> Call {
        let region = self.0.clone();
        Call::new(async move { Ok(region.compare_and_swap(offset, expected, new).await?) })
    }

    fn load_link(&self, offset: u64) -> Call {
        let region = self.0.clone();
        Call::new(async move { Ok(Link(region.load_link(offset).await?)) })
    }

    fn store_conditional(&self, link: &Link, new: u64) -> Call {
        let region = self.0.clone();
        let link = link.0;
        Call::new(async move { Ok(region.store_conditional(link, new).await?) })
    }

    fn wait_while(&self, offset: u64, value: u64, timeout: Option<Seconds>) -> Call {
        let region = self.0.clone();
        let within = Seconds::or_for_ever(timeout);
        Call::new(async move {
            let word = region.wait_while_timeout(offset, value, within).await?;
            word.ok_or_else(|| {
                Failure::timed_out(format!(
                    "the word at {offset} was still {value} after {within:?}"
                ))
            })
        })
    }

    fn sync(&self) -> Call {
        let region = self.0.clone();
        Call::done(async move { Ok(region.sync().await?) })
    }

    fn flush(&self) -> Call {
        let region = self.0.clone();
        Call::done(async move { Ok(region.flush().await?) })
    }

    fn bind(&self, lock: String, offset: u64, len: u64) -> Call {
        let region = self.0.clone();
        Call::done(async move { Ok(region.bind(&lock, offset..offset.saturating_add(len)).await?) })
    }

    fn acquire(&self, lock: String, is_shared: bool, timeout: Option<Seconds>) -> Call {
        let region = self.0.clone();
        Call::new(async move {
            let guard = match (is_shared, timeout) {
                (false, None) => Some(region.acquire(&lock).await?),
                (true, None) => Some(region.acquire_shared(&lock).await?),
                (false, Some(within)) => region.try_acquire(&lock, within.0).await?,
                (true, Some(within)) => region.try_acquire_shared(&lock, within.0).await?,
            };
            Ok(Guard::new(guard.ok_or_else(|| not_granted(&lock, timeout))?, None))
        })
    }

    fn barrier(&self, name: String, parties: u32) -> Call {
        let region = self.0.clone();
        Call::new(async move { Ok(Barrier::new(region.barrier(&name, parties).await?)) })
    }
}
