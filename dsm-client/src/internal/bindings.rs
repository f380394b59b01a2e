//! What the bindings for another language need, where Rust's types and borrows cannot be had.

use std::time::Duration;

use dsm_consistency::object::Encoding;

pub use crate::array::Header;
pub use crate::catalog::Intent;
use crate::codec::Codec;
pub use crate::view::LooseView;
use crate::{Client, Error, Guard, Map, MapBuilder, MapWrite, Queue, QueueBuilder, Region, Result};

fn encoded(is_raw: bool) -> Codec<Vec<u8>> {
    Codec::encoded(if is_raw { Encoding::Raw } else { Encoding::Json })
}

/// A map whose values the caller encodes and decodes: as JSON, unless `is_raw`.
pub fn map(client: &Client, name: &str, is_raw: bool) -> MapBuilder<Vec<u8>> {
    MapBuilder { opening: client.opening(name), codec: encoded(is_raw) }
}

/// The same for a queue.
pub fn queue(client: &Client, name: &str, is_raw: bool) -> QueueBuilder<Vec<u8>> {
    QueueBuilder { opening: client.opening(name), codec: encoded(is_raw) }
}

/// A handle for a map's locks.
pub fn region_of_map<T>(map: &Map<T>) -> Region {
    map.region()
}

/// A handle for a queue's locks.
pub fn region_of_queue<T>(queue: &Queue<T>) -> Region {
    queue.region()
}

/// [`Map::add`], on a map of any type.
pub fn add<T>(map: &Map<T>, key: &str, amount: i64) -> MapWrite<i64> {
    map.add_untyped(key, amount)
}

/// As [`Map::update`], and writes nothing if `change` fails.
pub async fn try_update<T, R, E: From<Error>>(
    map: &Map<T>,
    key: &str,
    change: impl FnMut(&mut T) -> Result<R, E>,
) -> Result<Option<R>, E> {
    map.try_update(key, change).await
}

/// Opens or creates an array, whose element type and shape are checked if they are stated. A new one has
/// `f64` unless another type is.
pub async fn array(
    client: &Client,
    name: &str,
    element: Option<String>,
    shape: Option<Vec<usize>>,
    intent: Intent,
    timeout: Option<Duration>,
    beside: Option<&str>,
) -> Result<(Region, Header)> {
    let mut opening = client.opening(name);
    if let Some(other) = beside {
        opening.place_beside(other);
    }
    opening.timeout = timeout.unwrap_or(opening.timeout);
    crate::array::open(opening, element.as_deref(), shape, intent).await
}

/// [`Guard::is_lost`], with no borrow of the guard.
pub fn loss_probe(guard: &Guard) -> impl Fn() -> bool + Send + Sync + use<> {
    guard.loss_probe()
}

/// Drops a guard whose writes are meant to be discarded, so with no warning.
pub fn give_up(guard: Guard) {
    guard.give_up();
}

/// An error as that of a call which has had some `effect` already.
pub fn after(error: Error, effect: &str) -> Error {
    error.after(effect)
}
