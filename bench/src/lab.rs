//! What every measurement shares: the programs under test, and how long to spend on them.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dsm_harness::{Cluster, ClusterBuilder, Layout, Load};

use crate::systems::{Dsm, ZooKeeper};

/// The values that are read and written, unless a measurement says otherwise.
pub const SMALL: Layout = Layout { size: 64, locations: 1024 };

/// What `statfs` calls tmpfs and ramfs.
const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];

pub struct Lab {
    dsm: PathBuf,
    pub etcd: PathBuf,
    zookeeper_classpath: PathBuf,
    zookeeper: RefCell<Option<Rc<ZooKeeper>>>,
    quick: bool,
}

impl Lab {
    pub fn new(quick: bool) -> Result<Self> {
        let path = |name: &str| {
            let path = std::env::var_os(name).map(PathBuf::from);
            path.with_context(|| format!("{name} is not set; start this through bench/run"))
        };
        let data = std::env::temp_dir();
        let disk = rustix::fs::statfs(&data).with_context(|| format!("cannot use {data:?}"))?;
        ensure!(
            !IN_MEMORY.contains(&(disk.f_type as u32)),
            "{data:?} is in memory, where a sync is free; set BENCH_DATA to a folder on a disk"
        );
        Ok(Self {
            dsm: path("DSM_BIN")?,
            etcd: path("ETCD_BIN")?,
            zookeeper_classpath: path("ZOOKEEPER_CLASSPATH")?,
            zookeeper: RefCell::default(),
            quick,
        })
    }

    /// `full`, or `quick` in a run that only checks that everything works.
    pub fn or_quick<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    pub fn rounds(&self, full: usize) -> usize {
        self.or_quick(full, 1)
    }

    /// One contestant's turn at a closed loop.
    pub fn turn(&self) -> Load {
        let length = Duration::from_millis(self.or_quick(700, 300));
        Load { warm_up: length / 5, length, rate: None }
    }

    /// Three nodes at their default settings, unless the builder is told otherwise.
    pub fn cluster(&self) -> ClusterBuilder {
        Cluster::builder(&self.dsm)
    }

    pub async fn dsm(&self) -> Result<Dsm> {
        Dsm::start(self.cluster()).await
    }

    /// A ZooKeeper whose JIT has warmed up. It runs until it is dismissed.
    pub async fn zookeeper(&self) -> Result<Rc<ZooKeeper>> {
        if let Some(running) = self.zookeeper.borrow().clone() {
            return Ok(running);
        }
        let zookeeper = ZooKeeper::start(&self.zookeeper_classpath).await?;
        zookeeper.warm_up(Duration::from_secs(self.or_quick(24, 1))).await?;
        Ok(self.zookeeper.borrow_mut().insert(Rc::new(zookeeper)).clone())
    }

    pub fn dismiss_zookeeper(&self) {
        self.zookeeper.take();
    }
}
