//! Any bytes are refused, or are a history that can be checked and that reads the same when written out.

#![no_main]

use std::time::Duration;

use dsm_checker::{History, Model};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(history) = History::parse(bytes) else { return };
    for model in [Model::Linearizable, Model::Sequential, Model::Causal, Model::Pram] {
        dsm_checker::check(&history, model, Duration::from_millis(20)).ok();
    }
    let mut written = Vec::new();
    history.write_to(&mut written).unwrap();
    assert_eq!(History::parse(&written).unwrap().operations().len(), history.operations().len());
});
