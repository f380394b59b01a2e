//! One page: how it is allocated, shared between clones, counted and encoded.

use std::fmt;
use std::sync::Arc;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::census::{Census, Counted};
use crate::{LogIndex, PAGE_SIZE, PageNumber};

#[derive(Clone)]
struct Allocation {
    /// In a box of their own, because allocators round sizes up. Together with the reference counts
    /// they would be just over 4 KiB, for which mimalloc takes 5.
    bytes: Box<[u8; PAGE_SIZE]>,
    /// `None` from when the page is decoded until a memory adopts it.
    counted: Option<Counted>,
}

/// The bytes of a page. Clones share them until one of them writes.
#[derive(Clone)]
pub(crate) struct PageBytes(Arc<Allocation>);

impl PageBytes {
    /// A page with `data` at `offset`, and zeros elsewhere.
    pub(crate) fn new(offset: usize, data: &[u8], census: &Census) -> Self {
        let whole = (data.len() == PAGE_SIZE).then(|| Box::<[u8]>::from(data).try_into().ok());
        let bytes = whole.flatten().unwrap_or_else(|| {
            let mut bytes = Box::new([0; PAGE_SIZE]);
            bytes[offset..][..data.len()].copy_from_slice(data);
            bytes
        });
        Self(Arc::new(Allocation { bytes, counted: Some(census.enter(PAGE_SIZE as u64)) }))
    }

    /// Moves the page to a census. It is copied only if something else still shares it.
    pub(crate) fn count_in(&mut self, census: &Census) {
        Arc::make_mut(&mut self.0).counted = Some(census.enter(PAGE_SIZE as u64));
    }

    pub(crate) fn get(&self) -> &[u8; PAGE_SIZE] {
        &self.0.bytes
    }

    pub(crate) fn make_mut(&mut self) -> &mut [u8; PAGE_SIZE] {
        &mut Arc::make_mut(&mut self.0).bytes
    }
}

impl PartialEq for PageBytes {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}

impl Eq for PageBytes {}

impl fmt::Debug for PageBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.get().escape_ascii())
    }
}

impl Serialize for PageBytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.get())
    }
}

/// Copies the bytes once, from the decoder's input to the allocation in which they stay.
impl<'de> Deserialize<'de> for PageBytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(PageVisitor)
    }
}

struct PageVisitor;

impl Visitor<'_> for PageVisitor {
    type Value = PageBytes;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a page of {PAGE_SIZE} bytes")
    }

    fn visit_bytes<E: de::Error>(self, input: &[u8]) -> Result<PageBytes, E> {
        let bytes = Box::<[u8]>::from(input).try_into();
        let bytes = bytes.map_err(|_| E::invalid_length(input.len(), &self))?;
        Ok(PageBytes(Arc::new(Allocation { bytes, counted: None })))
    }
}

/// A page on its way to a disk or to another node. It shares its bytes with the memory that it came from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageImage {
    pub(crate) number: PageNumber,
    pub(crate) version: LogIndex,
    pub(crate) bytes: PageBytes,
}

#[cfg(test)]
mod tests {
    use serde::de::value::{BytesDeserializer, Error};

    use super::*;

    #[test]
    fn only_a_whole_page_decodes() {
        let decode = |len| PageBytes::deserialize(BytesDeserializer::<Error>::new(&vec![7; len]));
        assert_eq!(decode(PAGE_SIZE).unwrap().get(), &[7; PAGE_SIZE]);
        for len in [0, PAGE_SIZE - 1, PAGE_SIZE + 1] {
            assert!(decode(len).is_err(), "{len} bytes");
        }
    }
}
