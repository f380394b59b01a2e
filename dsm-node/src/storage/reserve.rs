//! The file `reserve`, which only takes space.
//!
//! A start must write a little: the mark that ends the log, and the file `runs`. On a full disk it may find
//! no draft and no spare segment to remove. So it removes this file, and the writer then makes it again.

use crate::disk::{Disk, exists, failed};
use crate::error::StorageError;

const FILE: &str = "reserve";
/// About twice what the longest `runs` takes.
const BYTES: u64 = 16 << 10;
/// A write that does not fit may take nothing, so the file grows by this much at a time.
const STEP: usize = 4 << 10;

pub(super) fn release(disk: &dyn Disk) -> Result<(), StorageError> {
    let remove = || if exists(disk, FILE)? { disk.remove(FILE) } else { Ok(()) };
    remove().map_err(failed(disk, FILE))
}

/// Takes as much of the reserve as there is room for, and says whether that is all of it. It needs no
/// sync, since a file system sets space aside when it takes a write.
pub(super) fn refill(disk: &dyn Disk) -> Result<bool, StorageError> {
    let write = || {
        let mut file = if exists(disk, FILE)? { disk.open(FILE)? } else { disk.create(FILE)? };
        let mut missing = (file.size()?..BYTES).step_by(STEP);
        missing.try_for_each(|offset| file.write_at(offset, &[0; STEP]))
    };
    match write().map_err(failed(disk, FILE)) {
        Err(error) if error.is_disk_full() => Ok(false),
        written => written.map(|()| true),
    }
}
