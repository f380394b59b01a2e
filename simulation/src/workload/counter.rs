//! Additions to one word, each of which must count exactly once however often it is retried.
//!
//! Each client adds to 16 bits of its own. So one client's calls of unknown outcome leave no slack
//! in which another's repeat could hide. Some additions are conditional stores, which would undo
//! another's if they stored wrongly. Some processes then wait for the word to change.

use std::collections::BTreeSet;

use dsm_client::Region;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Judge, Outcome, Process, Workload, word_at};
use crate::coverage::Seen;

/// How many additions each client has made.
type Tallies = [u16; 4];

#[derive(Default)]
struct State {
    /// Those that are known to have happened.
    certain: Tallies,
    /// Those, and all that may have.
    possible: Tallies,
    /// What each addition found.
    found: BTreeSet<u64>,
}

#[derive(Default)]
pub(super) struct Counter(Mutex<State>);

fn check_between(word: u64, least: Tallies, most: Tallies) -> Result<(), String> {
    let tallies: Tallies = std::array::from_fn(|client| (word >> (16 * client)) as u16);
    match (0..tallies.len()).all(|client| (least[client]..=most[client]).contains(&tallies[client]))
    {
        true => Ok(()),
        false => Err(format!("the counts are {tallies:?}, not from {least:?} to {most:?}")),
    }
}

/// Returns what the word was; `None` if something wrote to it between the load and the store.
async fn add_conditionally(region: &Region, amount: u64) -> dsm_client::Result<Option<u64>> {
    let link = region.load_link(0).await?;
    let has_stored = region.store_conditional(link, link.value() + amount).await?;
    Ok(has_stored.then_some(link.value()))
}

impl Counter {
    async fn add(&self, process: &mut Process) -> Result<(), String> {
        let (region, client) = (process.region.clone(), usize::from(process.seat.client - 1));
        let least = self.0.lock().certain;
        self.0.lock().possible[client] += 1;
        let (amount, is_conditional) = (1 << (16 * client), process.chance.percent(40));
        let outcome = if is_conditional {
            process.call_or_drop("add conditionally", add_conditionally(&region, amount)).await
        } else {
            process.call_or_drop("add", async { region.fetch_add(0, amount).await.map(Some) }).await
        };
        let mut state = self.0.lock();
        match outcome {
            Outcome::Done(Some(word)) => {
                if is_conditional {
                    process.stage.trace.count(Seen::ConditionalStore);
                }
                process.progressed();
                state.certain[client] += 1;
                let mut most = state.possible;
                most[client] -= 1;
                check_between(word, least, most)?;
                if !state.found.insert(word) {
                    return Err(format!("two additions found {word:#x}"));
                }
            }
            Outcome::Done(None) | Outcome::Failed => state.possible[client] -= 1,
            Outcome::Unknown => {}
        }
        Ok(())
    }

    /// A wait that times out says that the word has its old value, which is checked like a new one.
    async fn wait(&self, process: &mut Process) -> Result<(), String> {
        let (region, within) = (process.region.clone(), process.chance.millis(0..200));
        let Some(old) = process.call("read", region.load::<u64>(0)).await.done() else {
            return Ok(());
        };
        let least = self.0.lock().certain;
        let wait = region.wait_while_timeout(0, old, within);
        let Some(new) = process.call_or_drop(format!("wait while {old:#x}"), wait).await.done()
        else {
            return Ok(());
        };
        match new {
            Some(new) if new == old => return Err(format!("woke with the word still {old:#x}")),
            Some(_) => process.stage.trace.count(Seen::Wakeup),
            None => {}
        }
        check_between(new.unwrap_or(old), least, self.0.lock().possible)
    }
}

impl Workload for Counter {
    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            while process.proceed().await {
                self.add(process).await.unwrap_or_else(|violation| process.accuse(violation));
                if process.chance.percent(20) {
                    self.wait(process).await.unwrap_or_else(|violation| process.accuse(violation));
                }
            }
        })
    }

    fn judge_backup(&self) -> Judge<'_> {
        let least = self.0.lock().certain;
        Box::new(move |saved, name| {
            check_between(word_at(&saved[name], 0), least, self.0.lock().possible)
        })
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        let state = self.0.lock();
        check_between(word_at(memory, 0), state.certain, state.possible)
    }
}
