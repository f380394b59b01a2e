//! dsm, through the public API of its client.

use std::cell::RefCell;

use anyhow::Result;
use dsm_client::{Client, Error, Model, Region};
use dsm_harness::{Access, Cluster, ClusterBuilder, Layout, RegionWorker, Worker};

use super::Keys;
use crate::lab::SMALL;
use crate::race::{Contestant, Work};

/// The kind of a region.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// As it is by default: cached, if the model has a cache.
    Default(Model),
    /// Every read reaches the cluster.
    Uncached(Model),
    /// As it is by default, but used by clients that have no room for a page. Every read is a miss.
    Cold(Model),
}

impl Shape {
    pub const LINEARIZABLE: Self = Self::Default(Model::Linearizable);
    pub const UNCACHED: Self = Self::Uncached(Model::Linearizable);
    pub const COLD: Self = Self::Cold(Model::Linearizable);
    pub const ABD: Self = Self::Default(Model::Abd);
}

pub struct Dsm {
    /// Every region is used through the first few of these.
    clients: RefCell<Vec<Client>>,
    pub cluster: Cluster,
}

impl Dsm {
    pub const NAME: &str = "dsm";

    pub async fn start(cluster: ClusterBuilder) -> Result<Self> {
        Ok(Self { clients: RefCell::default(), cluster: cluster.start().await? })
    }

    pub async fn client(&self, index: usize) -> Result<Client> {
        while self.clients.borrow().len() <= index {
            let client = self.cluster.client().await?;
            self.clients.borrow_mut().push(client);
        }
        Ok(self.clients.borrow()[index].clone())
    }

    /// Closes every client, which would otherwise go on looking for the cluster once it is gone.
    pub async fn disconnect(&self) {
        futures::future::join_all(self.clients.take().into_iter().map(Client::close)).await;
    }

    /// Makes a region, and writes every location.
    pub async fn region(&self, shape: Shape, layout: Layout) -> Result<Region> {
        let (client, name) = (self.client(0).await?, format!("{:x}", rand::random::<u64>()));
        let builder = match shape {
            Shape::Default(model) | Shape::Cold(model) => layout.region(&client, &name, model),
            Shape::Uncached(model) => layout.region(&client, &name, model).no_cache(),
        };
        let region = builder.create().await?;
        layout.fill(&region, drop).await?;
        Ok(region)
    }

    /// Opens a region through each of so many clients.
    pub async fn handles(&self, region: &Region, clients: usize) -> Result<Vec<Region>> {
        let mut handles = Vec::new();
        for index in 0..clients {
            handles.push(self.client(index).await?.region(region.name()).open().await?);
        }
        Ok(handles)
    }

    async fn cacheless_handles(&self, region: &Region, clients: usize) -> Result<Vec<Region>> {
        let mut handles = Vec::new();
        for _ in 0..clients {
            let client = Client::connect(self.cluster.config()?.cache_bytes(0)).await?;
            handles.push(client.region(region.name()).open().await?);
        }
        Ok(handles)
    }

    pub async fn contestant(&self, shape: Shape, work: Work) -> Result<Contestant> {
        self.mixed(shape, work, if work.access == Access::Write { 1.0 } else { 0.0 }).await
    }

    /// As [`Dsm::contestant`], with this share of writes whatever `work` says.
    pub async fn mixed(&self, shape: Shape, work: Work, write_share: f64) -> Result<Contestant> {
        let region = self.region(shape, work.layout).await?;
        let handles = match shape {
            Shape::Default(_) | Shape::Uncached(_) => self.handles(&region, work.clients).await?,
            Shape::Cold(_) => self.cacheless_handles(&region, work.clients).await?,
        };
        Ok(Contestant::new(Self::NAME, move || {
            let tasks = handles.iter().flat_map(|handle| std::iter::repeat_n(handle, work.tasks));
            tasks.map(|it| RegionWorker::new(it.clone(), work.layout, write_share)).collect()
        }))
    }

    /// Processes that each queue `batch` writes to a `causal` region, and then wait until their node
    /// has synced them. A turn ends with a flush, which waits for a majority.
    pub async fn pipelines(&self, processes: usize, batch: usize) -> Result<Contestant> {
        let region = self.region(Shape::Default(Model::Causal), SMALL).await?;
        let region = self.client(0).await?.region(region.name()).pipelined().open().await?;
        let pipeline = Pipeline { region, keys: Keys::of(SMALL), batch };
        Ok(Contestant::new(Self::NAME, move || vec![pipeline.clone(); processes]).batched(batch))
    }

    /// Clients that each acquire and release the same lock.
    pub async fn lockers(&self, clients: usize) -> Result<Contestant> {
        let handles =
            self.handles(&self.region(Shape::LINEARIZABLE, SMALL).await?, clients).await?;
        Ok(Contestant::new(Self::NAME, move || handles.iter().cloned().map(Locker).collect()))
    }
}

#[derive(Clone)]
struct Pipeline {
    region: Region,
    keys: Keys,
    batch: usize,
}

impl Worker for Pipeline {
    type Error = Error;

    async fn operate(&mut self) -> Result<Access, Error> {
        for _ in 0..self.batch {
            let offset = rand::random_range(0..SMALL.locations) * u64::from(SMALL.size);
            self.region.write(offset, &self.keys.value).await?;
        }
        // A read waits for the handle's queued writes, and an empty one does nothing else.
        self.region.read(0, &mut []).await.map(|()| Access::Write)
    }

    async fn finish(&mut self) -> Result<(), Error> {
        self.region.flush().await
    }
}

struct Locker(Region);

impl Worker for Locker {
    type Error = Error;

    async fn operate(&mut self) -> Result<Access, Error> {
        self.0.acquire("lock").await?.release().await.map(|()| Access::Write)
    }
}
