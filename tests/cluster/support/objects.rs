//! The map and the queue that all users of a test share.

use dsm_client::{Map, Queue, Watch, WatchEvent};
use dsm_harness::wait_for;

use super::{Result, User};

impl User {
    pub async fn numbers(&self) -> Result<Map<i64>> {
        Ok(self.client.map("numbers").open_or_create().await?)
    }

    pub async fn jobs(&self) -> Result<Queue<i64>> {
        Ok(self.client.queue("jobs").open_or_create().await?)
    }

    /// Reads a key until it comes from the cache, and returns its value.
    pub async fn caches_key(&self, map: &Map<i64>, key: &str) -> Result<Option<i64>> {
        let hit = async || {
            let hits = self.client.stats().hits;
            map.get(key).await.ok().filter(|_| self.client.stats().hits > hits)
        };
        Ok(wait_for("a cache hit", hit).await?.map(|value| *value))
    }
}

pub async fn number(map: &Map<i64>, key: &str) -> Result<Option<i64>> {
    Ok(map.get(key).await?.map(|value| *value))
}

/// The next event, as `entries a=1 b=2`, `changes a=3 b` or `lagged`.
pub async fn next_event(watch: &mut Watch<i64>) -> Result<String> {
    let words: Vec<String> = match watch.next().await.expect("the watch has ended")? {
        WatchEvent::Entries(entries) => {
            let entries = entries.iter().map(|entry| format!("{}={}", entry.key, entry.value));
            ["entries".into()].into_iter().chain(entries).collect()
        }
        WatchEvent::Changes(changes) => {
            let changes = changes.iter().map(|change| match &change.value {
                Some(value) => format!("{}={value}", change.key),
                None => change.key.clone(),
            });
            ["changes".into()].into_iter().chain(changes).collect()
        }
        WatchEvent::Lagged => vec!["lagged".into()],
    };
    Ok(words.join(" "))
}
