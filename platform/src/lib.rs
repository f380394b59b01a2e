//! What differs between Linux, macOS and Windows. No other crate of the workspace asks which system it is on.
//!
//! This crate is internal to dsm: its interface may change in any release. Windows has only what a client
//! needs. Where Linux has a way of its own, the other way is a module named `portable`, and the tests run
//! that on Linux too.
//!
//! | Module | Job |
//! |---|---|
//! | [`clock`] | tells a time that counts sleep |
//! | [`disk`] | allocates files, and says why a sync reaches the disk |
//! | [`fork`] | counts forks |
//! | [`memory`] | saves page faults, and says how much memory there is |
//! | [`process`] | finds other processes, and ends a child with its parent |
//! | [`socket`] | opens UDP sockets |
//! | [`ticker`] | ticks more finely than tokio's timer |

pub mod clock;
#[cfg(unix)]
pub mod disk;
pub mod fork;
pub mod memory;
#[cfg(unix)]
pub mod process;
pub mod socket;
pub mod ticker;
