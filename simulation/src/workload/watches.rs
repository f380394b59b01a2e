//! What the watches of a map give, judged against every revision that any process has learned of.
//!
//! Versions put the revisions in one order. From its entries until it lags or ends, a watch must give a
//! stretch of that order with no gap. An entry that a watch sees removed must have had its time to live.

use std::collections::BTreeMap;
use std::time::Duration;

use dsm_client::{Map, Watch, WatchEvent};
use parking_lot::Mutex;

use super::Process;
use super::process::classify;
use crate::coverage::Seen;

/// Each key's new value, or `None` for its removal.
type Changes = BTreeMap<String, Option<u64>>;

/// What a watch has given since its last entries.
struct Stretch {
    /// The version of each of those entries.
    entries: BTreeMap<String, u64>,
    versions: Vec<u64>,
}

#[derive(Default)]
struct State {
    known: BTreeMap<u64, Changes>,
    stretches: Vec<Stretch>,
    /// For each value with a time to live, the earliest true time at which it may end.
    earliest_ends: BTreeMap<u64, Duration>,
}

#[derive(Default)]
pub(super) struct Revisions(Mutex<State>);

impl Revisions {
    /// A value is about to be inserted with a time to live, which a clock that is 3% fast may measure.
    pub(super) fn forbid_end(&self, value: u64, now: Duration, ttl: Duration) {
        self.0.lock().earliest_ends.insert(value, now + ttl * 97 / 100);
    }

    /// A call or a watch has said that this version made these changes.
    pub(super) fn add<'a>(
        &self,
        process: &Process,
        version: u64,
        changes: impl IntoIterator<Item = (&'a str, Option<u64>)>,
    ) {
        let changes: Changes = changes.into_iter().map(|(key, new)| (key.into(), new)).collect();
        let other = self.0.lock().known.insert(version, changes.clone());
        if let Some(other) = other.filter(|other| *other != changes) {
            process.accuse(format!("version {version} is both {changes:?} and {other:?}"));
        }
    }

    /// The version of the last change to a key that anyone has learned of, or 0.
    pub(super) fn latest(&self, key: &str) -> u64 {
        let known = &self.0.lock().known;
        known.iter().rfind(|(_, changes)| changes.contains_key(key)).map_or(0, |(&it, _)| it)
    }

    pub(super) fn watch(&self, map: &Map<u64>) -> Watcher<'_> {
        Watcher { revisions: self, watch: map.watch(""), stretch: None, values: BTreeMap::new() }
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let State { known, stretches, .. } = &*self.0.lock();
        for Stretch { entries, versions } in stretches {
            let Some(&first) = versions.first() else { continue };
            let due: Vec<u64> =
                known.range(first..).map(|(&it, _)| it).take(versions.len()).collect();
            if *versions != due {
                return Err(format!("a watch gave the versions {versions:?}, and not {due:?}"));
            }
            for (key, &version) in entries {
                let mut missed = known.range(version + 1..first.max(version + 1));
                if version >= first || missed.any(|(_, changes)| changes.contains_key(key)) {
                    return Err(format!("a watch went from {key} at {version} to version {first}"));
                }
            }
        }
        Ok(())
    }
}

/// One process's watch.
pub(super) struct Watcher<'a> {
    revisions: &'a Revisions,
    watch: Watch<u64>,
    /// Its place among the stretches, unless it awaits entries.
    stretch: Option<usize>,
    values: BTreeMap<String, u64>,
}

impl Watcher<'_> {
    /// Takes the events that come at once. Giving up on the next must lose none.
    pub(super) async fn drain(&mut self, process: &Process) {
        let patience = process.chance.millis(0..10);
        while let Ok(Some(_)) = tokio::time::timeout(patience, self.next(process)).await {}
    }

    /// Waits until the watch has come to a version, or has started again.
    pub(super) async fn reach(&mut self, process: &Process, version: u64) -> Option<()> {
        while self.next(process).await? < version {}
        Some(())
    }

    /// Returns the version that the event may have led to.
    async fn next(&mut self, process: &Process) -> Option<u64> {
        let trace = &process.stage.trace;
        let event = match self.watch.next().await? {
            Ok(event) => event,
            Err(error) => return classify(trace, "watch", &error).done(),
        };
        trace.note(format_args!("watch: {event:?}"));
        match (event, self.stretch) {
            (WatchEvent::Entries(entries), None) => {
                self.values = entries.iter().map(|it| (it.key.clone(), *it.value)).collect();
                let entries = entries.into_iter().map(|it| (it.key, it.version)).collect();
                let stretches = &mut self.revisions.0.lock().stretches;
                self.stretch = Some(stretches.len());
                stretches.push(Stretch { entries, versions: Vec::new() });
                Some(u64::MAX)
            }
            (WatchEvent::Changes(changes), Some(stretch)) => {
                let version = changes[0].version;
                let changes = changes.iter().map(|it| (&*it.key, it.value.as_deref().copied()));
                changes.clone().for_each(|(key, value)| self.apply(process, key, value));
                self.revisions.add(process, version, changes);
                self.revisions.0.lock().stretches[stretch].versions.push(version);
                Some(version)
            }
            (WatchEvent::Lagged, Some(_)) => {
                self.stretch = None;
                Some(0)
            }
            (event, _) => {
                process.accuse(format!("a watch gave {event:?} out of turn"));
                None
            }
        }
    }

    fn apply(&mut self, process: &Process, key: &str, value: Option<u64>) {
        let trace = &process.stage.trace;
        trace.count(Seen::WatchedChange);
        if let Some(value) = value {
            self.values.insert(key.into(), value);
            return;
        }
        let Some(old) = self.values.remove(key) else {
            return process.accuse(format!("a watch removed {key}, which it did not have"));
        };
        if let Some(&earliest) = self.revisions.0.lock().earliest_ends.get(&old) {
            trace.count(Seen::Expiry);
            if trace.now() < earliest {
                process.accuse(format!("{key}={old} ended before {earliest:?}"));
            }
        }
    }
}
