//! What this crate adds to `imbl`'s persistent maps.
//!
//! A checkpoint or a snapshot starts by cloning the state, on the thread that serves clients. So
//! whatever can grow large is kept in an [`OrdMap`]: a B-tree whose clones share its nodes, and in which
//! a change copies only the shared nodes on its path. Copying a leaf clones all its values, so a value
//! that can be large is kept behind an `Arc`.

use imbl::OrdMap;

/// Removes the entry with the lowest key.
pub(crate) fn pop_first<K: Ord + Clone, V: Clone>(map: &mut OrdMap<K, V>) -> Option<(K, V)> {
    let first = map.get_min()?.0.clone();
    map.remove_with_key(&first)
}

/// Takes a map apart in order, with a bounded amount of work for each entry.
///
/// The map's own consuming iterator lists every leaf before it yields the first entry.
pub(crate) fn drain<K: Ord + Clone, V: Clone>(
    mut map: OrdMap<K, V>,
) -> impl Iterator<Item = (K, V)> {
    std::iter::from_fn(move || pop_first(&mut map))
}

/// Encodes an [`OrdMap`] as a `BTreeMap` is encoded, for `#[serde(with)]`.
///
/// `imbl`'s own decoder reserves room for as many entries as its input announces.
pub(crate) mod as_map {
    use std::collections::BTreeMap;

    use imbl::OrdMap;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(crate) fn serialize<K: Ord + Serialize, V: Serialize, S: Serializer>(
        map: &OrdMap<K, V>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_map(map)
    }

    pub(crate) fn deserialize<'de, K, V, D>(deserializer: D) -> Result<OrdMap<K, V>, D::Error>
    where
        K: Ord + Clone + Deserialize<'de>,
        V: Clone + Deserialize<'de>,
        D: Deserializer<'de>,
    {
        Ok(BTreeMap::<K, V>::deserialize(deserializer)?.into_iter().collect())
    }
}
