//! A disk that keeps only what it has promised.
//!
//! It holds two states: what a program reads, and what has been synced. When the power fails, each
//! change between the two is kept, lost or torn, whatever became of the others. When only the
//! program dies, nothing is lost yet, and nothing is synced either. A sync that fails drops its changes,
//! as Linux does: programs still read them, and no later sync takes them to the disk.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use dsm_node::{Disk, DiskFile};
use parking_lot::{Mutex, MutexGuard};

use crate::chance::Chance;
use crate::coverage::Seen;
use crate::trace::Trace;

pub(super) type Job = Box<dyn FnOnce() + Send>;

/// Something that strikes in the middle of a program's work on its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mishap {
    /// The machine crashes. No later operation happens.
    Crash,
    /// One operation fails, and the later ones work again.
    Error,
    /// The same, but only syncs of files are counted, and one of them fails.
    FailedSync,
}

#[derive(Default)]
struct Content {
    current: Vec<u8>,
    synced: Vec<u8>,
    /// The writes that lead from `synced` to `current`, with their offsets.
    unsynced: Vec<(usize, Vec<u8>)>,
}

type Names = BTreeMap<String, Arc<Mutex<Content>>>;

/// One atomic change to the folder. A rename has both parts.
struct NameChange {
    remove: Option<String>,
    insert: Option<(String, Arc<Mutex<Content>>)>,
}

impl NameChange {
    fn apply(&self, names: &mut Names) {
        if let Some(name) = &self.remove {
            names.remove(name);
        }
        names.extend(self.insert.clone());
    }
}

#[derive(Default)]
struct State {
    names: Names,
    synced_names: Names,
    /// The changes that lead from `synced_names` to `names`.
    unsynced: Vec<NameChange>,
    /// How many more operations succeed, and what strikes then.
    fuse: Option<(u32, Mishap)>,
    struck: Option<Mishap>,
    /// How many bytes the files may take, while another program has taken the rest.
    capacity: Option<u64>,
    jobs: Vec<Job>,
}

/// Clones are the same disk.
#[derive(Clone)]
pub(crate) struct Drive {
    state: Arc<Mutex<State>>,
    segment_bytes: u64,
    trace: Trace,
}

fn overwrite(content: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    if content.len() < end {
        content.extend_from_slice(&vec![0; end - content.len()]);
    }
    content[offset..end].copy_from_slice(bytes);
}

impl Drive {
    pub(crate) fn new(segment_bytes: u64, trace: Trace) -> Self {
        Self { state: Arc::default(), segment_bytes, trace }
    }

    /// Has a mishap strike after this many more operations.
    pub(crate) fn arm(&self, operations: u32, mishap: Mishap) {
        self.state.lock().fuse = Some((operations, mishap));
    }

    pub(super) fn disarm(&self) {
        self.state.lock().fuse = None;
    }

    /// Leaves only this many bytes free.
    pub(super) fn fill(&self, free: u64) {
        let mut state = self.state.lock();
        state.capacity = Some(state.used() + free);
    }

    pub(super) fn make_room(&self) {
        self.state.lock().capacity = None;
    }

    /// Another disk, with what this one has synced.
    pub(crate) fn image(&self) -> Self {
        let copy = |(name, content): (&String, &Arc<Mutex<Content>>)| {
            let synced = content.lock().synced.clone();
            let content = Content { current: synced.clone(), synced, unsynced: Vec::new() };
            (name.clone(), Arc::new(Mutex::new(content)))
        };
        let names: Names = self.state.lock().synced_names.iter().map(copy).collect();
        let state = State { synced_names: names.clone(), names, ..State::default() };
        Self { state: Arc::new(state.into()), ..self.clone() }
    }

    /// What has struck since the program started.
    pub(crate) fn struck(&self) -> Option<Mishap> {
        self.state.lock().struck
    }

    pub(super) fn take_jobs(&self) -> Vec<Job> {
        std::mem::take(&mut self.state.lock().jobs)
    }

    /// Makes the disk ready for the next program, and says what struck the last.
    pub(super) fn release(&self) -> Option<Mishap> {
        drop(self.take_jobs());
        self.disarm();
        self.state.lock().struck.take()
    }

    pub(super) fn lose_power(&self, chance: &Chance) {
        let state = &mut *self.state.lock();
        for change in state.unsynced.drain(..) {
            match chance.percent(50) {
                true => change.apply(&mut state.synced_names),
                false => self.trace.count(Seen::LostRename),
            }
        }
        state.names = state.synced_names.clone();
        for content in state.names.values() {
            let content = &mut *content.lock();
            for (offset, bytes) in content.unsynced.drain(..) {
                let (sector, survival) = (chance.pick(&[8, 512]), chance.pick(&[0, 50, 90, 100]));
                let sectors = (offset..).step_by(sector).zip(bytes.chunks(sector));
                let kept: Vec<_> = sectors.filter(|_| chance.percent(survival)).collect();
                if kept.len() < bytes.len().div_ceil(sector) {
                    self.trace.count(if kept.is_empty() {
                        Seen::LostWrite
                    } else {
                        Seen::TornWrite
                    });
                }
                kept.into_iter().for_each(|(at, part)| overwrite(&mut content.synced, at, part));
            }
            content.current = content.synced.clone();
        }
    }

    /// Begins an operation, unless a mishap prevents it.
    fn operate(&self) -> io::Result<MutexGuard<'_, State>> {
        self.operate_or_sync(false)
    }

    fn operate_or_sync(&self, is_sync: bool) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        match state.fuse.take() {
            _ if state.struck == Some(Mishap::Crash) => {}
            fuse @ Some((_, Mishap::FailedSync)) if !is_sync => {
                state.fuse = fuse;
                return Ok(state);
            }
            Some((0, mishap)) => state.struck = Some(mishap),
            fuse => {
                state.fuse = fuse.map(|(left, mishap)| (left - 1, mishap));
                return Ok(state);
            }
        }
        Err(io::Error::other("the simulated disk failed"))
    }
}

impl State {
    fn used(&self) -> u64 {
        self.names.values().map(|content| content.lock().current.len() as u64).sum()
    }

    fn content(&self, name: &str) -> io::Result<Arc<Mutex<Content>>> {
        Ok(self.names.get(name).ok_or(io::ErrorKind::NotFound)?.clone())
    }

    fn change(&mut self, remove: Option<&str>, insert: Option<(&str, Arc<Mutex<Content>>)>) {
        let insert = insert.map(|(name, content)| (name.to_owned(), content));
        let change = NameChange { remove: remove.map(str::to_owned), insert };
        change.apply(&mut self.names);
        self.unsynced.push(change);
    }
}

impl Disk for Drive {
    fn folder(&self) -> &Path {
        Path::new("data")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.operate()?.names.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let content = Arc::<Mutex<Content>>::default();
        self.operate()?.change(None, Some((name, content.clone())));
        Ok(Box::new(File { drive: self.clone(), content }))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File { drive: self.clone(), content: self.operate()?.content(name)? }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.operate()?;
        state.content(from).map(|content| state.change(Some(from), Some((to, content))))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.operate()?;
        state.content(name).map(|_| state.change(Some(name), None))
    }

    fn sync_folder(&self) -> io::Result<()> {
        let state = &mut *self.operate()?;
        state.unsynced.drain(..).for_each(|change| change.apply(&mut state.synced_names));
        Ok(())
    }

    fn offload(&self, job: Job) {
        self.state.lock().jobs.push(job);
    }

    fn capacity(&self) -> io::Result<u64> {
        Ok(self.state.lock().capacity.unwrap_or(u64::MAX))
    }

    fn segment_bytes(&self) -> u64 {
        self.segment_bytes
    }
}

struct File {
    drive: Drive,
    content: Arc<Mutex<Content>>,
}

impl DiskFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.content.lock().current.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (_turn, content) = (self.drive.operate()?, self.content.lock());
        let bytes = content.current.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let state = self.drive.operate()?;
        let growth = (offset + bytes.len() as u64).saturating_sub(self.size()?);
        if growth > 0 && state.capacity.is_some_and(|capacity| state.used() + growth > capacity) {
            self.drive.trace.count(Seen::NoSpace);
            return Err(io::ErrorKind::StorageFull.into());
        }
        let mut content = self.content.lock();
        self.drive.trace.absorb((offset, crc32fast::hash(bytes)));
        overwrite(&mut content.current, offset as usize, bytes);
        content.unsynced.push((offset as usize, bytes.to_vec()));
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let began = self.drive.operate_or_sync(true).map(drop);
        let has_failed = began.is_err() && self.drive.struck() != Some(Mishap::Crash);
        let content = &mut *self.content.lock();
        if has_failed && !content.unsynced.is_empty() {
            self.drive.trace.count(Seen::DroppedPages);
            content.unsynced.clear();
        }
        began?;
        for (offset, bytes) in content.unsynced.drain(..) {
            overwrite(&mut content.synced, offset, &bytes);
        }
        Ok(())
    }
}

impl fmt::Debug for Drive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Drive").finish_non_exhaustive()
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::Detail;

    /// Every content that the file `a` can have after some work and a loss of power.
    fn survivors(work: impl Fn(&Drive) -> io::Result<()>) -> BTreeSet<Option<Vec<u8>>> {
        let survivor = |seed| {
            let drive = Drive::new(0, Trace::new(Detail::Quiet));
            let mut file = drive.create("a").unwrap();
            file.write_at(0, &[1; 16]).and(file.sync()).and(drive.sync_folder()).unwrap();
            work(&drive).unwrap();
            drive.lose_power(&Chance::new(seed));
            drive.state.lock().content("a").ok().map(|content| content.lock().current.clone())
        };
        (0..200).map(survivor).collect()
    }

    #[test]
    fn an_unsynced_write_is_kept_lost_or_torn_and_a_synced_one_is_kept() {
        let halves = |first, second| Some([[first; 8], [second; 8]].concat());
        let unsynced = survivors(|drive| drive.open("a")?.write_at(0, &[2; 16]));
        assert_eq!(unsynced, [halves(1, 1), halves(1, 2), halves(2, 1), halves(2, 2)].into());
        let synced = survivors(|drive| {
            drive.open("a")?.write_at(0, &[2; 16]).and_then(|()| drive.open("a")?.sync())
        });
        assert_eq!(synced, [halves(2, 2)].into());
    }

    #[test]
    fn a_sync_that_follows_a_failed_one_does_not_save_its_writes() {
        let after_failure = survivors(|drive| {
            let mut file = drive.open("a")?;
            drive.arm(0, Mishap::FailedSync);
            file.write_at(0, &[2; 16])?;
            file.sync().unwrap_err();
            file.sync()
        });
        assert_eq!(after_failure, [Some(vec![1; 16])].into());
    }

    #[test]
    fn a_rename_may_be_undone_until_the_folder_is_synced() {
        assert_eq!(survivors(|drive| drive.rename("a", "b")), [None, Some(vec![1; 16])].into());
        let synced = survivors(|drive| drive.rename("a", "b").and_then(|()| drive.sync_folder()));
        assert_eq!(synced, [None].into());
    }
}
