//! Reads and writes at random locations of a region, in the way that its model calls for.
//!
//! So that models can be compared, a write includes whatever sends it to the cluster: a `sync` on
//! the buffered models, and on `entry`, where a read needs it too, taking and releasing a lock.

use dsm_client::{Client, Error, MAX_ACCESS, Model, Region, RegionBuilder};
use dsm_consistency::Feature;
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{Rng, RngExt};

use super::Worker;
use crate::Access;

/// The most locations in one write that fills a region. On a quorum region each also carries a tag.
const LOCATIONS_PER_FILL: u64 = 4096;

/// A region seen as an array of values of one size.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// The bytes in a value: at least 1.
    pub size: u32,
    /// How many values there are: at least 1.
    pub locations: u64,
}

impl Layout {
    /// The size of the region.
    pub fn bytes(self) -> u64 {
        self.locations.saturating_mul(self.size.into())
    }

    /// Describes a region of this layout. On a quorum model, each value is one register.
    pub fn region(self, client: &Client, name: &str, model: Model) -> RegionBuilder {
        let region = client.region(name).size(self.bytes()).model(model);
        if Feature::Registers.offered_by(model) { region.cell(self.size) } else { region }
    }

    /// Writes every location, since memory that was never written is cheaper to read. On `entry`,
    /// it first binds each to a lock of its own. `progress` hears of the bytes in each write.
    pub async fn fill(self, region: &Region, progress: impl Fn(u64)) -> Result<(), Error> {
        let (size, binds) = (u64::from(self.size), Feature::Bindings.offered_by(region.model()));
        let (stride, at_once) = match binds {
            true => (size, 64),
            false => (size * (MAX_ACCESS as u64 / size).clamp(1, LOCATIONS_PER_FILL), 4),
        };
        let data = random_bytes(stride as usize);
        let fill = async |offset: u64| {
            let end = self.bytes().min(offset + stride);
            if binds {
                region.bind(&lock_at(offset), offset..end).await?;
            }
            write(region, offset, &data[..(end - offset) as usize]).await?;
            progress(end - offset);
            Ok::<(), Error>(())
        };
        let offsets = stream::iter((0..self.bytes()).step_by(stride as usize));
        offsets.map(fill).buffer_unordered(at_once).try_collect::<()>().await?;
        region.flush().await
    }
}

/// One process that reads and writes whole values, at locations that it picks evenly.
#[derive(Debug)]
pub struct RegionWorker {
    region: Region,
    layout: Layout,
    write_share: f64,
    value: Vec<u8>,
    random: SmallRng,
}

impl RegionWorker {
    /// `write_share` is the part of its operations that are writes, from 0 to 1. An `entry` region
    /// must have been through [`Layout::fill`].
    pub fn new(region: Region, layout: Layout, write_share: f64) -> Self {
        let value = random_bytes(layout.size as usize);
        Self { region, layout, write_share, value, random: rand::make_rng() }
    }
}

impl Worker for RegionWorker {
    type Error = Error;

    async fn operate(&mut self) -> Result<Access, Error> {
        let location = self.random.random_range(0..self.layout.locations);
        let offset = location * u64::from(self.layout.size);
        if self.random.random_bool(self.write_share) {
            // Writers that repeated one value would soon stop changing anything.
            self.value[0] = self.value[0].wrapping_add(1);
            write(&self.region, offset, &self.value).await.map(|()| Access::Write)
        } else {
            read(&self.region, offset, &mut self.value).await.map(|()| Access::Read)
        }
    }

    async fn finish(&mut self) -> Result<(), Error> {
        self.region.flush().await
    }
}

async fn read(region: &Region, offset: u64, value: &mut [u8]) -> Result<(), Error> {
    if !Feature::Bindings.offered_by(region.model()) {
        return region.read(offset, value).await;
    }
    let guard = region.acquire_shared(&lock_at(offset)).await?;
    guard.read(offset, value).await?;
    guard.release().await
}

async fn write(region: &Region, offset: u64, value: &[u8]) -> Result<(), Error> {
    if Feature::Bindings.offered_by(region.model()) {
        let mut guard = region.acquire(&lock_at(offset)).await?;
        guard.write(offset, value).await?;
        return guard.release().await;
    }
    region.write(offset, value).await?;
    if Feature::BufferedWrites.offered_by(region.model()) { region.sync().await } else { Ok(()) }
}

fn lock_at(offset: u64) -> String {
    format!("at-{offset}")
}

fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rand::rng().fill_bytes(&mut bytes);
    bytes
}
