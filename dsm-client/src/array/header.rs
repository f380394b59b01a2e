//! The first page of an array, which says what the rest holds.
//!
//! It is one line of text and then zeros, such as `dsm-array float64 4096 4096`: the element type, and the
//! length of each dimension. Every release and every language must read it, so it may never change.

use std::fmt;

use dsm_consistency::PAGE_SIZE;
use dsm_consistency::limits::MAX_REGION;

use super::ELEMENTS;
use crate::{Error, Result};

const MAGIC: &str = "dsm-array";
const MAX_DIMENSIONS: usize = 32;

/// What an array holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// NumPy's name for the type of its elements.
    pub element: String,
    /// The length of each dimension.
    pub shape: Vec<usize>,
}

impl fmt::Display for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAGIC} {}", self.element)?;
        for len in &self.shape {
            write!(f, " {len}")?;
        }
        writeln!(f)
    }
}

impl Header {
    /// Where the first element is.
    pub const BYTES: u64 = PAGE_SIZE as u64;

    pub(super) fn parse(page: &[u8]) -> Option<Self> {
        let end = page.iter().position(|&byte| byte == b'\n')?;
        let mut words = str::from_utf8(&page[..end]).ok()?.strip_prefix(MAGIC)?.split_whitespace();
        let element = words.next()?.to_owned();
        let shape = words.map(|len| len.parse().ok()).collect::<Option<_>>()?;
        Some(Self { element, shape })
    }

    /// The size of the whole region.
    pub(super) fn region_size(&self) -> Result<u64> {
        let element = &self.element;
        let Some(&(_, element_size)) = ELEMENTS.iter().find(|(name, _)| name == element) else {
            let names: Vec<&str> = ELEMENTS.iter().map(|&(name, _)| name).collect();
            return Err(Error::invalid(format!(
                "an array cannot hold {element:?}; choose from {}",
                names.join(", ")
            )));
        };
        let shape = &self.shape;
        if !(1..=MAX_DIMENSIONS).contains(&shape.len()) || shape.contains(&0) {
            return Err(Error::invalid(format!(
                "an array cannot have the shape {shape:?}; give it 1 to {MAX_DIMENSIONS} dimensions, \
                 each of length 1 or more"
            )));
        }
        let bytes =
            shape.iter().try_fold(element_size as u64, |bytes, &len| bytes.checked_mul(len as u64));
        let size = bytes.and_then(|bytes| bytes.checked_add(Self::BYTES));
        size.filter(|&size| size <= MAX_REGION).ok_or_else(|| {
            Error::invalid(format!(
                "an array of {element} with the shape {shape:?} does not fit in a region's 1 TiB; split it"
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_is_pinned() {
        let header = Header { element: "float64".into(), shape: vec![4096, 3] };
        assert_eq!(header.to_string(), "dsm-array float64 4096 3\n");
        assert_eq!(Header::parse(b"dsm-array float64 4096 3\n\0\0"), Some(header));
        for other in [&b"\0\0"[..], b"hello\n", b"dsm-array\n", b"dsm-array int8 -1\n"] {
            assert_eq!(Header::parse(other), None);
        }
    }
}
