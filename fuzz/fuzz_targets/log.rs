//! Any bytes in the write-ahead log are replayed or refused.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| drop(dsm_node::decode_log(bytes)));
