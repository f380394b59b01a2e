//! `dsm._native`: the Rust client, as objects that the Python package wraps.
//!
//! Each method that may wait returns a [`call::Call`]. The blocking classes wait for it, and the asyncio
//! classes await it, so neither has any logic of its own. `dsm/_native.pyi` has the types.

mod arguments;
mod barrier;
mod call;
mod client;
mod draft;
mod error;
mod exclusive;
mod guard;
mod mailbox;
mod map;
mod memory;
mod queue;
mod region;
mod scope;
mod streams;
#[cfg(unix)]
mod testing;
mod values;
mod view;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::barrier::Barrier;
    #[pymodule_export]
    use crate::call::Call;
    #[pymodule_export]
    use crate::client::{Client, connect};
    #[pymodule_export]
    use crate::guard::Guard;
    #[pymodule_export]
    use crate::mailbox::Mailbox;
    #[pymodule_export]
    use crate::map::Map;
    #[pymodule_export]
    use crate::memory::Memory;
    #[pymodule_export]
    use crate::queue::{Delivery, Queue};
    #[pymodule_export]
    use crate::region::{Link, Region};
    #[pymodule_export]
    use crate::streams::{Followed, Scan, Watch};
    #[cfg(unix)]
    #[pymodule_export]
    use crate::testing::Cluster;
    #[pymodule_export]
    use crate::view::{Block, View};
}
