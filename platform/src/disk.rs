//! Files.
//!
//! Syncing needs no code here. On macOS, fsync(2) leaves the data in the drive's cache, and only the
//! `F_FULLFSYNC` of fcntl(2) empties that. The standard library uses `F_FULLFSYNC` there for both
//! [`File::sync_all`] and [`File::sync_data`], and fails on a file system that lacks it. So every sync
//! must go through those two, and never through `rustix` or `libc`.

use std::fs::File;
use std::io;

use rustix::fs::{FallocateFlags, fallocate};

/// Takes the space to grow a file with zeros to `size`, without writing them.
pub fn allocate(file: &File, size: u64) -> io::Result<()> {
    // On macOS the call would shorten a longer file.
    if file.metadata()?.len() < size {
        fallocate(file, FallocateFlags::empty(), 0, size)?;
    }
    Ok(())
}
