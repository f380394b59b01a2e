//! Bytes that can be lent as a slice of numbers or structs.

use std::ops::{Deref, DerefMut};

use bytemuck::{Pod, Zeroable};

/// A cache line, which is also as much as any vector instruction asks for.
pub(crate) const ALIGNMENT: usize = align_of::<Line>();

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u8; 64]);

/// Bytes that start at a multiple of [`ALIGNMENT`].
#[derive(Clone, Debug, Default)]
pub(crate) struct AlignedBytes {
    lines: Vec<Line>,
    len: usize,
}

impl AlignedBytes {
    /// Adds zeros until it has at least this length.
    pub(crate) fn grow_to(&mut self, len: usize) {
        self.len = self.len.max(len);
        self.lines.resize(self.len.div_ceil(size_of::<Line>()), Line::zeroed());
    }
}

impl Deref for AlignedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.lines)[..self.len]
    }
}

impl DerefMut for AlignedBytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut bytemuck::cast_slice_mut(&mut self.lines)[..self.len]
    }
}
