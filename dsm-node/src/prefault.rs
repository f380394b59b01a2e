//! Having the system map memory in bulk.
//!
//! Fresh memory costs a page fault for each 4 KiB, and those faults are the largest cost of loading or
//! recovering data. One system call maps a whole block for little more than half of that cost.

use rustix::mm::{Advice, madvise};

/// Less data than this is not worth a system call.
const MIN_BYTES: usize = 256 << 10;
/// A multiple of the system's page size on every machine.
const ALIGNMENT: usize = 64 << 10;

/// Prepares for about this many bytes to be stored. It maps a block and frees it at once, and the allocator
/// then hands that block out again in parts. If the allocator does otherwise, only a little time is lost.
#[expect(unsafe_code, reason = "there is no safe call that maps memory without touching it")]
pub(crate) fn prefault(bytes: usize) {
    if bytes < MIN_BYTES {
        return;
    }
    let mut block = Vec::<u8>::with_capacity(2 * bytes + ALIGNMENT);
    let spare = block.spare_capacity_mut();
    let skipped = spare.as_ptr().align_offset(ALIGNMENT);
    let Some(aligned) = spare.get_mut(skipped..) else { return };
    // SAFETY: the memory is this function's own, and this advice changes none of its contents.
    // A kernel that does not know the advice refuses it, which does no harm.
    unsafe { madvise(aligned.as_mut_ptr().cast(), aligned.len(), Advice::LinuxPopulateWrite) }.ok();
}
