//! The keys of a map.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::limits::{MAX_KEY, MAX_REGION};
use crate::{PAGE_SIZE, PageNumber, Refusal};

/// Up to 1 KiB of UTF-8, ordered by its bytes. It displays in quotes, with control characters escaped.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Key(Arc<str>);

impl Key {
    /// The text, without quotes.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it begins with `prefix`.
    pub fn starts_with(&self, prefix: &Self) -> bool {
        self.0.starts_with(prefix.as_str())
    }

    /// The page that stands for this key in a lease. Two keys that share one only recall each other.
    ///
    /// Clients and nodes must agree on it, so it may never change. It is the FNV-1a hash, folded.
    pub fn page(&self) -> PageNumber {
        const OFFSET_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
        const PRIME: u64 = 0x100_0000_01b3;
        const PAGES: u64 = MAX_REGION / PAGE_SIZE as u64;
        let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(PRIME);
        let hash = self.0.bytes().fold(OFFSET_BASIS, step);
        PageNumber((hash ^ hash >> 32) % PAGES)
    }
}

impl Borrow<str> for Key {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl FromStr for Key {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        if text.len() > MAX_KEY {
            return Err(Refusal::KeyTooLong { len: text.len() as u64 });
        }
        Ok(Self(text.into()))
    }
}

/// Allocates once, where a detour through `String` would twice.
impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(KeyVisitor)
    }
}

struct KeyVisitor;

impl Visitor<'_> for KeyVisitor {
    type Value = Key;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Key, E> {
        text.parse().map_err(E::custom)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.as_str())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_of_a_key_is_pinned() {
        // FNV-1a of "a" is 0xaf63dc4c_8601ec8c.
        assert_eq!("a".parse::<Key>().unwrap().page(), PageNumber(0x0962_30c0));
    }
}
