//! A large region that is overwritten at a steady rate, and compared at the end with what was acknowledged.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dsm_client::{Client, Error, MAX_ACCESS, Model, Region};
use dsm_consistency::PAGE_SIZE;
use dsm_harness::{Cluster, PATIENCE, read_back};
use tokio::time::{MissedTickBehavior, interval};

/// The size of one write.
const BLOCK: usize = 64 << 10;
const BLOCKS_IN_ACCESS: usize = MAX_ACCESS / BLOCK;
/// With this pause between writes, a region takes 2 MiB a second.
const PAUSE: Duration = Duration::from_micros(31_250);

/// The versions that a block may hold.
#[derive(Clone, Default)]
struct Versions {
    acknowledged: u32,
    /// Those of writes that failed, and may land at any time.
    uncertain: Vec<u32>,
}

pub struct Bulk {
    client: Client,
    region: Region,
    blocks: Vec<Versions>,
    /// How many writes have been tried since the region was filled. It is the last version too.
    tried: u32,
}

/// Every word of a block names the block and its version.
fn word(block: usize, version: u32) -> [u8; 8] {
    ((block as u64) << 32 | u64::from(version)).to_le_bytes()
}

fn content(block: usize, version: u32) -> Vec<u8> {
    word(block, version).repeat(BLOCK / 8)
}

impl Bulk {
    pub async fn fill(client: &Client, model: Model, mebibytes: u64) -> Result<Self> {
        let builder = client.region(&format!("bulk-{model}")).size(mebibytes << 20).model(model);
        let builder = match model {
            Model::Abd => builder.cell(PAGE_SIZE as u32),
            _ => builder.no_cache(),
        };
        let region = builder.create().await?;
        let blocks = vec![Versions::default(); region.size() as usize / BLOCK];
        for first in (0..blocks.len()).step_by(BLOCKS_IN_ACCESS) {
            let contents: Vec<_> =
                (first..first + BLOCKS_IN_ACCESS).map(|at| content(at, 0)).collect();
            let written = region.write((first * BLOCK) as u64, &contents.concat()).await;
            written.with_context(|| format!("cannot fill {}", region.name()))?;
        }
        region.flush().await?;
        Ok(Self { client: client.clone(), region, blocks, tried: 0 })
    }

    pub async fn overwrite(&mut self) -> Infallible {
        let mut ticks = interval(PAUSE);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.tried += 1;
            let block = rand::random_range(0..self.blocks.len());
            let versions = &mut self.blocks[block];
            versions.uncertain.push(self.tried);
            match self.region.write((block * BLOCK) as u64, &content(block, self.tried)).await {
                Ok(()) => {
                    versions.uncertain.pop();
                    versions.acknowledged = self.tried;
                }
                Err(Error::ContinuityLost { .. }) => {
                    if let Ok(reopened) = self.client.region(self.region.name()).open().await {
                        self.region = reopened;
                    }
                }
                Err(Error::Unavailable { .. } | Error::OutcomeUnknown { .. }) => {}
                Err(error) => panic!("no fault explains this: {error}"),
            }
        }
    }

    /// Reads all of the region through each node.
    pub async fn verify(&self, cluster: &Cluster) -> Result<()> {
        let name = self.region.name();
        for node in cluster.nodes() {
            let client =
                Client::connect(cluster.config()?.timeout(PATIENCE).node(node.to_string())).await?;
            let region = client.region(name).open().await?;
            let mut bytes = vec![0; MAX_ACCESS];
            for first in (0..self.blocks.len()).step_by(BLOCKS_IN_ACCESS) {
                let is_right = async || {
                    region.read((first * BLOCK) as u64, &mut bytes).await.ok()?;
                    let mut blocks = (first..).zip(bytes.chunks(BLOCK));
                    Some(blocks.all(|(block, bytes)| self.may_hold(block, bytes)))
                };
                let what = format!("{node} to have the right blocks from {first} on in {name}");
                read_back(region.model(), &what, is_right).await?;
            }
            client.close().await;
        }
        let uncertain: usize = self.blocks.iter().map(|it| it.uncertain.len()).sum();
        ensure!(uncertain < self.tried as usize, "no overwrite of {name} succeeded");
        println!("{name} is right on every node: {} overwrites, {uncertain} failed", self.tried);
        Ok(())
    }

    /// A quorum region's write may have landed in only some of its pages.
    fn may_hold(&self, block: usize, bytes: &[u8]) -> bool {
        let Versions { acknowledged, uncertain } = &self.blocks[block];
        bytes.chunks(PAGE_SIZE).all(|page| {
            let is_version = |&version| page.chunks(8).all(|found| found == word(block, version));
            is_version(acknowledged) || uncertain.iter().any(is_version)
        })
    }
}
