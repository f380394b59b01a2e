//! Swaps, discards and cached reads of a few words, checked as a linearizable history.
//!
//! Swaps and discards are never buffered, and on the weaker models each read follows a sync. So the
//! history is linearizable on every model, unless a cache misses a discard. A discard enters it as a write
//! of zero to each word in its range.

use dsm_checker::{Action, Recorder};
use dsm_client::{Error, Model};
use futures::future::BoxFuture;

use super::registers::complete;
use super::{Outcome, PAGE, Process, REGION_SIZE, Workload, check_history, word_at};
use crate::plan::Plan;
use crate::releases::Releases;

/// The offsets of the words, which are their keys in the history.
const WORDS: [u64; 3] = [PAGE - 8, PAGE, 2 * PAGE];
/// Where a discard may start and end. Some ranges free pages, and some only zero a part of one.
const BOUNDS: [u64; 6] = [0, PAGE - 8, PAGE, PAGE + 8, 2 * PAGE + 8, REGION_SIZE];

pub(super) struct Discards {
    /// Whether the cluster, or a client, may lack the format that has discards.
    may_be_refused: bool,
    recorder: Recorder,
}

impl Discards {
    pub(super) fn new(plan: &Plan) -> Self {
        Self { may_be_refused: plan.releases != Releases::Latest, recorder: Recorder::new() }
    }

    async fn read(&self, process: &mut Process, word: u64) -> Option<()> {
        let region = process.region.clone();
        let pending = self.recorder.invoke(process.stage.serial(), word, Action::read());
        if region.model() != Model::Linearizable {
            process.call("sync", region.sync()).await.done()?;
        }
        let value = process.call(format!("read {word}"), region.load::<u64>(word)).await.done()?;
        pending.ok_read(value);
        Some(())
    }

    async fn swap(&self, process: &mut Process, word: u64) -> Option<()> {
        let region = process.region.clone();
        let value = process.stage.serial();
        let pending = self.recorder.invoke(value, word, Action::write(value));
        let swap = region.swap(word, value);
        complete(pending, process.call_or_drop(format!("swap {word} to {value}"), swap).await)
    }

    async fn discard(&self, process: &mut Process) -> Option<()> {
        let region = process.region.clone();
        let first = process.chance.within(0..BOUNDS.len() - 1);
        let range = BOUNDS[first]..process.chance.pick(&BOUNDS[first + 1..]);
        let zeroed = WORDS.into_iter().filter(|word| range.contains(word));
        let write = |word| self.recorder.invoke(process.stage.serial(), word, Action::write(0u64));
        let writes: Vec<_> = zeroed.map(write).collect();
        let discard = async {
            match region.discard(range.clone()).await {
                Err(Error::Unsupported { .. }) if self.may_be_refused => Ok(false),
                result => result.map(|()| true),
            }
        };
        let outcome = process.call_or_drop(format!("discard {range:?}"), discard).await;
        for pending in writes {
            match outcome {
                Outcome::Done(true) => pending.ok(),
                Outcome::Done(false) | Outcome::Failed => pending.fail(),
                Outcome::Unknown => pending.info(),
            }
        }
        outcome.done().map(drop)
    }

    async fn round(&self, process: &mut Process) -> Option<()> {
        if process.is_awaited() || process.chance.percent(30) {
            self.swap(process, process.chance.pick(&WORDS)).await?;
        }
        if process.chance.percent(20) {
            self.discard(process).await?;
        }
        for word in WORDS {
            self.read(process, word).await?;
        }
        Some(())
    }
}

impl Workload for Discards {
    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            // A cache that is too small refuses, and the pages are then read like any others.
            process.region.map(0..REGION_SIZE).await.ok();
            while process.proceed().await {
                self.round(process).await.inspect(|()| process.progressed());
            }
        })
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        for word in WORDS {
            self.recorder.invoke("audit", word, Action::read()).ok_read(word_at(memory, word));
        }
        check_history(&self.recorder, dsm_checker::Model::Linearizable)
    }
}
