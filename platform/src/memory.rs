//! This program's memory.
//!
//! Fresh memory costs a page fault for each 4 KiB, and those faults are the largest cost of loading or
//! recovering data. Linux has two ways to save them. Elsewhere those functions do nothing.

use memmap2::MmapMut;
use sysinfo::System;

/// The memory of this machine, or of this program's container if that is less.
pub fn machine_bytes() -> Option<u64> {
    let mut system = System::new().ok()?;
    system.refresh_memory();
    let total = system.cgroup_limits().map_or(system.total_memory(), |limits| limits.total_memory);
    (total > 0).then_some(total)
}

/// Asks for huge pages. The system may decline.
pub fn prefer_huge_pages(memory: &MmapMut) {
    #[cfg(target_os = "linux")]
    memory.advise(memmap2::Advice::HugePage).ok();
    #[cfg(not(target_os = "linux"))]
    let _ = memory;
}

/// Prepares for about this many bytes to be stored. One system call maps a whole block, for little more than
/// half of what its page faults would cost. The block is freed at once, and the allocator then hands it out
/// again in parts. If the allocator does otherwise, only a little time is lost.
#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "there is no safe call that maps memory without touching it")]
pub fn prefault(bytes: usize) {
    use rustix::mm::{Advice, madvise};

    /// Less data than this is not worth a system call.
    const MIN_BYTES: usize = 256 << 10;
    /// A multiple of the system's page size on every machine.
    const ALIGNMENT: usize = 64 << 10;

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

/// Only Linux can map memory without touching it.
#[cfg(not(target_os = "linux"))]
pub fn prefault(_bytes: usize) {}
