//! The client library of dsm, a distributed shared memory runtime.
