//! The systems that are measured, each as a temporary cluster on loopback.
//!
//! dsm runs at its default settings, with TLS. The peers run without TLS, and their clients talk
//! straight to the leader, as dsm's does. All but Redis and MPI sync a write on a majority before they
//! acknowledge it.

mod dsm;
mod etcd;
mod mpi;
mod redis;
mod servers;
mod zookeeper;

pub use self::dsm::{Dsm, Shape};
pub use self::etcd::{Elections, Etcd};
pub use self::mpi::Mpi;
pub use self::redis::Redis;
pub use self::zookeeper::ZooKeeper;

use std::rc::Rc;

use dsm_harness::Layout;

/// A [`Layout`] as the keys and values of a store.
#[derive(Clone)]
pub struct Keys {
    pub names: Rc<[String]>,
    value: Rc<[u8]>,
}

impl Keys {
    pub fn of(layout: Layout) -> Self {
        let names = (0..layout.locations).map(|location| format!("/{location}")).collect();
        Self { names, value: (0..layout.size).map(|_| rand::random()).collect() }
    }

    pub fn pick(&self) -> &str {
        &self.names[rand::random_range(0..self.names.len())]
    }
}
