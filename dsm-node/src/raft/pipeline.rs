//! Sends appends to a follower without waiting for each answer.

use std::collections::VecDeque;
use std::time::Duration;

use dsm_wire::raft::{Append, Appended, LogId};
use dsm_wire::{FrameError, Inbox, Outbox};
use futures::{Stream, StreamExt};

use super::Network;
use crate::tasks::until;

/// How many appends may be unanswered.
const WINDOW: usize = 64;
/// No more are taken while this much is waiting for the network.
const QUEUE: usize = 512 << 10;
/// A follower that has a connection but answers nothing for this long is tried afresh.
const STALL: Duration = Duration::from_secs(30);

/// How long the news of a commit waits for an entry to travel with.
const PIGGYBACK: Duration = Duration::from_millis(1);

/// Takes each append from openraft only when there is a new entry, or after a short wait.
///
/// openraft would follow every commit with an empty append to announce it, which doubles the messages
/// of a steady writer. Left alone, it puts the news in with the next entry. Nothing is held back while
/// a follower is relaying calls, because its answers wait for that news.
pub(super) fn piggyback(
    first: Append,
    rest: impl Stream<Item = Append> + Unpin,
    network: Network,
) -> impl Stream<Item = Append> {
    let state = (end_of(&first), rest, network);
    let rest = futures::stream::unfold(state, |(sent, mut rest, network)| async move {
        if !network.peers.are_relaying() {
            let storage = &network.storage;
            let has_more = until(&storage.appended, || storage.log.lock().last() != sent);
            tokio::time::timeout(PIGGYBACK, has_more).await.ok();
        }
        let append = rest.next().await?;
        let state = (end_of(&append), rest, network);
        Some((append, state))
    });
    futures::stream::iter([first]).chain(rest)
}

fn end_of(append: &Append) -> Option<LogId> {
    append.entries.last().map(|entry| entry.id).or(append.previous)
}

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
}

impl<S: Stream<Item = Append> + Unpin> Pipeline<S> {
    pub(super) fn new(appends: S, outbox: Outbox, inbox: Inbox<Appended>) -> Self {
        Self { appends: Some(appends), outbox, inbox, unanswered: Unanswered::default() }
    }

    /// The next answer; `None` once every append has been sent and answered.
    pub(super) async fn next(&mut self) -> Option<Result<Appended, FrameError>> {
        while self.appends.is_some() || !self.unanswered.0.is_empty() {
            let waiting = self.unanswered.0.len();
            let has_room = waiting == 0 || (waiting < WINDOW && self.outbox.queued() < QUEUE);
            let appends = self.appends.as_mut().filter(|_| has_room);
            tokio::select! {
                biased;
                answer = self.inbox.next() => {
                    if let Some(answer) = answer.map(|answer| self.unanswered.answer(answer)).transpose() {
                        return Some(answer);
                    }
                }
                Some(append) = async { Some(appends?.next().await) } => match append {
                    Some(append) => {
                        self.unanswered.0.push_back(end_of(&append));
                        self.outbox.send(&append);
                    }
                    None => self.appends = None,
                },
                () = tokio::time::sleep(STALL), if waiting > 0 => return Some(Err(FrameError::Ended)),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use dsm_consistency::{LogIndex, Term};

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
