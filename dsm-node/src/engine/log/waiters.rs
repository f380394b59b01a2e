//! Requests that wait for something to happen in the state machine: a lock, a barrier, a job, or a
//! change to a word.
//!
//! They are kept by what they wait on, so an entry looks only at those that it may have affected.
//!
//! That can still be all of them. So they are looked at in turns of bounded length: the first as the
//! entry is applied, and any others in a task. A wait is for a state and not for an event, so a later
//! state answers it just as well.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;

use dsm_consistency::lease::HolderId;
use dsm_consistency::limits::MAX_CALLS;
use dsm_consistency::log::{ClaimState, Event};
use dsm_consistency::{Feature, PAGE_SIZE, PageNumber, Refusal, RegionId, RequestId, SessionId};
use dsm_wire::{CallId, Failure, Reply};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::storage::{Machine, Storage};
use crate::streams::Responder;

/// The most requests that may wait on one node.
const MAX_WAITERS: usize = 4 * MAX_CALLS;
const WORD_BYTES: u64 = 8;
/// The steps of one turn. A step is a look at one range or one waiter, or [`STEP_BYTES`] of an answer.
const TURN_STEPS: usize = 2048;
const STEP_BYTES: usize = 2048;
/// With this many dirty ranges, every topic counts as dirty.
const MAX_DIRTY: usize = 16 << 10;

/// What a request waits for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Condition {
    /// The wait on a claim ends; see `StateMachine::claim_state`.
    Claim { request_id: RequestId, since: u64 },
    /// The word at `offset` differs from `value`.
    WordDiffers { region: RegionId, offset: u64, value: u64 },
}

/// The part of the state machine that a [`Condition`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Topic {
    Claim(RequestId),
    Word(RegionId, u64),
}

impl Condition {
    fn topic(self) -> Topic {
        match self {
            Self::Claim { request_id, .. } => Topic::Claim(request_id),
            Self::WordDiffers { region, offset, .. } => Topic::Word(region, offset),
        }
    }

    /// `None` while the wait goes on.
    fn answer(self, machine: &Machine) -> Option<Result<Reply, Failure>> {
        match self {
            Self::Claim { request_id, since } => {
                let state = machine.state.claim_state(request_id, since)?;
                Some(Ok(Reply::Claim(state, machine.index())))
            }
            Self::WordDiffers { region, offset, value } => match word(machine, region, offset) {
                Ok(word) if word == value => None,
                Ok(word) => Some(Ok(Reply::Word(word))),
                Err(refusal) => Some(Err(refusal.into())),
            },
        }
    }
}

fn word(machine: &Machine, region: RegionId, offset: u64) -> Result<u64, Refusal> {
    let region = machine.state.region(region)?;
    region.info.check_word(Feature::Waiting, offset)?;
    Ok(region.memory.word(offset))
}

type WaiterId = (HolderId, CallId);
type Key = (Topic, WaiterId);

const FIRST_WAITER: WaiterId = (HolderId(0), CallId(0));
const LAST_WAITER: WaiterId = (HolderId(u64::MAX), CallId(u64::MAX));

/// For each entry: call [`Waiters::mark_dirty`] with each of its events, then [`Waiters::wake`]. Keep
/// [`Waiters::run`] running.
#[derive(Default)]
pub(super) struct Waiters {
    waiting: BTreeMap<Key, (Condition, Responder)>,
    /// Maps `id` to `topic` exactly if `waiting` has the key `(topic, id)`.
    topics: BTreeMap<WaiterId, Topic>,
    /// The topics that may have changed since the present pass began.
    dirty: Vec<RangeInclusive<Topic>>,
    /// The waiters that the present pass has yet to look at, in order. A pass ends before the next begins,
    /// so a topic that keeps changing cannot starve the others.
    pass: VecDeque<RangeInclusive<Key>>,
    /// The streams that have ended, and may still have waiters here.
    ended: Vec<HolderId>,
    /// Signals that a turn has left work over.
    unfinished: Arc<Notify>,
}

impl Waiters {
    /// Answers now if the condition holds, and otherwise as soon as it does.
    pub(super) fn add(&mut self, machine: &Machine, condition: Condition, responder: Responder) {
        match condition.answer(machine) {
            Some(answer) => responder.send_sized(granted_bytes(&answer), answer),
            None => self.park(condition, responder),
        }
    }

    /// The same, while the state machine is hollow. Words and grants are read from its pages, so the
    /// first look is left to [`Waiters::run`].
    pub(super) fn add_unchecked(&mut self, condition: Condition, responder: Responder) {
        self.park(condition, responder);
        if self.dirty.len() < MAX_DIRTY {
            self.dirty.push(condition.topic()..=condition.topic());
        }
        self.unfinished.notify_one();
    }

    fn park(&mut self, condition: Condition, mut responder: Responder) {
        let id = (responder.stream().id(), responder.call());
        if self.topics.len() >= MAX_WAITERS || self.topics.contains_key(&id) {
            return responder.send(Err(Failure::Overloaded));
        }
        // A wait may last for days, and must not use up its connection's budget meanwhile.
        responder.release_permits();
        self.topics.insert(id, condition.topic());
        self.waiting.insert((condition.topic(), id), (condition, responder));
    }

    /// Withdraws one request, without an answer.
    pub(super) fn forget(&mut self, stream: HolderId, call: CallId) {
        if let Some(topic) = self.topics.remove(&(stream, call)) {
            self.waiting.remove(&(topic, (stream, call)));
        }
    }

    /// Withdraws every request of a stream.
    pub(super) fn forget_stream(&mut self, stream: HolderId) {
        self.ended.push(stream);
        self.forget_ended();
    }

    fn forget_ended(&mut self) {
        let mut steps = TURN_STEPS;
        while let Some(&stream) = self.ended.last() {
            let of_stream = (stream, CallId(0))..=(stream, CallId(u64::MAX));
            for (id, topic) in self.topics.extract_if(of_stream, |_, _| true).take(steps) {
                self.waiting.remove(&(topic, id));
                steps -= 1;
            }
            if steps == 0 {
                return self.unfinished.notify_one();
            }
            self.ended.pop();
        }
    }

    /// Notes the topics that an event may have changed.
    pub(super) fn mark_dirty(&mut self, event: &Event) {
        if self.waiting.is_empty() || self.dirty.len() >= MAX_DIRTY {
            return;
        }
        match *event {
            Event::ClaimChanged(request_id) => {
                self.dirty.push(Topic::Claim(request_id)..=Topic::Claim(request_id));
            }
            Event::Ended(session) => {
                let (first, last) = RequestId::all_of(session).into_inner();
                self.dirty.push(Topic::Claim(first)..=Topic::Claim(last));
            }
            Event::Written(region, ref diff) => {
                for run in &diff.0 {
                    let first = run.offset - run.offset % WORD_BYTES;
                    self.dirty
                        .push(Topic::Word(region, first)..=Topic::Word(region, run.range().end));
                }
            }
            Event::Rewritten(region, ref pages) => {
                let start = |page: PageNumber| Topic::Word(region, page.0 * PAGE_SIZE as u64);
                self.dirty.extend(pages.iter().map(|pages| start(pages.start)..=start(pages.end)));
            }
            Event::Deleted(region, _) => {
                self.dirty.push(Topic::Word(region, 0)..=Topic::Word(region, u64::MAX));
            }
            Event::Answered(..)
            | Event::Voided(_)
            | Event::Revised { .. }
            | Event::Renewed { .. }
            | Event::Graced(_)
            | Event::Created(_)
            | Event::Moved(_)
            | Event::Revoked
            | Event::Regrouped => {}
        }
    }

    /// Takes one turn at answering the requests on dirty topics whose conditions hold.
    pub(super) fn wake(&mut self, machine: &Machine) {
        if self.pass.is_empty() {
            self.begin_pass();
        }
        let mut steps = 0;
        while steps < TURN_STEPS
            && let Some(keys) = self.pass.pop_front()
        {
            steps += 1;
            let mut answers = Vec::new();
            for (&key, (condition, _)) in self.waiting.range(keys.clone()) {
                if steps >= TURN_STEPS {
                    self.pass.push_front(key..=*keys.end());
                    break;
                }
                let answer = condition.answer(machine);
                steps += 1 + answer.as_ref().map_or(0, granted_bytes) / STEP_BYTES;
                answers.extend(answer.map(|answer| (key, answer)));
            }
            for ((topic, id), answer) in answers {
                self.topics.remove(&id);
                if let Some((_, responder)) = self.waiting.remove(&(topic, id)) {
                    responder.send_sized(granted_bytes(&answer), answer);
                }
            }
        }
        if !self.pass.is_empty() || !self.dirty.is_empty() {
            self.unfinished.notify_one();
        }
        debug_assert_eq!(self.waiting.len(), self.topics.len());
    }

    /// Joins the dirty ranges that overlap, so that the pass looks at each waiter once.
    fn begin_pass(&mut self) {
        if self.dirty.len() >= MAX_DIRTY {
            let first = Topic::Claim(*RequestId::all_of(SessionId(0)).start());
            self.dirty = vec![first..=Topic::Word(RegionId(u64::MAX), u64::MAX)];
        }
        self.dirty.sort_unstable_by_key(|topics| *topics.start());
        for topics in self.dirty.drain(..) {
            let mut keys = (*topics.start(), FIRST_WAITER)..=(*topics.end(), LAST_WAITER);
            if let Some(last) = self.pass.pop_back_if(|last| keys.start() <= last.end()) {
                keys = *last.start()..=*last.end().max(keys.end());
            }
            self.pass.push_back(keys);
        }
    }

    /// Takes the turns that are left over, for as long as the node runs.
    pub(super) async fn run(waiters: Arc<Mutex<Self>>, storage: Arc<Storage>) {
        let unfinished = waiters.lock().unfinished.clone();
        loop {
            unfinished.notified().await;
            tokio::task::yield_now().await;
            storage.whole().await;
            let machine = storage.machine.lock();
            let mut waiters = waiters.lock();
            waiters.forget_ended();
            waiters.wake(&machine);
        }
    }
}

/// The size of the bound bytes or the job that an answer carries.
fn granted_bytes(answer: &Result<Reply, Failure>) -> usize {
    match answer {
        Ok(Reply::Claim(ClaimState::Granted(grant), _)) => grant.changes.approx_bytes(),
        Ok(Reply::Claim(ClaimState::Delivered(job), _)) => job.approx_bytes(),
        _ => 0,
    }
}

#[cfg(test)]
mod tests;
