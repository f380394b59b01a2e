//! Any bytes in a checkpoint or a snapshot are loaded or refused.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| drop(dsm_node::decode_checkpoint(bytes)));
