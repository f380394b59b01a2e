//! Additions to one word, each of which must count exactly once however often it is retried.
//!
//! Each client adds to 16 bits of its own. So one client's calls of unknown outcome leave no slack
//! in which another's repeat could hide.

use std::collections::BTreeSet;

use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Outcome, Process, Workload, word_at};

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

impl Counter {
    async fn add(&self, process: &mut Process) -> Result<(), String> {
        let (region, client) = (process.region.clone(), usize::from(process.seat.client - 1));
        let least = self.0.lock().certain;
        self.0.lock().possible[client] += 1;
        let outcome = process.call_or_drop("add", region.fetch_add(0, 1 << (16 * client))).await;
        let mut state = self.0.lock();
        match outcome {
            Outcome::Done(word) => {
                process.progressed();
                state.certain[client] += 1;
                let mut most = state.possible;
                most[client] -= 1;
                check_between(word, least, most)?;
                if !state.found.insert(word) {
                    return Err(format!("two additions found {word:#x}"));
                }
            }
            Outcome::Failed => state.possible[client] -= 1,
            Outcome::Unknown => {}
        }
        Ok(())
    }
}

impl Workload for Counter {
    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            while process.proceed().await {
                self.add(process).await.unwrap_or_else(|violation| process.accuse(violation));
            }
        })
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        let state = self.0.lock();
        check_between(word_at(memory, 0), state.certain, state.possible)
    }
}
