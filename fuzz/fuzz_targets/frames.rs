//! Any bytes on any kind of stream give messages or an error, and a message survives a round trip.

#![no_main]

use std::fmt::Debug;

use dsm_consistency::Format;
use dsm_wire::{Envelope, Hello, Inbox, Response, StreamKind, Welcome, codec, gossip, raft, runs};
use futures::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

fn read<T: Serialize + DeserializeOwned + PartialEq + Debug>(stream: &[u8]) {
    let mut inbox = Inbox::<T, _>::new(stream);
    while let Some(Ok(message)) = inbox.next().now_or_never() {
        assert_eq!(codec::decode::<T>(&codec::encode(&message)).unwrap(), message);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let header = (bytes.len() as u64 | u64::from(Format::LATEST.0) << 32).to_le_bytes();
    for stream in [bytes, &[&header, bytes].concat()] {
        read::<Hello>(stream);
        read::<Welcome>(stream);
        read::<StreamKind>(stream);
        read::<Envelope>(stream);
        read::<Response>(stream);
        read::<raft::Append>(stream);
        read::<raft::Snapshot>(stream);
        read::<gossip::Envelope>(stream);
        read::<runs::Message>(stream);
    }
});
