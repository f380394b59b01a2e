use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use dsm_consistency::{LogIndex, NodeId, RegionId};
use dsm_quorum::{CellId, Store, Tag, Tagged};
use dsm_wire::Host;
use futures::FutureExt;

use super::*;
use crate::disk::{Disk, DiskFile, Folder};
use crate::error::StorageError;
use crate::runs::Runs;

/// A real folder with small segments.
#[derive(Debug)]
struct Small {
    folder: Folder,
    fails_syncs: Arc<AtomicBool>,
    quota: Arc<Quota>,
}

/// How many bytes the files of a folder may take.
#[derive(Debug)]
struct Quota {
    folder: PathBuf,
    bytes: AtomicU64,
}

impl Quota {
    fn used(&self) -> u64 {
        let files = fs::read_dir(&self.folder).unwrap();
        files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
    }

    fn allows(&self, growth: u64) -> bool {
        let bytes = self.bytes.load(Ordering::Relaxed);
        bytes == u64::MAX || growth <= bytes.saturating_sub(self.used())
    }
}

/// A file whose syncs fail once the flag is set, and that grows only within the quota.
#[derive(Debug)]
struct Failing {
    file: Box<dyn DiskFile>,
    fails_syncs: Arc<AtomicBool>,
    quota: Arc<Quota>,
}

impl DiskFile for Failing {
    fn size(&self) -> std::io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> std::io::Result<()> {
        self.file.read_at(offset, buffer)
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> std::io::Result<()> {
        if !self.quota.allows((offset + bytes.len() as u64).saturating_sub(self.size()?)) {
            return Err(std::io::ErrorKind::StorageFull.into());
        }
        self.file.write_at(offset, bytes)
    }

    fn sync(&mut self) -> std::io::Result<()> {
        if self.fails_syncs.load(Ordering::Relaxed) {
            Err(std::io::Error::other("the sync failed"))
        } else {
            self.file.sync()
        }
    }
}

impl Disk for Small {
    fn folder(&self) -> &Path {
        self.folder.folder()
    }

    fn list(&self) -> std::io::Result<Vec<String>> {
        self.folder.list()
    }

    fn create(&self, name: &str) -> std::io::Result<Box<dyn DiskFile>> {
        // New files always sync, so the failure that a test sees is that of the open segment.
        let file = self.folder.create(name)?;
        Ok(Box::new(Failing { file, fails_syncs: Arc::default(), quota: self.quota.clone() }))
    }

    fn open(&self, name: &str) -> std::io::Result<Box<dyn DiskFile>> {
        let file = self.folder.open(name)?;
        Ok(Box::new(Failing {
            file,
            fails_syncs: self.fails_syncs.clone(),
            quota: self.quota.clone(),
        }))
    }

    fn rename(&self, from: &str, to: &str) -> std::io::Result<()> {
        self.folder.rename(from, to)
    }

    fn remove(&self, name: &str) -> std::io::Result<()> {
        self.folder.remove(name)
    }

    fn sync_folder(&self) -> std::io::Result<()> {
        self.folder.sync_folder()
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        job();
    }

    fn capacity(&self) -> std::io::Result<u64> {
        Ok(self.quota.bytes.load(Ordering::Relaxed))
    }

    fn segment_bytes(&self) -> u64 {
        256
    }
}

pub(crate) struct TestDisk {
    disk: Arc<Small>,
    _folder: tempfile::TempDir,
}

impl TestDisk {
    pub(crate) fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let quota = Quota { folder: folder.path().into(), bytes: u64::MAX.into() };
        let disk = Small {
            folder: Folder::lock(folder.path()).unwrap(),
            fails_syncs: Arc::default(),
            quota: quota.into(),
        };
        Self { disk: Arc::new(disk), _folder: folder }
    }

    /// Another program takes all the free space.
    pub(crate) fn fill(&self) {
        let quota = &self.disk.quota;
        quota.bytes.store(quota.used(), Ordering::Relaxed);
    }

    pub(crate) fn make_room(&self) {
        self.disk.quota.bytes.store(u64::MAX, Ordering::Relaxed);
    }

    pub(crate) fn start(&self, fresh: bool) -> Result<Arc<Storage>, StorageError> {
        self.start_after(fresh, async {})
    }

    /// The disk writes nothing until `stall` is over.
    pub(crate) fn start_after(
        &self,
        fresh: bool,
        stall: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Arc<Storage>, StorageError> {
        let (storage, writer) =
            Storage::open(self.disk.clone(), Host::real().entropy, NodeId(1), fresh, usize::MAX)?;
        tokio::spawn(async move {
            stall.await;
            writer.run(u64::MAX).await
        });
        Ok(storage)
    }

    pub(crate) fn runs(&self, storage: &Arc<Storage>) -> Arc<Runs> {
        let history = History::begin_run(&*self.disk, 1, storage.wal.position()).unwrap();
        Arc::new(Runs::new(history, storage.clone(), self.disk.clone()))
    }

    /// The cells that a restart would find.
    fn recover(&self) -> Result<Vec<u64>, StorageError> {
        let (storage, _) =
            Storage::open(self.disk.clone(), Host::real().entropy, NodeId(1), false, usize::MAX)?;
        let scan = |from| storage.registers.lock().replica(RegionId(1)).scan(from);
        let pages = std::iter::successors(Some(scan(CellId(0))), |page| page.next.map(scan));
        Ok(pages.flat_map(|page| page.cells).map(|(cell, _)| cell.0).collect())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.disk.path_of(name)
    }

    fn assert_refuses(&self, name: &str) {
        let message = self.recover().expect_err(name).to_string();
        assert!(
            message.contains(name)
                && message.contains("is damaged")
                && message.contains("replace the node"),
            "{message}"
        );
    }
}

async fn store(storage: &Arc<Storage>, cells: std::ops::Range<u64>) {
    for cell in cells {
        let tagged = Tagged { tag: Tag { counter: 1, ..Tag::default() }, value: "12345678".into() };
        let store = Store { cells: vec![(CellId(cell), tagged)] };
        storage.wal.append(&Record::Store(RegionId(1), store.clone()));
        storage.wal.sync().await.unwrap();
        storage.registers.lock().handle_durable(RegionId(1), store);
    }
}

fn used(bytes: &[u8]) -> usize {
    bytes.windows(4).rposition(|mark| mark == b"STOP" || mark == b"NEXT").unwrap()
        + blocks::BLOCK_HEADER
}

#[tokio::test(start_paused = true)]
async fn data_that_comes_and_goes_between_two_looks_at_the_disk_gives_its_space_back() {
    let disk = TestDisk::new();
    let storage = disk.start(true).unwrap();
    store(&storage, 0..200).await;
    let full = disk.disk.quota.used();
    *storage.registers.lock() = Default::default();
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    assert!(disk.disk.quota.used() < full && !disk.path("wal-000000000000").exists());
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_is_quicker_than_any_timer_does_not_fill_a_small_disk() {
    let disk = TestDisk::new();
    disk.disk.quota.bytes.store(64 << 10, Ordering::Relaxed);
    let storage = disk.start(true).unwrap();
    let overwrite = async {
        for _ in 0..2000 {
            storage.room().await;
            store(&storage, 0..1).await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(60), overwrite).await.unwrap();
    assert_eq!(disk.recover().unwrap(), [0]);
}

#[tokio::test]
async fn a_last_record_cut_at_any_byte_is_dropped_and_the_node_starts() {
    let disk = TestDisk::new();
    let (storage, path) = (disk.start(true).unwrap(), disk.path("wal-000000000000"));
    store(&storage, 0..2).await;
    let before = fs::read(&path).unwrap();
    store(&storage, 2..3).await;
    let after = fs::read(&path).unwrap();
    for cut in used(&before) - blocks::BLOCK_HEADER..used(&after) - blocks::BLOCK_HEADER {
        let overwritten_in_part = [&after[..cut], &before[cut..]].concat();
        for torn in [&overwritten_in_part[..], &after[..cut]] {
            fs::write(&path, torn).unwrap();
            assert_eq!(disk.recover().unwrap(), [0, 1], "cut at {cut}");
        }
    }
    store(&disk.start(false).unwrap(), 7..8).await;
    assert_eq!(disk.recover().unwrap(), [0, 1, 7]);
}

#[tokio::test]
async fn a_flipped_bit_in_any_acknowledged_record_length_or_checkpoint_is_refused() {
    let disk = TestDisk::new();
    let storage = disk.start(true).unwrap();
    store(&storage, 0..2).await;
    checkpoint::write(&storage, checkpoint::Target::New).await.unwrap();
    store(&storage, 2..12).await;
    for (name, is_last) in
        [("checkpoint", false), ("wal-000000000001", false), ("wal-000000000002", true)]
    {
        let good = fs::read(disk.path(name)).unwrap();
        for at in 0..used(&good) - if is_last { blocks::BLOCK_HEADER } else { 0 } {
            let mut bad = good.clone();
            bad[at] ^= 1 << (at % 8);
            fs::write(disk.path(name), bad).unwrap();
            disk.assert_refuses(name);
        }
        fs::write(disk.path(name), good).unwrap();
    }
    assert_eq!(disk.recover().unwrap(), Vec::from_iter(0..12));
}

#[tokio::test]
async fn a_missing_file_is_refused_even_if_it_is_the_last() {
    let disk = TestDisk::new();
    store(&disk.start(true).unwrap(), 0..10).await;
    for name in ["checkpoint", "wal-000000000000", "wal-000000000001"] {
        fs::rename(disk.path(name), disk.path("aside")).unwrap();
        disk.assert_refuses(name);
        fs::rename(disk.path("aside"), disk.path(name)).unwrap();
    }
}

#[tokio::test]
async fn a_checkpoint_replaces_the_segments_before_it() {
    let disk = TestDisk::new();
    let storage = disk.start(true).unwrap();
    store(&storage, 0..50).await;
    checkpoint::write(&storage, checkpoint::Target::New).await.unwrap();
    let files = disk.disk.list().unwrap();
    assert_eq!(files.len(), 4, "the checkpoint, one segment, a spare and the reserve");
    assert_eq!(disk.recover().unwrap(), Vec::from_iter(0..50));
}

#[test]
fn a_second_node_cannot_use_the_same_directory() {
    let disk = TestDisk::new();
    assert!(matches!(Folder::lock(disk.disk.folder()), Err(StorageError::Locked { .. })));
}

#[tokio::test]
async fn a_failed_sync_stops_the_writer_and_acknowledges_nothing() {
    let (disk, entropy) = (TestDisk::new(), Host::real().entropy);
    let (storage, writer) = Storage::open(disk.disk.clone(), entropy, NodeId(1), true, 0).unwrap();
    disk.disk.fails_syncs.store(true, Ordering::Relaxed);
    storage.wal.append(&Record::Truncate(LogIndex(1)));
    storage.wal.on_durable(|| panic!("acknowledged"));
    let Err(stopped) = writer.run(u64::MAX).await;
    let message = stopped.to_string();
    assert!(
        message.contains("wal-000000000000") && message.contains("the sync failed"),
        "{message}"
    );
}

#[tokio::test]
async fn a_failure_to_prepare_the_next_segment_stops_an_idle_node() {
    let (disk, entropy) = (TestDisk::new(), Host::real().entropy);
    let (_storage, writer) =
        Storage::open(disk.disk.clone(), entropy, NodeId(1), true, usize::MAX).unwrap();
    fs::create_dir(disk.path("wal-000000000001.tmp")).unwrap();
    let run = writer.run(u64::MAX);
    let stopped = tokio::time::timeout(std::time::Duration::from_secs(10), run).await;
    assert!(matches!(stopped, Ok(Err(StorageError::Io { .. }))), "{stopped:?}");
}

#[tokio::test(start_paused = true)]
async fn an_installation_that_is_dropped_midway_leaves_no_turn_to_write_a_checkpoint() {
    let disk = TestDisk::new();
    let storage = disk.start(true).unwrap();
    let donor = dsm_consistency::gossip::Replica::default();
    let mut incoming = IncomingReplica::start(&storage, RegionId(1), donor.clone());
    for piece in donor.into_pieces() {
        incoming.push(piece).await.unwrap();
    }
    incoming.add_own(&storage).await.unwrap();
    let turn = Turn::take(&storage).await;
    assert!(incoming.install(&turn, NodeId(1)).now_or_never().is_none());
    drop(turn);
    let next = tokio::time::timeout(std::time::Duration::from_secs(60), storage.take_turn());
    assert!(next.await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_node_starts_again_and_again_on_a_full_disk_with_no_spare_segment_to_remove() {
    let disk = TestDisk::new();
    let storage = disk.start(true).unwrap();
    disk.runs(&storage);
    store(&storage, 0..2).await;
    fs::remove_file(disk.path("wal-000000000001")).unwrap();
    for _ in 0..3 {
        disk.fill();
        let storage = disk.start(false).unwrap();
        disk.runs(&storage);
        storage.wal.sync().await.unwrap();
    }
    assert_eq!(disk.recover().unwrap(), [0, 1]);
}
