//! A node's data directory, in memory. It outlives its node, as a disk does, and a sync costs nothing.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use dsm_node::{Disk, DiskFile};
use parking_lot::Mutex;

#[derive(Debug, Default)]
pub(crate) struct MemoryDisk(Mutex<BTreeMap<String, MemoryFile>>);

#[derive(Clone, Debug, Default)]
struct MemoryFile(Arc<Mutex<Vec<u8>>>);

impl Disk for MemoryDisk {
    fn folder(&self) -> &Path {
        Path::new("memory")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let file = MemoryFile::default();
        self.0.lock().insert(name.to_owned(), file.clone());
        Ok(Box::new(file))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(self.0.lock().get(name).ok_or(ErrorKind::NotFound)?.clone()))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.0.lock();
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(self.0.lock().remove(name).map(drop).ok_or(ErrorKind::NotFound)?)
    }

    fn sync_folder(&self) -> io::Result<()> {
        Ok(())
    }

    /// A runtime that is dropped waits for these jobs, so none of a dead node's meets its successor.
    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(job);
    }
}

impl DiskFile for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let content = self.0.lock();
        let part = content.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(part.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut content = self.0.lock();
        let place = offset as usize..offset as usize + bytes.len();
        if let Some(missing) = place.end.checked_sub(content.len()) {
            // In a build with no optimization, `resize` would write the zeros one at a time.
            content.append(&mut vec![0; missing]);
        }
        content[place].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}
