//! Programs with no data race, on views that live as long as their processes. Each must read the last
//! write that happens before, in words that share their pages with everyone else's.
//!
//! - Two *locked* groups of words are read and written under the view's locks. In the order of the tokens,
//!   each holder must find what the one before it left.
//! - Every other word has a *baton*, which the workload hands out. Its holder writes the word without
//!   reading it, and gives the baton back once that is published. Values are few, so a view that is out of
//!   date often writes the very value that it shows. A page is discarded by the holder of all its batons.
//!   After a call of unknown outcome the batons are never given back, since the write may yet land.

use std::collections::BTreeMap;
use std::time::Duration;

use dsm_client::{Barrier, Error, RegionBuilder, View};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Outcome, PAGE, Process, Workload, word_at};
use crate::coverage::Seen;

const PAGES: usize = 8;
const PAGE_WORDS: usize = PAGE as usize / 8;
/// The words of each lock, on the two pages that are never discarded.
const LOCKED: [[usize; 3]; 2] = [[0, 2, PAGE_WORDS], [1, PAGE_WORDS + 1, PAGE_WORDS + 2]];
const LOCK_NAMES: [&str; 2] = ["left", "right"];
const FIRST_DISCARDED_PAGE: usize = 2;
/// The words of each page that have batons.
const BATON_WORDS: [usize; 3] = [3, 4, PAGE_WORDS - 1];

type Group = [u64; 3];

/// One holding of a lock.
struct Section {
    found: Group,
    /// What the next holder may find.
    may_leave: Vec<Group>,
}

/// A word that nobody may write just now.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Baton {
    value: u64,
    /// Differs each time that the baton is given back.
    serial: u64,
}

struct State {
    free: BTreeMap<usize, Baton>,
    /// By lock, and then by token.
    sections: [BTreeMap<u64, Section>; 2],
}

pub(super) struct Views(Mutex<State>);

struct Viewer {
    view: View<u64>,
    /// The words whose batons it holds, with what it has written to them.
    held: BTreeMap<usize, u64>,
    /// A barrier of which it is the only party, to publish and refresh in another way.
    barrier: Option<Barrier>,
}

fn baton_words(page: usize) -> [usize; 3] {
    BATON_WORDS.map(|word| page * PAGE_WORDS + word)
}

impl Views {
    pub(super) fn new() -> Self {
        let unwritten = Baton { value: 0, serial: 0 };
        let free = (0..PAGES).flat_map(baton_words).map(|word| (word, unwritten)).collect();
        Self(Mutex::new(State { free, sections: Default::default() }))
    }

    fn give_back(&self, process: &Process, words: impl IntoIterator<Item = (usize, u64)>) {
        let serial = process.stage.serial();
        let batons = words.into_iter().map(|(word, value)| (word, Baton { value, serial }));
        self.0.lock().free.extend(batons);
    }

    fn write(&self, process: &Process, viewer: &mut Viewer) {
        let word = process.chance.pick(&baton_words(process.chance.within(0..PAGES)));
        if self.0.lock().free.remove(&word).is_none() {
            return;
        }
        let value = process.chance.within(0..3);
        if viewer.view[word] == value {
            process.stage.trace.count(Seen::EqualWrite);
        }
        match viewer.view.get_mut(word..=word) {
            Ok(elements) => elements.fill(value),
            Err(error) => process.accuse(error),
        }
        viewer.held.insert(word, value);
    }

    async fn discard(&self, process: &mut Process) {
        let page = process.chance.within(FIRST_DISCARDED_PAGE..PAGES);
        let words = baton_words(page);
        let before = {
            let free = &mut self.0.lock().free;
            if !words.iter().all(|word| free.contains_key(word)) {
                return;
            }
            words.map(|word| (word, free.remove(&word).map_or(0, |baton| baton.value)))
        };
        let region = process.region.clone();
        let discard = region.discard(page as u64 * PAGE..(page as u64 + 1) * PAGE);
        match process.call(format!("discard page {page}"), discard).await {
            Outcome::Done(()) => self.give_back(process, words.map(|word| (word, 0))),
            Outcome::Failed => self.give_back(process, before),
            Outcome::Unknown => {}
        }
    }

    /// Publishes and refreshes, and checks each word whose baton was free throughout.
    async fn synchronize(&self, process: &mut Process, viewer: &mut Viewer) -> Option<()> {
        let Viewer { view, held, barrier } = viewer;
        let expected = self.0.lock().free.clone();
        let waits = barrier.is_some() && process.chance.percent(50);
        let synchronize = async {
            let result = match barrier.as_ref().filter(|_| waits) {
                Some(barrier) => view.wait(barrier).await,
                None => view.sync().await,
            };
            if waits && result.is_err() {
                *barrier = None;
            }
            forget_if_unknown(held, result)
        };
        process.call_or_drop(if waits { "wait" } else { "sync" }, synchronize).await.done()?;
        process.stage.trace.count(Seen::Refresh);

        let free = self.0.lock().free.clone();
        let untouched = expected.into_iter().filter(|(word, baton)| free.get(word) == Some(baton));
        for (word, value) in untouched.map(|(word, it)| (word, it.value)).chain(held.clone()) {
            if view[word] != value {
                process.accuse(format!("a view has {} in word {word}, not {value}", view[word]));
            }
        }
        self.give_back(process, std::mem::take(held));
        Some(())
    }

    async fn hold_a_lock(&self, process: &mut Process, viewer: &mut Viewer) -> Option<()> {
        let Viewer { view, held, .. } = viewer;
        let chance = process.chance.clone();
        let lock = chance.pick(&[0, 0, 0, 1]);
        let mut granted = None;
        let acquire = async {
            let acquired = view.try_acquire(LOCK_NAMES[lock], Duration::from_secs(1)).await;
            granted = forget_if_unknown(held, acquired)?;
            Ok(())
        };
        process.call_or_drop(format!("acquire {}", LOCK_NAMES[lock]), acquire).await;
        let mut guard = granted?;
        let token = guard.token();
        let found = LOCKED[lock].map(|word| guard[word]);
        let record = |may_leave: &[Group]| {
            let section = Section { found, may_leave: may_leave.to_vec() };
            self.0.lock().sections[lock].insert(token, section);
        };
        record(&[found]);

        let mut new = found;
        for (value, word) in new.iter_mut().zip(LOCKED[lock]).filter(|_| chance.percent(70)) {
            *value = if chance.percent(20) { *value } else { process.stage.serial() };
            guard.get_mut(word..=word).ok()?.fill(*value);
        }
        // Some sections outlast a session, so that faults find their locks held.
        let is_long = process.expose().await || (process.stage.is_stormy() && chance.percent(5));
        tokio::time::timeout(chance.millis(if is_long { 300..900 } else { 0..4 }), guard.lost())
            .await
            .ok();
        if chance.percent(15) {
            return Some(());
        }
        record(&[found, new]);
        let released = process.call_or_drop(format!("release {new:?}"), guard.release()).await;
        match released {
            Outcome::Done(()) => record(&[new]),
            Outcome::Failed => record(&[found]),
            Outcome::Unknown => {}
        }
        released.done()
    }

    async fn round(&self, process: &mut Process, viewer: &mut Viewer) -> Option<()> {
        for _ in 0..process.chance.within(0..3) {
            self.write(process, viewer);
        }
        if process.chance.percent(15) {
            self.discard(process).await;
        }
        if process.chance.percent(50) {
            self.hold_a_lock(process, viewer).await?;
        }
        self.synchronize(process, viewer).await
    }

    async fn start(&self, process: &mut Process) -> Option<Viewer> {
        let region = process.region.clone();
        let name = process.id.to_string();
        let mut viewer = None;
        let start = async {
            let barrier = Some(region.barrier(&name, 1).await?);
            let view = region.view(0..region.size()).await?;
            viewer = Some(Viewer { view, held: BTreeMap::new(), barrier });
            Ok(())
        };
        process.call("view", start).await;
        viewer
    }
}

/// Gives up the batons if their writes may have been discarded. A broken barrier does not say whether.
fn forget_if_unknown<T>(
    held: &mut BTreeMap<usize, u64>,
    result: dsm_client::Result<T>,
) -> dsm_client::Result<T> {
    if let Err(Error::OutcomeUnknown { .. } | Error::BarrierBroken { .. }) = result {
        held.clear();
    }
    result
}

impl Workload for Views {
    fn shape(&self, builder: RegionBuilder) -> RegionBuilder {
        builder.size(PAGES as u64 * PAGE)
    }

    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let Some(mut viewer) = self.start(process).await else { return };
            while process.proceed().await {
                if self.round(process, &mut viewer).await.is_some() {
                    process.progressed();
                }
            }
        })
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        let State { free, sections } = &*self.0.lock();
        let at_the_end = |word: usize| word_at(memory, word as u64 * 8);
        if let Some((&word, baton)) = free.iter().find(|&(&word, it)| at_the_end(word) != it.value)
        {
            return Err(format!("word {word} ends as {}, not {}", at_the_end(word), baton.value));
        }
        for (sections, words) in sections.iter().zip(LOCKED) {
            let last = Section { found: words.map(at_the_end), may_leave: Vec::new() };
            let mut allowed = &[[0; 3]][..];
            for (token, Section { found, may_leave }) in sections.iter().chain([(&u64::MAX, &last)])
            {
                if !allowed.contains(found) {
                    return Err(format!("token {token} found {found:?}, not one of {allowed:?}"));
                }
                allowed = may_leave;
            }
        }
        Ok(())
    }
}
