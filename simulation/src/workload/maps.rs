//! Writes, transactions, expiries and cached reads of a few keys, checked as a linearizable history.
//!
//! Every value is unique, and an absent key reads as zero. An entry that ends by itself enters the history
//! with a swap of its value for zero, which may happen at any later time. Each process also has a watch.

use std::time::Duration;

use dsm_checker::{Action, Recorder};
use dsm_client::internal::open_any;
use dsm_client::{Client, Error, Map, Region, Result};
use futures::future::BoxFuture;

use super::registers::complete;
use super::watches::{Revisions, Watcher};
use super::{Outcome, Process, Subject, Workload, check_history, word_at};
use crate::coverage::Seen;

/// Only these are removed by calls, and only `MORTAL` keys end by themselves.
const PLAIN: [&str; 2] = ["a", "b"];
const MORTAL: [&str; 2] = ["timed", "owned"];
const KEYS: [&str; 4] = [PLAIN[0], PLAIN[1], MORTAL[0], MORTAL[1]];
const MAX_POLLS: usize = 40;

#[derive(Default)]
pub(super) struct Maps {
    recorder: Recorder,
    revisions: Revisions,
}

/// What became of a transaction.
#[derive(Debug)]
enum Commit {
    Version(u64),
    Conflict,
}

async fn open_map(client: &Client, name: &str) -> Result<Map<u64>> {
    client.map(name).open_or_create().await
}

impl Maps {
    /// Returns the value and the version, which are zero for an absent key.
    async fn read(&self, process: &mut Process, map: &Map<u64>, key: &str) -> Option<(u64, u64)> {
        let pending = self.recorder.invoke(process.stage.serial(), key, Action::read());
        let latest = self.revisions.latest(key);
        let entry = process.call(format!("get {key}"), map.get_entry(key)).await.done()?;
        if process.has_hit {
            process.stage.trace.count(Seen::KeyHit);
        }
        let (value, version) = entry.map_or((0, 0), |entry| (*entry.value, entry.version));
        // The history does not have what the watches gave, and only they are told of an expiry.
        if (1..latest).contains(&version) {
            process.accuse(format!("{key} had version {version} after version {latest} was known"));
        }
        pending.ok_read(value);
        Some((value, version))
    }

    /// Returns the new version.
    async fn insert(&self, process: &mut Process, map: &Map<u64>, key: &str) -> Option<u64> {
        let value = process.stage.serial();
        let pending = self.recorder.invoke(value, key, Action::write(value));
        let mut insertion = map.insert(key, &value);
        if key == MORTAL[0] {
            let ttl = process.chance.millis(10..400);
            self.revisions.forbid_end(value, process.stage.trace.now(), ttl);
            insertion = insertion.ttl(ttl);
        } else if key == MORTAL[1] {
            insertion = insertion.ephemeral();
        }
        if MORTAL.contains(&key) {
            self.recorder.invoke(process.stage.serial(), key, Action::cas(value, 0u64)).info();
        }
        let outcome = process.call_or_drop(format!("insert {key}={value}"), insertion).await;
        let version = if let Outcome::Done(version) = outcome { Some(version) } else { None };
        complete(pending, outcome);
        self.revisions.add(process, version?, [(key, Some(value))]);
        version
    }

    async fn remove(&self, process: &mut Process, map: &Map<u64>, key: &str) -> Option<()> {
        let pending = self.recorder.invoke(process.stage.serial(), key, Action::write(0u64));
        complete(pending, process.call_or_drop(format!("remove {key}"), map.remove(key)).await)
    }

    /// Writes both plain keys, if one of them is still as it was read.
    async fn transact(&self, process: &mut Process, map: &Map<u64>) -> Option<()> {
        let [read, other] = process.chance.pick(&[PLAIN, [PLAIN[1], PLAIN[0]]]);
        let (old, version) = self.read(process, map, read).await?;
        let value = process.stage.serial();
        let writes = [
            self.recorder.invoke(value, read, Action::cas(old, value)),
            self.recorder.invoke(process.stage.serial(), other, Action::write(value)),
        ];
        let transaction = map.transaction().expect(read, version);
        let commit = async {
            match transaction.insert(read, &value).insert(other, &value).commit().await {
                Err(Error::Conflict { .. }) => Ok(Commit::Conflict),
                result => result.map(Commit::Version),
            }
        };
        let outcome = process.call_or_drop(format!("if {read}={old}, set {value}"), commit).await;
        for pending in writes {
            match outcome {
                Outcome::Done(Commit::Version(_)) => pending.ok(),
                Outcome::Done(Commit::Conflict) | Outcome::Failed => pending.fail(),
                Outcome::Unknown => pending.info(),
            }
        }
        if let Commit::Version(version) = outcome.done()? {
            process.stage.trace.count(Seen::Transaction);
            self.revisions.add(process, version, PLAIN.map(|key| (key, Some(value))));
        }
        Some(())
    }

    async fn round(
        &self,
        process: &mut Process,
        map: &Map<u64>,
        watcher: &mut Watcher<'_>,
    ) -> Option<()> {
        if process.is_awaited() {
            let version = self.insert(process, map, PLAIN[0]).await?;
            watcher.reach(process, version).await?;
        }
        match process.chance.within(0..20) {
            0..4 => drop(self.insert(process, map, process.chance.pick(&KEYS)).await?),
            4..6 => drop(self.insert(process, map, MORTAL[0]).await?),
            6 => self.remove(process, map, process.chance.pick(&PLAIN)).await?,
            7..9 => self.transact(process, map).await?,
            _ => {}
        }
        watcher.drain(process).await;
        for key in KEYS {
            self.read(process, map, key).await?;
        }
        // A reader that keeps to its lease is the one that a missed recall would fool.
        let key = process.chance.pick(&KEYS[..3]);
        self.read(process, map, key).await?;
        if process.has_hit && process.chance.percent(40) {
            process.expose().await;
            for _ in 0..process.chance.within(0..MAX_POLLS) {
                tokio::time::sleep(Duration::from_millis(5)).await;
                self.read(process, map, key).await?;
            }
        }
        Some(())
    }
}

impl Workload for Maps {
    fn open<'a>(
        &'a self,
        client: &'a Client,
        subject: &'a Subject,
    ) -> BoxFuture<'a, Result<Region>> {
        Box::pin(async move {
            open_map(client, &subject.name).await?;
            open_any(client, &subject.name).await
        })
    }

    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let (client, region) = (process.client.clone(), process.region.clone());
            let Some(map) = process.call("open", open_map(&client, region.name())).await.done()
            else {
                return;
            };
            let mut watcher = self.revisions.watch(&map);
            while process.proceed().await {
                self.round(process, &map, &mut watcher).await.inspect(|()| process.progressed());
            }
        })
    }

    fn dump<'a>(
        &'a self,
        client: &'a Client,
        region: &'a Region,
    ) -> BoxFuture<'a, Result<Vec<u8>>> {
        Box::pin(async move {
            let map = open_map(client, region.name()).await?;
            let mut words = Vec::new();
            for key in KEYS {
                words.extend(map.get(key).await?.map_or(0, |value| *value).to_le_bytes());
            }
            Ok(words)
        })
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        for (offset, key) in (0..).step_by(8).zip(KEYS) {
            self.recorder.invoke("audit", key, Action::read()).ok_read(word_at(memory, offset));
        }
        self.revisions.check()?;
        check_history(&self.recorder, dsm_checker::Model::Linearizable)
    }
}
