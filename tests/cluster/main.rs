//! What the public client sees of real node processes, in good times and under faults.
//!
//! Each test starts a cluster of its own on loopback. A test that fails prints the nodes' logs.

mod atomics;
mod connections;
mod elections;
mod errors;
mod identity;
mod protocol;
mod quorums;
mod retries;
mod storage;
mod support;
