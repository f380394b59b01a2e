//! Watches of maps.
//!
//! A watcher pulls. Each request names the last version that it has seen, and waits here until the
//! [`History`] has something later for it. So a watcher that is slow, or gone, costs the node nothing, and
//! one that moves to another node goes on exactly where it was.
//!
//! Applying an entry only adds to the history. A task answers the watchers, in turns of bounded length.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::lease::HolderId;
use dsm_consistency::log::{Event, StateMachine};
use dsm_consistency::object::{History, Key, Revision};
use dsm_consistency::{Refusal, RegionId, Version};
use dsm_wire::{CallId, Failure, Reply, objects};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::objects::FULL_REPLY_BYTES;
use crate::storage::Storage;
use crate::streams::Responder;

/// The most watches that may wait on one node.
const MAX_WATCHES: usize = 1 << 16;
/// The steps of one turn. A step is a look at one watch or one change, or [`STEP_BYTES`] of an answer.
const TURN_STEPS: usize = 16 << 10;
const STEP_BYTES: usize = 128;
/// How soon a watcher is told that only other keys have changed. Otherwise its version would fall out of
/// the history, and it would have to start again after a failover although it had missed nothing.
const REPORT_DELAY: Duration = Duration::from_millis(100);
/// More forgotten changes than this are freed on another thread.
const MAX_FREED_IN_TURN: usize = 4096;

type WatchId = (HolderId, CallId);

const FIRST_WATCH: WatchId = (HolderId(0), CallId(0));
const LAST_WATCH: WatchId = (HolderId(u64::MAX), CallId(u64::MAX));

struct Watch {
    prefix: Key,
    /// The version that its client knows.
    after: Version,
    /// No change after `after` and up to this version has the prefix.
    through: Version,
    /// Whether its client waits to hear of changes to other keys too.
    is_urgent: bool,
    responder: Responder,
}

struct State {
    history: History,
    waiting: BTreeMap<(RegionId, WatchId), Watch>,
    /// Maps `id` to `region` exactly if `waiting` has the key `(region, id)`.
    regions: BTreeMap<WatchId, RegionId>,
    /// The maps whose watches may have something new.
    dirty: BTreeSet<RegionId>,
    /// The maps with a watch that is to be looked at again after [`REPORT_DELAY`].
    postponed: BTreeSet<RegionId>,
}

pub(crate) struct Watches {
    state: Mutex<State>,
    is_dirty: Notify,
    storage: Arc<Storage>,
}

impl Watches {
    pub(super) fn new(history_bytes: usize, storage: Arc<Storage>) -> Self {
        let state = State {
            history: History::new(history_bytes),
            waiting: BTreeMap::new(),
            regions: BTreeMap::new(),
            dirty: BTreeSet::new(),
            postponed: BTreeSet::new(),
        };
        Self { state: state.into(), is_dirty: Notify::new(), storage }
    }

    /// How many watches are waiting.
    pub(crate) fn count(&self) -> usize {
        self.state.lock().waiting.len()
    }

    /// The memory that the history takes.
    pub(crate) fn history_bytes(&self) -> usize {
        self.state.lock().history.bytes()
    }

    /// Takes a `Request::Watch`.
    pub(crate) fn add(
        &self,
        region: RegionId,
        prefix: Key,
        after: Version,
        is_urgent: bool,
        mut responder: Responder,
    ) {
        let mut state = self.state.lock();
        let id = (responder.stream().id(), responder.call());
        if state.regions.len() >= MAX_WATCHES || state.regions.contains_key(&id) {
            return responder.send(Err(Failure::Overloaded));
        }
        responder.release_permits();
        state.regions.insert(id, region);
        state
            .waiting
            .insert((region, id), Watch { prefix, after, through: after, is_urgent, responder });
        state.dirty.insert(region);
        self.is_dirty.notify_one();
    }

    /// Withdraws one request of a stream, or all of them, without an answer.
    pub(super) fn forget(&self, stream: HolderId, call: Option<CallId>) {
        let State { waiting, regions, .. } = &mut *self.state.lock();
        let ids = (stream, call.unwrap_or(FIRST_WATCH.1))..=(stream, call.unwrap_or(LAST_WATCH.1));
        for (id, region) in regions.extract_if(ids, |_, _| true) {
            waiting.remove(&(region, id));
        }
    }

    /// An entry has been applied.
    pub(super) fn handle_events(&self, events: &[Event]) {
        let mut state = self.state.lock();
        let mut forgotten = Vec::new();
        for event in events {
            let region = match *event {
                Event::Revised { region, previous, ref revision } => {
                    state.history.record(region, previous, revision.clone(), &mut forgotten);
                    region
                }
                Event::Deleted(region, _) => region,
                _ => continue,
            };
            if !state.waiting.is_empty() && state.dirty.insert(region) {
                self.is_dirty.notify_one();
            }
        }
        if forgotten.iter().map(|it| it.changes.len()).sum::<usize>() > MAX_FREED_IN_TURN {
            drop(self.storage.bulky(forgotten));
        }
    }

    /// The state has been replaced by a snapshot, which has skipped revisions.
    pub(super) fn handle_snapshot(&self) {
        let State { history, regions, dirty, .. } = &mut *self.state.lock();
        drop(self.storage.bulky(history.take()));
        dirty.extend(regions.values());
        self.is_dirty.notify_one();
    }

    /// Answers the watches, for as long as the node runs.
    pub(super) async fn run(self: Arc<Self>) {
        let mut report_at = None;
        let mut steps = 0;
        loop {
            let is_report_due = tokio::select! {
                biased;
                () = async { sleep_until(report_at.unwrap_or_else(Instant::now)).await }, if report_at.is_some() => true,
                () = self.is_dirty.notified() => false,
            };
            let mut regions = std::mem::take(&mut self.state.lock().dirty);
            if is_report_due {
                report_at = None;
                regions.append(&mut self.state.lock().postponed);
            }
            for region in regions {
                let mut next = Some(FIRST_WATCH);
                while let Some(from) = next {
                    if steps >= TURN_STEPS {
                        steps = 0;
                        tokio::task::yield_now().await;
                    }
                    next = self.take_turn(region, from, is_report_due, &mut steps);
                }
            }
            if !self.state.lock().postponed.is_empty() {
                report_at.get_or_insert(Instant::now() + REPORT_DELAY);
            }
        }
    }

    /// Looks at the watches of a map until the turn's steps are used up. Returns where to go on.
    fn take_turn(
        &self,
        region: RegionId,
        from: WatchId,
        is_report_due: bool,
        steps: &mut usize,
    ) -> Option<WatchId> {
        let machine = self.storage.machine.lock();
        let State { history, waiting, regions, dirty, postponed } = &mut *self.state.lock();
        let mut answers = Vec::new();
        let mut next = None;
        for (&(_, id), watch) in waiting.range_mut((region, from)..=(region, LAST_WATCH)) {
            if *steps >= TURN_STEPS {
                next = Some(id);
                break;
            }
            match watch.look(region, &machine.state, history, is_report_due, steps) {
                Look::Answer(answer) => answers.push((id, answer)),
                Look::Unchanged => {}
                Look::Postponed => drop(postponed.insert(region)),
                Look::Unfinished => {
                    dirty.insert(region);
                    self.is_dirty.notify_one();
                }
            }
        }
        for (id, answer) in answers {
            regions.remove(&id);
            if let Some(watch) = waiting.remove(&(region, id)) {
                watch.responder.send(answer.map(Reply::Items).map_err(Failure::from));
            }
        }
        debug_assert_eq!(waiting.len(), regions.len());
        next
    }
}

/// What a look at one watch has found.
enum Look {
    Answer(Result<objects::Reply, Refusal>),
    /// It waits for the map's next change.
    Unchanged,
    /// It has only a later version to report, or its client is not reading just now.
    Postponed,
    /// The turn ended among changes to other keys.
    Unfinished,
}

impl Watch {
    fn look(
        &mut self,
        region: RegionId,
        machine: &StateMachine,
        history: &History,
        is_report_due: bool,
        steps: &mut usize,
    ) -> Look {
        *steps += 1;
        let version = match machine.region(region).and_then(|region| region.map()) {
            Ok(map) => map.version(),
            // This node is behind the map's creation.
            Err(Refusal::RegionDeleted) if !machine.was_deleted(region) => return Look::Unchanged,
            Err(refusal) => return Look::Answer(Err(refusal)),
        };
        if version <= self.after {
            return Look::Unchanged;
        }
        if self.responder.stream().is_congested() {
            return Look::Postponed;
        }
        let mut revisions = Vec::new();
        if self.through < version {
            let Some(later) = history.since(region, self.through) else {
                return Look::Answer(Ok(objects::Reply::Overrun));
            };
            revisions = self.select(later, steps);
        }
        if !revisions.is_empty() || is_report_due || self.is_urgent {
            Look::Answer(Ok(objects::Reply::Revisions { revisions, through: self.through }))
        } else if self.through < version {
            Look::Unfinished
        } else {
            Look::Postponed
        }
    }

    /// Goes through at least one of the revisions, and returns the parts that have the prefix.
    fn select<'a>(
        &mut self,
        later: impl Iterator<Item = &'a Revision>,
        steps: &mut usize,
    ) -> Vec<Revision> {
        let mut selected = Vec::new();
        let mut bytes = 0;
        for &Revision { version, ref changes } in later {
            let watched = changes.iter().filter(|(key, _)| key.starts_with(&self.prefix));
            let part = Revision { version, changes: watched.cloned().collect() };
            self.through = version;
            *steps += changes.len();
            if !part.changes.is_empty() {
                bytes += part.approx_bytes();
                selected.push(part);
            }
            if bytes >= FULL_REPLY_BYTES || *steps >= TURN_STEPS {
                break;
            }
        }
        *steps += bytes / STEP_BYTES;
        selected
    }
}
