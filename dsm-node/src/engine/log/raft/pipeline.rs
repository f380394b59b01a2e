//! Sends appends to a follower without waiting for each answer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::LogIndex;
use dsm_wire::raft::{Append, Appended, LogId};
use dsm_wire::{FrameError, Inbox, Outbox, watch};
use futures::{Stream, StreamExt};

use super::pacer::Pacer;

/// How many appends may be unanswered.
const WINDOW: usize = 64;
/// No more are taken while this much is waiting for the network.
const QUEUE: usize = 512 << 10;
/// A follower that has a connection but answers nothing for this long is tried afresh.
const STALL: Duration = Duration::from_secs(30);

/// The last entry of each append that is unanswered, oldest first.
#[derive(Debug, Default)]
struct Unanswered(VecDeque<Option<LogId>>);

impl Unanswered {
    /// Notes an answer, and returns it if openraft may see it.
    ///
    /// openraft takes a match as the answer to *every* append in flight that ends at that entry, and
    /// dates its proof of leadership from the latest of them. An empty append ends where the one
    /// before it does. So an answer that was given before a pause could vouch for an append sent after
    /// it, and a deposed leader would serve a stale read. Only the last such answer is passed on.
    fn answer(&mut self, answer: Appended) -> Option<Appended> {
        self.0.pop_front();
        match answer {
            Appended::Matched(matched) if self.0.front() == Some(&matched) => None,
            answer => Some(answer),
        }
    }
}

pub(super) struct Pipeline<S> {
    /// `None` once it has ended.
    appends: Option<S>,
    outbox: Outbox,
    inbox: Inbox<Appended>,
    unanswered: Unanswered,
    pacer: Arc<Pacer>,
    /// The follower is sent the entries after this one. It has not answered for any of them.
    reached: LogIndex,
    /// See `Retention::floor`.
    floor: watch::Receiver<LogIndex>,
}

impl<S: Stream<Item = Append> + Unpin> Pipeline<S> {
    pub(super) fn new(
        appends: S,
        outbox: Outbox,
        inbox: Inbox<Appended>,
        pacer: Arc<Pacer>,
        start: Option<LogId>,
        floor: watch::Receiver<LogIndex>,
    ) -> Self {
        let reached = start.map_or(LogIndex(0), |id| id.index);
        let unanswered = Unanswered::default();
        Self { appends: Some(appends), outbox, inbox, unanswered, pacer, reached, floor }
    }

    /// The next answer; `None` once every append has been sent and answered. It fails if the follower
    /// is so far behind that it keeps the log from being trimmed.
    pub(super) async fn next(&mut self) -> Option<Result<Appended, FrameError>> {
        while self.appends.is_some() || !self.unanswered.0.is_empty() {
            if *self.floor.borrow_and_update() > self.reached {
                return Some(Err(FrameError::Ended));
            }
            let waiting = self.unanswered.0.len();
            let has_room = waiting == 0 || (waiting < WINDOW && self.outbox.queued() < QUEUE);
            let appends = self.appends.as_mut().filter(|_| has_room);
            tokio::select! {
                biased;
                answer = self.inbox.next() => {
                    if let Ok(Appended::Matched(matched)) = answer {
                        self.pacer.handle_match(matched);
                        self.reached = matched.map_or(self.reached, |id| id.index);
                    }
                    if let Some(answer) = answer.map(|answer| self.unanswered.answer(answer)).transpose() {
                        return Some(answer);
                    }
                }
                Some(append) = async { Some(appends?.next().await) } => match append {
                    Some(append) => {
                        self.unanswered.0.push_back(append.end());
                        self.outbox.send(&append);
                    }
                    None => self.appends = None,
                },
                _ = self.floor.changed(), if waiting > 0 => {}
                () = tokio::time::sleep(STALL), if waiting > 0 => return Some(Err(FrameError::Ended)),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use dsm_consistency::Term;

    use super::*;

    #[test]
    fn an_answer_cannot_vouch_for_a_later_empty_append() {
        let [first, second] =
            [1, 2].map(|index| Some(LogId { term: Term(1), index: LogIndex(index) }));
        let mut unanswered = Unanswered([first, second, second].into());
        let passed = [first, second, second].map(|id| unanswered.answer(Appended::Matched(id)));
        assert_eq!(passed, [Some(Appended::Matched(first)), None, Some(Appended::Matched(second))]);
    }
}
