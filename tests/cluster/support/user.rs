//! One program that uses the cluster.

use std::ops::Deref;
use std::time::Duration;

use dsm_client::{Client, Config, LockInfo, Model, Region, internal};
use dsm_harness::{Cluster, Node, PATIENCE, Party, eventually, wait_for};

use super::Result;

pub const PAGE: u64 = 4096;
/// The session timeout of a [`User::mortal`].
pub const SESSION: Duration = Duration::from_secs(4);

const REGION_SIZE: u64 = 128 << 20;
/// Outlasts any test, so that a session is neither renewed nor ended unless its test says so.
const LONG_SESSION: Duration = Duration::from_secs(3600);
const SHORT_TIMEOUT: Duration = Duration::from_secs(1);

/// A client with links and a thread of its own. It dereferences to its handle of the region that
/// all users of one model share.
#[derive(Debug)]
pub struct User {
    pub client: Client,
    pub party: Party,
    pub region: Region,
}

impl Deref for User {
    type Target = Region;

    fn deref(&self) -> &Region {
        &self.region
    }
}

impl User {
    pub async fn join(cluster: &Cluster, model: Model) -> Result<Self> {
        Self::join_with(cluster, model, |config| config).await
    }

    /// A user that talks through one node only.
    pub async fn join_at(cluster: &Cluster, model: Model, node: Node) -> Result<Self> {
        Self::join_with(cluster, model, |config| config.node(node.to_string())).await
    }

    /// A user whose session ends within a test if it is not renewed.
    pub async fn mortal(cluster: &Cluster, model: Model) -> Result<Self> {
        Self::join_with(cluster, model, |config| config.session_timeout(SESSION)).await
    }

    /// The user's session is open, so that its next call is the next thing that it sends.
    pub async fn join_with(
        cluster: &Cluster,
        model: Model,
        edit: impl FnOnce(Config) -> Config,
    ) -> Result<Self> {
        let (config, party) = cluster.linked_config()?;
        let config = edit(config.timeout(PATIENCE).session_timeout(LONG_SESSION));
        let client = internal::connect_apart(config).await?;
        let builder = client.region(&model.to_string()).size(REGION_SIZE).model(model);
        let region = match builder.clone().create().await {
            Err(dsm_client::Error::AlreadyExists { .. }) => builder.open().await?,
            created => created?,
        };
        Ok(Self { client, party, region })
    }

    pub async fn word(&self, offset: u64) -> Result<u64> {
        Ok(self.load(offset).await?)
    }

    /// Reads a word until it has a value.
    pub async fn sees(&self, offset: u64, value: u64) -> Result {
        let what = format!("{value} at offset {offset}");
        Ok(eventually(&what, async || self.load(offset).await == Ok(value)).await?)
    }

    /// Reads a word until it comes from the cache, and returns it.
    pub async fn caches(&self, offset: u64) -> Result<u64> {
        let hit = async || {
            let hits = self.client.stats().hits;
            self.load(offset).await.ok().filter(|_| self.client.stats().hits > hits)
        };
        Ok(wait_for("a cache hit", hit).await?)
    }

    /// Waits until the region's one busy lock has this many holders and waiters.
    pub async fn sees_line(&self, holders: usize, waiters: usize) -> Result {
        let fits = |lock: &LockInfo| (lock.holders.len(), lock.waiters.len()) == (holders, waiters);
        let what = format!("{holders} holders and {waiters} waiters");
        Ok(eventually(&what, async || self.locks().await.is_ok_and(|it| it.iter().any(fits)))
            .await?)
    }

    /// Waits until the user is connected to every node.
    pub async fn reaches_all(&self) -> Result {
        let all_up = async || self.client.status().await.is_ok_and(|it| it.iter().all(|it| it.up));
        Ok(eventually("a link to every node", all_up).await?)
    }

    /// A handle that gives up soon, for calls that are meant to fail.
    pub async fn impatient(&self, region: &Region) -> Result<Region> {
        let builder = self.client.region(region.name()).timeout(SHORT_TIMEOUT);
        Ok(wait_for("the region to open", async || builder.clone().open().await.ok()).await?)
    }

    /// Another handle of the user's region, which pipelines its writes.
    pub async fn pipelined(&self) -> Result<Region> {
        Ok(self.client.region(self.name()).pipelined().open().await?)
    }

    /// Drops every packet to this user, while its own still arrive.
    pub fn deafen(&self, cluster: &Cluster) {
        cluster.nodes().into_iter().for_each(|node| cluster.proxy().cut(node, self.party));
    }
}
