//! Answering the reads of maps and queues from this node's state.
//!
//! A client cannot know how large the values that it asks for are. So an answer ends once it has a modest
//! size, and the client asks for the rest.

use dsm_consistency::Refusal;
use dsm_consistency::log::RegionState;
use dsm_consistency::object::{Entry, Key, Map};
use dsm_wire::objects::{Page, Query, Reply};

/// An answer takes no more entries once it is about this large.
pub(super) const FULL_REPLY_BYTES: usize = 256 << 10;
/// Looking an entry up takes about as long as sending this many bytes.
const ENTRY_BYTES: usize = 128;

/// The answer, and about how many bytes of work it is.
pub(super) fn answer(region: &RegionState, query: &Query) -> Result<(Reply, usize), Refusal> {
    Ok(match query {
        Query::Get(keys) => get(region.map()?, keys),
        Query::Keep { key, .. } => get(region.map()?, std::slice::from_ref(key)),
        Query::Scan { prefix, after } => scan(region.map()?, prefix, after.as_ref()),
        Query::Count => {
            let object = region.object.as_ref().ok_or(Refusal::Malformed)?;
            (Reply::Count(object.items()), ENTRY_BYTES)
        }
    })
}

fn get(map: &Map, keys: &[Key]) -> (Reply, usize) {
    let mut values = Vec::new();
    let mut bytes = 0;
    for key in keys {
        let entry = map.get(key).cloned();
        bytes += ENTRY_BYTES + entry.as_ref().map_or(0, |entry| entry.value.len());
        values.push(entry);
        if bytes >= FULL_REPLY_BYTES {
            break;
        }
    }
    (Reply::Values(values), bytes)
}

fn scan(map: &Map, prefix: &Key, after: Option<&Key>) -> (Reply, usize) {
    let mut rest = map.scan(prefix, after);
    let mut entries: Vec<(Key, Entry)> = Vec::new();
    let mut bytes = 0;
    while bytes < FULL_REPLY_BYTES
        && let Some((key, entry)) = rest.next()
    {
        bytes += ENTRY_BYTES + key.as_str().len() + entry.value.len();
        entries.push((key.clone(), entry.clone()));
    }
    let is_last = rest.next().is_none();
    (Reply::Page(Page { entries, version: map.version(), is_last }), bytes)
}
