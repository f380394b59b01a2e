//! What a node counts and times as it works.

use dsm_consistency::log::{Call, Command, Operation};
use dsm_wire::{Request, gossip, objects};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use tokio::time::Instant;

/// One request in this many of its kind is timed. Timing costs as much as serving a read does.
const SAMPLE: u64 = 16;

/// A histogram of times, from 50 µs to 26 s.
#[derive(Clone, Debug)]
pub(crate) struct Durations(pub(crate) Histogram);

impl Default for Durations {
    fn default() -> Self {
        Self(Histogram::new(exponential_buckets(50e-6, 2.0, 20)))
    }
}

impl Durations {
    pub(crate) fn start(&self) -> Timer {
        Timer { durations: self.clone(), started: Instant::now() }
    }
}

/// Records how long it lived.
pub(crate) struct Timer {
    durations: Durations,
    started: Instant,
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.durations.0.observe(self.started.elapsed().as_secs_f64());
    }
}

/// What a client's request is for.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    LogRead,
    LogWrite,
    Lock,
    QuorumQuery,
    QuorumStore,
    GossipRead,
    GossipWrite,
    Other,
}

impl Kind {
    pub(crate) const LABELS: [&str; Self::Other as usize + 1] = [
        "log_read",
        "log_write",
        "lock",
        "quorum_query",
        "quorum_store",
        "gossip_read",
        "gossip_write",
        "other",
    ];

    fn of(request: &Request) -> Self {
        match request {
            Request::Read { .. }
            | Request::ReadBatch { .. }
            | Request::Object { .. }
            | Request::Changes { .. } => Self::LogRead,
            Request::Propose(Command::Call(call)) => match call.operation {
                Operation::Write { .. }
                | Operation::Atomic { .. }
                | Operation::Publish { .. }
                | Operation::WriteBatch { .. }
                | Operation::Discard { .. }
                | Operation::Transact { .. }
                | Operation::Edit { .. }
                | Operation::Push { .. }
                | Operation::Pop { .. }
                | Operation::Acknowledge { .. }
                | Operation::Stage(_) => Self::LogWrite,
                Operation::Create { .. }
                | Operation::CreateObject { .. }
                | Operation::CreateHeaded { .. }
                | Operation::Place { .. }
                | Operation::Delete { .. } => Self::Other,
                Operation::Bind { .. }
                | Operation::Acquire { .. }
                | Operation::Release { .. }
                | Operation::Join { .. }
                | Operation::Arrive { .. }
                | Operation::Break { .. }
                | Operation::Cancel { .. } => Self::Lock,
            },
            Request::Register { request: dsm_quorum::Request::Query(_), .. } => Self::QuorumQuery,
            Request::Register { .. } => Self::QuorumStore,
            Request::Gossip { request: gossip::Request::Read { .. }, .. } => Self::GossipRead,
            Request::Gossip { request: gossip::Request::Write { .. }, .. } => Self::GossipWrite,
            _ => Self::Other,
        }
    }
}

/// Clones count together.
#[derive(Clone, Default)]
pub(crate) struct Meters {
    /// By [`Kind`].
    pub(crate) requests: [(Counter, Durations); Kind::LABELS.len()],
    pub(crate) lock_waits: Durations,
    pub(crate) failures: Counter,
    pub(crate) denials: Counter,
    pub(crate) leader_changes: Counter,
    pub(crate) invalidations: Counter,
}

impl Meters {
    /// The work of all groups counts as the node's, but only the home group's leaders do.
    pub(crate) fn for_data_group(&self) -> Self {
        Self { leader_changes: Counter::default(), ..self.clone() }
    }

    /// Counts a client's request, or each of the accesses that it combines. The timer, if there is
    /// one, must live until the request is answered.
    pub(crate) fn handle_request(&self, request: &Request) -> Option<Timer> {
        let (count, durations) = &self.requests[Kind::of(request) as usize];
        let accesses = match request {
            Request::ReadBatch { ranges, .. } => ranges.len(),
            Request::Object { query: objects::Query::Get(keys), .. } => keys.len(),
            Request::Propose(Command::Call(Call { operation, .. })) => match operation {
                Operation::WriteBatch { diff, .. } => diff.0.len(),
                Operation::Edit { edits, .. } => edits.len(),
                Operation::Push { jobs, .. } => jobs.len(),
                Operation::Acknowledge { claims } => claims.len(),
                _ => 1,
            },
            _ => 1,
        } as u64;
        let before = count.inc_by(accesses);
        let is_sampled = before.next_multiple_of(SAMPLE) < before + accesses;
        match request {
            Request::AwaitClaim { .. } => Some(self.lock_waits.start()),
            // These last until a program writes, which says nothing of the node.
            Request::WaitWhile { .. } | Request::Watch { .. } => None,
            _ => is_sampled.then(|| durations.start()),
        }
    }
}
