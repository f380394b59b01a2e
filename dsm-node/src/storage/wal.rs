//! The write-ahead log's queue, and group commit.
//!
//! Records that arrive during one sync share the next. There is no timer: a lone record is synced
//! at once, and groups grow just as far as the load makes them.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{Format, Versioned};
use dsm_wire::runs::WalPosition;
use dsm_wire::{Entropy, codec, watch};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::blocks::{BLOCK_HEADER, Fill};
use super::identity::Identity;
use super::record::Record;
use super::segment::{Segment, SegmentId};
use super::stall::StallDetector;
use crate::disk::{Disk, offload};
use crate::error::StorageError;
use crate::metrics::Durations;

/// A group that has reached this size takes no more records.
const FULL: usize = 4 << 20;
/// The pause before another attempt to make a segment on a disk that was full.
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// Other tasks get a turn before the callbacks of a group write to more pages than this.
const PAGES_IN_TURN: usize = 1024;

struct Callback {
    /// About how many pages it writes to.
    pages: usize,
    run: Box<dyn FnOnce() + Send>,
}

#[derive(Default)]
struct Group {
    /// Empty, or room for a block header and then records.
    block: Vec<u8>,
    /// The directory is marked with this format before the group is written.
    format: Format,
    on_durable: Vec<Callback>,
    /// If present, this group is the last of its segment, and this is told of the next.
    on_cut: Option<Box<dyn FnOnce(SegmentId) + Send>>,
}

impl Group {
    fn is_awaited(&self) -> bool {
        !self.on_durable.is_empty() || self.on_cut.is_some()
    }
}

#[derive(Default)]
struct Queue {
    groups: VecDeque<Group>,
    /// The bytes appended since the last cut.
    bytes: u64,
    /// How many segments large blocks have filled since then.
    bulk_segments: u64,
    /// The size of the group that is being written.
    writing: usize,
    /// Everything before this is durable.
    position: WalPosition,
    stall: StallDetector,
}

impl Queue {
    /// The group that takes the next record or callback.
    fn open_group(&mut self) -> &mut Group {
        let is_open = |group: &Group| group.block.len() < FULL && group.on_cut.is_none();
        if !self.groups.back().is_some_and(is_open) {
            self.groups.push_back(Group::default());
        }
        let last = self.groups.len() - 1;
        &mut self.groups[last]
    }
}

/// Records reach the disk in the order in which they are appended, and callbacks run in that order
/// too. If the disk fails, no callback runs again.
#[derive(Default)]
pub(crate) struct Wal {
    queue: Mutex<Queue>,
    wanted: Notify,
    directory_format: Mutex<Format>,
    /// Signals that a group is durable.
    pub(crate) advanced: Notify,
    /// Signals that the log has gone on to another segment.
    pub(super) rolled: watch::Sender<()>,
    pub(crate) syncs: Durations,
}

impl Wal {
    pub(super) fn resume(replayed: u64, position: WalPosition) -> Self {
        let queue = Queue { bytes: replayed, position, ..Queue::default() };
        Self { queue: queue.into(), ..Self::default() }
    }

    /// How much of the log is durable.
    pub(crate) fn position(&self) -> WalPosition {
        self.queue.lock().position
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.queue.lock().stall.is_stalled(Instant::now())
    }

    /// The bytes that somebody waits for and that are not durable yet.
    pub(crate) fn queued_bytes(&self) -> usize {
        let queue = self.queue.lock();
        let awaited = queue.groups.iter().filter(|group| group.is_awaited());
        queue.writing + awaited.map(|group| group.block.len()).sum::<usize>()
    }

    /// The format that the directory is durably marked with.
    pub(crate) fn directory_format(&self) -> Format {
        *self.directory_format.lock()
    }

    /// The directory has been durably marked with this format.
    pub(crate) fn handle_marked(&self, format: Format) {
        let mut marked = self.directory_format.lock();
        *marked = format.max(*marked);
    }

    /// Queues a record. It is written when something is next waited for.
    pub(crate) fn append(&self, record: &Record) {
        let mut queue = self.queue.lock();
        let Group { block, format, .. } = queue.open_group();
        *format = record.format().max(*format);
        let before = block.len();
        block.resize(before.max(BLOCK_HEADER), 0);
        codec::encode_into(record, block);
        let added = block.len() - before;
        queue.bytes += added as u64;
    }

    /// Runs `callback` once everything appended so far is durable.
    pub(crate) fn on_durable(&self, callback: impl FnOnce() + Send + 'static) {
        self.write_pages_on_durable(0, callback);
    }

    /// The same, for a callback that writes to about this many pages. Other tasks may run before it.
    pub(crate) fn write_pages_on_durable(
        &self,
        pages: usize,
        callback: impl FnOnce() + Send + 'static,
    ) {
        self.queue.lock().open_group().on_durable.push(Callback { pages, run: Box::new(callback) });
        self.wanted.notify_one();
    }

    /// Waits until everything appended so far is durable.
    pub(crate) async fn sync(&self) -> std::io::Result<()> {
        let (sender, synced) = oneshot::channel();
        self.on_durable(move || sender.send(()).unwrap_or_default());
        synced.await.map_err(|_| std::io::Error::other("the write-ahead log has stopped"))
    }

    /// The same, for a task that has nothing to do if the disk fails but to end with the node.
    pub(crate) async fn durable(&self) {
        if self.sync().await.is_err() {
            std::future::pending().await
        }
    }

    /// Ends the segment after everything appended so far. `callback` runs after the callbacks of
    /// those records and before any other, and is given the segment in which the log goes on. By then
    /// the directory is marked with `format`. Returns the bytes appended since the cut before.
    pub(super) fn cut(
        &self,
        format: Format,
        callback: impl FnOnce(SegmentId) + Send + 'static,
    ) -> u64 {
        let mut queue = self.queue.lock();
        let group = queue.open_group();
        group.format = format.max(group.format);
        group.on_cut = Some(Box::new(callback));
        self.wanted.notify_one();
        queue.bulk_segments = 0;
        std::mem::take(&mut queue.bytes)
    }

    pub(super) fn bytes_since_cut(&self) -> u64 {
        self.queue.lock().bytes
    }

    pub(super) fn bulk_segments_since_cut(&self) -> u64 {
        self.queue.lock().bulk_segments
    }

    /// Writes groups out until the disk fails.
    pub(super) async fn write_out(
        &self,
        disk: &Arc<dyn Disk>,
        entropy: &dyn Entropy,
        mut segment: Segment,
    ) -> Result<Infallible, StorageError> {
        // The next segment is zeroed in the background while this one fills.
        let prepare = |id, fill| prepare_segment(disk, entropy.draw(), id, fill);
        let mut preparing = Box::pin(prepare(segment.id.next(), Fill::Written));
        let mut spare = None;
        loop {
            tokio::select! {
                biased;
                // A disk that fails at this must stop the node now, not when the spare is needed.
                prepared = &mut preparing, if spare.is_none() => spare = Some(prepared?),
                () = self.wanted.notified() => {}
            }
            while let Some(Group { mut block, format, on_durable, on_cut }) = self.next_group() {
                if format > self.directory_format() {
                    offload(disk, move |disk| Identity::mark(disk, format)).await?;
                    self.handle_marked(format);
                    tracing::info!(%format, "marked the data directory with a new format");
                }
                if !block.is_empty() {
                    let _timer = self.syncs.start();
                    segment = offload(disk, move |_| segment.commit(&mut block).map(|()| segment))
                        .await?;
                } else if self.is_stalled() {
                    segment = offload(disk, move |_| segment.probe().map(|()| segment)).await?;
                }
                self.handle_written(segment.position());
                run_in_turns(on_durable).await;
                if on_cut.is_some() || segment.is_full(&**disk) {
                    let next = match spare.take() {
                        Some(spare) => spare,
                        None => preparing.await?,
                    };
                    let full = std::mem::replace(&mut segment, next);
                    self.rolled.send_replace(());
                    let is_bulk = full.is_bulk(&**disk);
                    self.queue.lock().bulk_segments += u64::from(is_bulk);
                    let fill = if is_bulk { Fill::Allocated } else { Fill::Written };
                    offload(disk, |_| full.finish()).await?;
                    preparing = Box::pin(prepare(segment.id.next(), fill));
                    if let Some(callback) = on_cut {
                        callback(segment.id);
                    }
                }
                self.queue.lock().stall.end(Instant::now());
                // A node that has stalled is sent no work, so it must find out for itself that its
                // disk is back.
                if self.is_stalled() {
                    self.on_durable(|| {});
                }
            }
        }
    }

    /// A last group that nobody waits for stays open. Its sync would hold up the next that matters.
    fn next_group(&self) -> Option<Group> {
        let mut queue = self.queue.lock();
        let has_successor = queue.groups.len() > 1;
        let group = queue.groups.pop_front_if(|group| has_successor || group.is_awaited())?;
        queue.writing = group.block.len();
        queue.stall.begin(Instant::now());
        Some(group)
    }

    fn handle_written(&self, position: WalPosition) {
        let mut queue = self.queue.lock();
        debug_assert!(position >= queue.position, "the durable end never falls");
        queue.position = position;
        queue.writing = 0;
        self.advanced.notify_waiters();
    }
}

/// A callback that writes no page runs in the same turn as the one before it.
async fn run_in_turns(callbacks: Vec<Callback>) {
    let mut pages_in_turn = 0;
    for Callback { pages, run } in callbacks {
        if pages > 0 && pages_in_turn > 0 && pages_in_turn + pages > PAGES_IN_TURN {
            pages_in_turn = 0;
            tokio::task::yield_now().await;
        }
        pages_in_turn += pages;
        run();
    }
}

/// Starts on a segment now. On a full disk it tries until there is room, and the log waits for it.
fn prepare_segment(
    disk: &Arc<dyn Disk>,
    salt: u64,
    id: SegmentId,
    fill: Fill,
) -> impl Future<Output = Result<Segment, StorageError>> {
    let attempt = move || offload(disk, move |disk| Segment::prepare(disk, id, salt, fill));
    let first = attempt();
    async move {
        let mut prepared = first.await;
        while prepared.as_ref().is_err_and(StorageError::is_disk_full) {
            tokio::time::sleep(RETRY_DELAY).await;
            prepared = attempt().await;
        }
        prepared
    }
}
