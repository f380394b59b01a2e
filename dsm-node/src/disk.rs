//! The seam through which a node reaches its disk: one flat folder of files.
//!
//! Nothing is durable until it is synced: a file's bytes by [`DiskFile::sync`], and its creation,
//! renaming or removal by [`Disk::sync_folder`]. A simulated disk loses exactly the rest in a crash.

use std::fmt::Debug;
use std::fs::{self, File, TryLockError};
use std::io;
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender, TrySendError};

use tokio::runtime::Handle;

use crate::error::StorageError;

/// A node's data directory. Its methods block, so a serving node calls them inside [`Disk::offload`].
pub trait Disk: Debug + Send + Sync {
    /// Where it is, for messages.
    fn folder(&self) -> &Path;
    /// Where one of its files is, for messages.
    fn path_of(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }
    /// The names of its files.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Opens a file for reading and writing.
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// The length of a file in bytes.
    fn size_of(&self, name: &str) -> io::Result<u64> {
        self.open(name)?.size()
    }
    /// Renames a file in one step, in place of any of the new name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes all changes to the set of names durable.
    fn sync_folder(&self) -> io::Result<()>;
    /// Starts a job where it may block.
    fn offload(&self, job: Box<dyn FnOnce() + Send>);
    /// How many bytes its files could take: what they take now, and what is free.
    fn capacity(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }
    /// The size at which a file of the write-ahead log is full. Its last block may run over. The
    /// storage's other bounds are multiples of this, so a simulation with small segments meets them all.
    fn segment_bytes(&self) -> u64 {
        4 << 20
    }
}

/// An open file of a [`Disk`].
pub trait DiskFile: Debug + Send {
    /// Its length in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Fills `buffer` from `offset`.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Writes all of `bytes` at `offset`.
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes everything written so far durable.
    fn sync(&mut self) -> io::Result<()>;
    /// Grows it with zeros to `size`.
    fn fill_to(&mut self, size: u64) -> io::Result<()> {
        const CHUNK: usize = 256 << 10;
        let zeros = vec![0; CHUNK];
        let mut offsets = (self.size()?..size).step_by(CHUNK);
        offsets.try_for_each(|at| self.write_at(at, &zeros[..CHUNK.min((size - at) as usize)]))
    }
    /// As [`DiskFile::fill_to`], but it may take the space without writing to it.
    fn allocate(&mut self, size: u64) -> io::Result<()> {
        self.fill_to(size)
    }
}

/// Starts a blocking job on a disk now, and returns a future of its result.
pub(crate) fn offload<T: Send + 'static, J>(
    disk: &Arc<dyn Disk>,
    job: J,
) -> impl Future<Output = Result<T, StorageError>> + use<T, J>
where
    J: FnOnce(&dyn Disk) -> Result<T, StorageError> + Send + 'static,
{
    let ((sender, result), disk) = (tokio::sync::oneshot::channel(), disk.clone());
    let owned = disk.clone();
    disk.offload(Box::new(move || drop(sender.send(job(&*owned)))));
    async move {
        result
            .await
            .map_err(|_| failed(&*disk, "")(io::Error::other("a disk job did not finish")))?
    }
}

/// A value that is dropped off the serving thread. Freeing a gigabyte takes longer than a heartbeat.
pub(crate) struct Bulky<T: Send + 'static> {
    /// `None` only while it is being dropped or taken.
    value: Option<T>,
    disk: Arc<dyn Disk>,
}

impl<T: Send + 'static> Bulky<T> {
    pub(crate) fn new(value: T, disk: &Arc<dyn Disk>) -> Self {
        Self { value: Some(value), disk: disk.clone() }
    }

    pub(crate) fn into_inner(mut self) -> T {
        self.value.take().expect("the value is there until it is taken")
    }
}

impl<T: Send + 'static> Deref for Bulky<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("the value is there until it is taken")
    }
}

impl<T: Send + 'static> DerefMut for Bulky<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("the value is there until it is taken")
    }
}

impl<T: Send + 'static> Drop for Bulky<T> {
    fn drop(&mut self) {
        // Outside a runtime there is no serving thread to spare.
        if let Some(value) = self.value.take()
            && Handle::try_current().is_ok()
        {
            self.disk.offload(Box::new(move || drop(value)));
        }
    }
}

/// Attaches a file's path to an I/O error.
pub(crate) fn failed<'a>(
    disk: &'a dyn Disk,
    name: &'a str,
) -> impl Fn(io::Error) -> StorageError + Copy + 'a {
    move |error| StorageError::Io { path: disk.path_of(name), error }
}

pub(crate) fn exists(disk: &dyn Disk, name: &str) -> io::Result<bool> {
    Ok(disk.list()?.iter().any(|listed| listed == name))
}

pub(crate) fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    fs::read_dir(folder)?
        .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
        .collect()
}

/// A real folder, locked against other nodes for as long as this lives.
#[derive(Debug)]
pub(crate) struct Folder {
    path: PathBuf,
    handle: File,
    /// Hands a job to a thread of its own, if that is idle. It wakes sooner than one of tokio's pool.
    standby: SyncSender<Box<dyn FnOnce() + Send>>,
}

impl Folder {
    pub(crate) fn lock(path: &Path) -> Result<Self, StorageError> {
        let failed = |error| StorageError::Io { path: path.to_owned(), error };
        if !path.is_dir() {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
            File::open(path.join("..")).and_then(|parent| parent.sync_all()).map_err(failed)?;
        }
        let handle = File::open(path).map_err(failed)?;
        let (standby, jobs) = mpsc::sync_channel::<Box<dyn FnOnce() + Send>>(0);
        let thread = std::thread::Builder::new().name("dsm-disk".into());
        thread.spawn(|| jobs.into_iter().for_each(|job| job())).map_err(failed)?;
        match handle.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), handle, standby }),
            Err(TryLockError::WouldBlock) => Err(StorageError::Locked { path: path.to_owned() }),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    fn open_with(&self, name: &str, fresh: bool) -> io::Result<Box<dyn DiskFile>> {
        let mut options = File::options();
        options.read(true).write(true).create(fresh).truncate(fresh).mode(0o600);
        Ok(Box::new(options.open(self.path.join(name))?))
    }
}

impl Disk for Folder {
    fn folder(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        names_in(&self.path)
    }

    fn size_of(&self, name: &str) -> io::Result<u64> {
        Ok(self.path.join(name).metadata()?.len())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.open_with(name, true)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.open_with(name, false)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.handle.sync_all()
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        if let Err(TrySendError::Full(job) | TrySendError::Disconnected(job)) =
            self.standby.try_send(job)
        {
            tokio::task::spawn_blocking(job);
        }
    }

    /// Files grow and go while they are counted. With the lesser of the free space before and after,
    /// the sum errs on the low side.
    fn capacity(&self) -> io::Result<u64> {
        /// The unit of a file's block count, on every file system.
        const BLOCK_BYTES: u64 = 512;
        let free = || {
            let volume = rustix::fs::fstatvfs(&self.handle)?;
            // A file system that does not know its size reports none.
            let is_sized = volume.f_blocks > 0;
            io::Result::Ok(if is_sized { volume.f_bavail * volume.f_frsize } else { u64::MAX })
        };
        let free_before = free()?;
        let files = fs::read_dir(&self.path)?.filter_map(|entry| entry.ok()?.metadata().ok());
        let used: u64 = files.map(|file| file.blocks() * BLOCK_BYTES).sum();
        Ok(used.saturating_add(free_before.min(free()?)))
    }
}

impl DiskFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }

    fn allocate(&mut self, size: u64) -> io::Result<()> {
        // File systems that cannot do this say so in many ways. If the cause is graver, writing fails too.
        dsm_platform::disk::allocate(self, size).or_else(|_| self.fill_to(size))
    }
}
