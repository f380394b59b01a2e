//! What the public client sees of real node processes, in good times and under faults.
//!
//! Each test starts a cluster of its own on loopback. A test that fails prints the nodes' logs.

mod arrays;
mod atomics;
mod barriers;
mod blocking;
mod buffered;
mod bulk;
mod cache;
mod combining;
mod connections;
mod deletion;
mod discards;
mod elections;
mod errors;
mod examples;
mod histories;
mod identity;
mod large_releases;
mod leases;
mod lifetimes;
mod locks;
mod maps;
mod mirrors;
mod mistakes;
mod nonsense;
mod overlap;
mod pipelining;
mod protocol;
mod queues;
mod quorums;
mod retries;
mod sessions;
mod storage;
mod support;
mod traffic;
mod transactions;
mod views;
mod waiting;
mod watches;
