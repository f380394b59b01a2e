//! Registers in a region of a cluster.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dsm_client::{Link, MAX_ACCESS, Model, Region};
use futures_timer::Delay;

use crate::error::check_size;
use crate::{Error, Location, Memory, ReadModifyWrite, Result, Spin};

const WORD: usize = size_of::<u64>();
/// The pause after a spin loop's first failure. It doubles with each of the next few.
const FIRST_PAUSE: Duration = Duration::from_micros(250);
const DOUBLINGS: u32 = 6;

/// One process's handle to registers that a region holds side by side, as little-endian words.
///
/// | Model | Registers | [`ReadModifyWrite`] |
/// |---|---|---|
/// | `linearizable` | atomic | yes |
/// | `sequential` | sequentially consistent | yes |
/// | `abd` | atomic | fails |
/// | `abd-regular` | regular | fails |
/// | the gossip models | too weak for a lock, but good for seeing why | fails |
///
/// A call that outlasts the region's timeout fails with [`Error::Memory`], whose source is the
/// client's error. Its process has then crashed, so give the region time to ride out a failover.
///
/// ```no_run
/// use dsm_algorithms::mutex::{Bakery, Lock};
/// use dsm_algorithms::{Layout, Process, RegionMemory};
/// use dsm_client::{Client, Config, Model};
///
/// # async fn run(id: usize) -> Result<(), Box<dyn std::error::Error>> {
/// let client = Client::connect(Config::discover()?).await?;
/// let region = client.region("bakery").size(4096).model(Model::Abd).open_or_create().await?;
/// let mut layout = Layout::new(RegionMemory::new(region)?, Process::new(id, 3)?);
/// let lock = Bakery::new(&mut layout)?;
/// lock.acquire().await?;
/// lock.release().await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct RegionMemory {
    region: Region,
    width: usize,
    /// The bytes that each register takes. On a quorum region that is one cell, the unit of atomicity.
    stride: usize,
    /// How often the current spin loop has failed.
    failures: AtomicU32,
}

impl RegionMemory {
    /// Registers of one word, which serve everything but the snapshot.
    pub fn new(region: Region) -> Result<Self> {
        Self::with_width(region, 1)
    }

    /// Registers of `width` words. Every process must give the same width.
    ///
    /// Fails if a quorum region's cells are smaller than that, or if the model keeps writes to
    /// itself until the process synchronizes, which these algorithms never do.
    pub fn with_width(region: Region, width: usize) -> Result<Self> {
        let model = region.model();
        if matches!(model, Model::Weak | Model::Release | Model::LazyRelease | Model::Entry) {
            return Err(Error::NeedsSynchronization { model });
        }
        check_size("the words in a register", width as u64, 1, (MAX_ACCESS / WORD) as u64)?;
        let stride = region.info().cell.map_or(width * WORD, |cell| cell as usize);
        if stride < width * WORD {
            return Err(Error::RegistersTooNarrow { needed: width, width: stride / WORD });
        }
        Ok(Self { region, width, stride, failures: AtomicU32::new(0) })
    }

    /// Where an access to the first `words` of a register starts.
    fn offset(&self, at: Location, words: usize) -> Result<u64> {
        if words > self.width {
            return Err(Error::RegistersTooNarrow { needed: words, width: self.width });
        }
        if at.index >= self.capacity() {
            return Err(Error::MemoryTooSmall { needed: at.index + 1, capacity: self.capacity() });
        }
        Ok(at.index * self.stride as u64)
    }
}

impl Memory for RegionMemory {
    fn capacity(&self) -> u64 {
        self.region.size() / self.stride as u64
    }

    fn width(&self) -> usize {
        self.width
    }

    async fn read(&self, at: Location, words: &mut [u64]) -> Result<()> {
        let (offset, mut bytes) = (self.offset(at, words.len())?, vec![0; self.stride]);
        self.region.read(offset, &mut bytes).await.map_err(Error::memory)?;
        for (word, bytes) in words.iter_mut().zip(bytes.as_chunks().0) {
            *word = u64::from_le_bytes(*bytes);
        }
        Ok(())
    }

    async fn write(&self, at: Location, words: &[u64]) -> Result<()> {
        let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        bytes.resize(self.stride, 0);
        self.region.write(self.offset(at, words.len())?, &bytes).await.map_err(Error::memory)
    }

    /// Backs off, since a spinning process competes for the network with the one that it waits for.
    async fn spin(&self, point: Spin) -> Result<()> {
        if point == Spin::Retry {
            let doublings = self.failures.fetch_add(1, Relaxed).min(DOUBLINGS);
            Delay::new(FIRST_PAUSE * (1 << doublings)).await;
        } else {
            self.failures.store(0, Relaxed);
        }
        Ok(())
    }
}

impl ReadModifyWrite for RegionMemory {
    type Link = Link;

    async fn test_and_set(&self, at: Location) -> Result<bool> {
        self.region.test_and_set(self.offset(at, 1)?).await.map_err(Error::memory)
    }

    async fn fetch_add(&self, at: Location, amount: u64) -> Result<u64> {
        self.region.fetch_add(self.offset(at, 1)?, amount).await.map_err(Error::memory)
    }

    async fn swap(&self, at: Location, value: u64) -> Result<u64> {
        self.region.swap(self.offset(at, 1)?, value).await.map_err(Error::memory)
    }

    async fn compare_and_swap(&self, at: Location, expected: u64, new: u64) -> Result<u64> {
        let offset = self.offset(at, 1)?;
        self.region.compare_and_swap(offset, expected, new).await.map_err(Error::memory)
    }

    async fn load_link(&self, at: Location) -> Result<(u64, Link)> {
        let link = self.region.load_link(self.offset(at, 1)?).await.map_err(Error::memory)?;
        Ok((link.value(), link))
    }

    async fn store_conditional(&self, _: Location, link: Link, value: u64) -> Result<bool> {
        self.region.store_conditional(link, value).await.map_err(Error::memory)
    }
}
