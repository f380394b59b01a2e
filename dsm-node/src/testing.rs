//! What the unit tests share: clients on streams in memory, and a log that needs no Raft.
//!
//! The tests run on tokio's paused clock, which moves only when every task waits. So after a sleep,
//! everything that could happen sooner has happened.

use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::log::{Batch, Call, Command, Event, Operation, Proposal, ProposalId};
use dsm_consistency::{
    Format, LogIndex, Model, RegionId, RegionSpec, Registers, RequestId, Sequence, SessionId, Term,
};
use dsm_wire::raft::{Entry, LogId, Payload};
use dsm_wire::{CallId, Failure, Inbox, Outbox, Push, Reply, Response};
use serde::de::DeserializeOwned;
use tokio::io::DuplexStream;
use tokio::time::timeout;

use crate::storage::Machine;
use crate::streams::{ClientStream, Feed, Responder, Streams};

/// The first region that is created.
pub(crate) const REGION: RegionId = RegionId(1);
/// The first session that is opened.
pub(crate) const SESSION: SessionId = SessionId(1);
/// Longer than any delay within a node, and shorter than its timeouts.
pub(crate) const MOMENT: Duration = Duration::from_millis(10);

pub(crate) type Answer = Result<Reply, Failure>;

pub(crate) fn pipe<T: DeserializeOwned>() -> (Outbox, Inbox<T, DuplexStream>) {
    let (near, far) = tokio::io::duplex(1 << 20);
    (Outbox::new(near, Format::LATEST), Inbox::new(far))
}

/// Both ends of a stream of calls.
pub(crate) struct TestClient {
    pub(crate) stream: Arc<ClientStream>,
    inbox: Inbox<Response, DuplexStream>,
    last_call: u64,
}

impl TestClient {
    pub(crate) fn open(streams: &Streams, feed: Option<Arc<Feed>>) -> Self {
        let (outbox, inbox) = pipe();
        Self {
            stream: streams.open(outbox, Default::default(), feed, usize::MAX),
            inbox,
            last_call: 0,
        }
    }

    /// The responder of a new call. Calls are numbered from 1.
    pub(crate) fn call(&mut self) -> Responder {
        self.last_call += 1;
        Responder::new(self.stream.clone(), CallId(self.last_call))
    }

    /// All that arrives until the stream has been quiet for a [`MOMENT`].
    pub(crate) async fn received(&mut self) -> Vec<Response> {
        let mut received = Vec::new();
        while let Ok(Ok(response)) = timeout(MOMENT, self.inbox.next()).await {
            received.push(response);
        }
        received
    }

    pub(crate) async fn answers(&mut self) -> Vec<Answer> {
        let answer = |response| match response {
            Response::Reply(_, answer) => Some(answer),
            Response::Push(_) => None,
        };
        self.received().await.into_iter().filter_map(answer).collect()
    }

    /// The pushes, less those that only give the feed's position.
    pub(crate) async fn pushes(&mut self) -> Vec<Push> {
        let push = |response| match response {
            Response::Push(Push::Reached(_) | Push::Position(_)) | Response::Reply(..) => None,
            Response::Push(push) => Some(push),
        };
        self.received().await.into_iter().filter_map(push).collect()
    }
}

pub(crate) fn open_session() -> Command {
    Command::Open { label: "test".parse().unwrap(), timeout: Duration::from_secs(10) }
}

pub(crate) fn call(sequence: u64, operation: Operation) -> Command {
    let request_id = RequestId { session: SESSION, sequence: Sequence(sequence) };
    Command::Call(Call { request_id, floor: Sequence(0), after: None, operation })
}

/// The first call of the session, which creates a region of 1 MiB.
pub(crate) fn create(model: Model, registers: Option<Registers>) -> Command {
    let spec = RegionSpec { size: 1 << 20, model, cached: registers.is_none(), registers };
    call(1, Operation::Create { name: "r".parse().unwrap(), spec })
}

pub(crate) fn store_word(sequence: u64, offset: u64, word: u64) -> Command {
    let data = word.to_le_bytes().to_vec().into();
    call(sequence, Operation::Write { region: REGION, offset, data, fence: None })
}

/// Applies one entry, all of whose commands must succeed.
pub(crate) fn apply(machine: &mut Machine, commands: Vec<Command>) -> Vec<Event> {
    let proposal = |command| Proposal { id: ProposalId(0), command };
    let batch = Batch { term: Term(1), proposals: commands.into_iter().map(proposal).collect() };
    let id = LogId { term: Term(1), index: LogIndex(machine.index().0 + 1) };
    let mut events = Vec::new();
    machine.apply(&Entry { id, payload: Payload::Batch(batch.into()) }, &mut events);
    assert!(!events.iter().any(|event| matches!(event, Event::Answered(_, Err(_)))), "{events:?}");
    events
}
