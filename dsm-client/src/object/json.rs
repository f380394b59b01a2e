//! The way in to maps and queues, which needs the feature `json`.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{MapBuilder, QueueBuilder};
use crate::Client;
use crate::codec::Codec;

impl Client {
    /// Starts to open or create a map, whose values are stored as JSON. It needs the crate's feature `json`.
    pub fn map<T: Serialize + DeserializeOwned>(&self, name: &str) -> MapBuilder<T> {
        MapBuilder { opening: self.opening(name), codec: Codec::json() }
    }

    /// Starts to open or create a queue, whose jobs are stored as JSON. It needs the crate's feature `json`.
    pub fn queue<T: Serialize + DeserializeOwned>(&self, name: &str) -> QueueBuilder<T> {
        QueueBuilder { opening: self.opening(name), codec: Codec::json() }
    }
}
