//! Each process posts rising numbers in a word of its own, and reads the words of the others.
//!
//! With one writer to a word, what a reader may see is a range, and every model's replicas must
//! converge. The range starts at what the reader has synchronized with:
//!
//! - after a sync, all that was published before the sync began;
//! - after a barrier, all that the parties posted before they arrived;
//! - on a gossip region, whatever it has read before.
//!
//! At the end, each word must hold at least the last number that was made durable.

use std::collections::BTreeMap;
use std::time::Duration;

use dsm_client::Barrier;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Activity, Outcome, PAGE, Process, REGION_SIZE, Workload, word_at};
use crate::coverage::Seen;
use crate::plan::Plan;

const BARRIER_TIMEOUT: Duration = Duration::from_millis(400);

/// A number for each of some slots.
type Numbers = BTreeMap<u64, u64>;

/// Neighbouring slots are on different pages, and each page has many.
fn offset(slot: u64) -> u64 {
    let pages = REGION_SIZE / PAGE;
    slot % pages * PAGE + slot / pages * 8
}

#[derive(Default)]
struct State {
    /// The highest number that each slot may hold. A slot that is taken is in here.
    posted: Numbers,
    /// The highest number that each is sure to have reached for good.
    published: Numbers,
    /// The name of the barrier in use. Whoever finds it broken moves everyone on to the next.
    barrier: u64,
    /// What the parties had posted when they arrived, by barrier and generation.
    arrivals: BTreeMap<(u64, u64), Vec<(u64, u64)>>,
}

pub(super) struct Bulletins {
    activity: Activity,
    parties: u32,
    barrier_timeout: Duration,
    /// If nodes may leave, a gossip write is durable only once it has been flushed.
    nodes_leave: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct Poster {
    /// Given up after a call of unknown outcome, which may yet overwrite a later number.
    slot: Option<u64>,
    /// The least that this process may read.
    floors: Numbers,
    /// Its barrier's name, its place there, and the generations that it has passed.
    party: Option<(u64, Barrier, u64)>,
}

impl Poster {
    fn raise(&mut self, numbers: impl IntoIterator<Item = (u64, u64)>) {
        for (slot, number) in numbers {
            let floor = self.floors.entry(slot).or_default();
            *floor = number.max(*floor);
        }
    }

    fn expect(&mut self, outcome: Outcome<()>) -> Option<()> {
        if let Outcome::Unknown = outcome {
            self.slot = None;
        }
        outcome.done()
    }
}

fn check_between(slot: u64, number: u64, least: &Numbers, most: &Numbers) -> Result<(), String> {
    let [least, most] = [least, most].map(|numbers| numbers.get(&slot).copied().unwrap_or(0));
    match (least..=most).contains(&number) {
        true => Ok(()),
        false => Err(format!("slot {slot} holds {number}, not from {least} to {most}")),
    }
}

impl Bulletins {
    pub(super) fn new(activity: Activity, plan: &Plan) -> Self {
        let nodes_leave = plan.loses_a_replica();
        // A party that has to start again needs several round trips to reach the barrier.
        let barrier_timeout = BARRIER_TIMEOUT + plan.round_trip.unwrap_or_default() * 10;
        Self {
            activity,
            parties: plan.clients.into(),
            barrier_timeout,
            nodes_leave,
            state: Mutex::default(),
        }
    }

    async fn post(&self, process: &mut Process, poster: &mut Poster) -> Option<(u64, u64)> {
        let (region, number) = (process.region.clone(), process.stage.serial());
        let slot = *poster.slot.get_or_insert_with(|| self.state.lock().posted.len() as u64);
        let before = self.state.lock().posted.insert(slot, number).unwrap_or(0);
        let write = region.store(offset(slot), number);
        let outcome = process.call_or_drop(format!("post {slot} = {number}"), write).await;
        if let Outcome::Failed = outcome {
            self.state.lock().posted.insert(slot, before);
        }
        poster.expect(outcome).map(|()| (slot, number))
    }

    async fn sync(&self, process: &mut Process, poster: &mut Poster) -> Option<()> {
        let posts = process.is_awaited() || process.chance.percent(50);
        let post = if posts { Some(self.post(process, poster).await?) } else { None };
        let (region, published) = (process.region.clone(), self.state.lock().published.clone());
        poster.expect(process.call_or_drop("sync", region.sync()).await)?;
        poster.raise(published.into_iter().chain(post));
        self.state.lock().published.extend(post);
        Some(())
    }

    async fn flush(&self, process: &mut Process, poster: &mut Poster) -> Option<()> {
        let (region, post) = (process.region.clone(), self.post(process, poster).await?);
        poster.raise([post]);
        self.state.lock().published.extend((!self.nodes_leave).then_some(post));
        if process.is_awaited() || process.chance.percent(20) {
            process.call_or_drop("flush", region.flush()).await.done()?;
            self.state.lock().published.extend([post]);
        }
        Some(())
    }

    async fn meet(&self, process: &mut Process, poster: &mut Poster) -> Option<()> {
        let name = self.state.lock().barrier;
        let passed = self.pass(process, poster, name).await;
        if passed.is_none() {
            let mut state = self.state.lock();
            state.barrier = state.barrier.max(name + 1);
        }
        passed
    }

    async fn pass(&self, process: &mut Process, poster: &mut Poster, name: u64) -> Option<()> {
        let (region, mut party) = (process.region.clone(), poster.party.take());
        if party.as_ref().is_none_or(|(joined, ..)| *joined != name) {
            party = None;
            let join = async {
                party = Some((name, region.barrier(&name.to_string(), self.parties).await?, 0));
                Ok(())
            };
            process.call(format!("join {name}"), join).await;
        }
        let (_, barrier, generation) = party?;
        let post = self.post(process, poster).await?;
        self.state.lock().arrivals.entry((name, generation)).or_default().push(post);
        // With equal timeouts, parties that are one barrier apart could stay so for ever.
        let timeout = process.chance.within(self.barrier_timeout / 2..self.barrier_timeout * 2);
        let wait = barrier.wait_timeout(timeout);
        poster.expect(process.call(format!("wait at {name}"), wait).await)?;
        process.stage.trace.count(Seen::PassedBarrier);

        let mut state = self.state.lock();
        let arrivals = state.arrivals[&(name, generation)].clone();
        if arrivals.len() != self.parties as usize {
            process.accuse(format!("passed barrier {name} after {} arrivals", arrivals.len()));
        }
        state.published.extend([post]);
        poster.raise(arrivals);
        poster.party = Some((name, barrier, generation + 1));
        Some(())
    }

    async fn round(&self, process: &mut Process, poster: &mut Poster) -> Option<()> {
        match self.activity {
            Activity::Barriers => self.meet(process, poster).await?,
            Activity::Flushes => self.flush(process, poster).await?,
            _ => self.sync(process, poster).await?,
        }
        let (region, slots) = (process.region.clone(), self.state.lock().posted.len() as u64);
        for _ in 0..3 {
            let slot = slots.saturating_sub(process.chance.within(1..6));
            let read = process.call(format!("read {slot}"), region.load(offset(slot)));
            let number = read.await.done()?;
            check_between(slot, number, &poster.floors, &self.state.lock().posted)
                .unwrap_or_else(|violation| process.accuse(violation));
            poster.raise((self.activity == Activity::Flushes).then_some((slot, number)));
        }
        Some(())
    }
}

impl Workload for Bulletins {
    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            // The process before this one may still have its place at the barrier.
            self.state.lock().barrier += 1;
            let mut poster = Poster::default();
            while process.proceed().await {
                self.round(process, &mut poster).await.inspect(|()| process.progressed());
            }
        })
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        let State { posted, published, .. } = &*self.state.lock();
        let check = |&slot| check_between(slot, word_at(memory, offset(slot)), published, posted);
        posted.keys().try_for_each(check)
    }
}
