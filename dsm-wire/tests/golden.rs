//! Pins the bytes of each format.
//!
//! bincode has no schema: adding a field, or reordering variants, silently changes what old bytes
//! mean. So no line of a `format-N.txt` is ever edited, and a new variant adds a line to the latest.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::gossip::{Holdings, Position, ProcessId, Update, Vector, Write};
use dsm_consistency::lease::LeaseId;
use dsm_consistency::limits::Limits;
use dsm_consistency::log::*;
use dsm_consistency::*;
use dsm_quorum::{
    CellId, Epoch, Page, Query, QuorumError, QuorumSystem, Store, Tag, Tagged, WriteId,
};
use dsm_wire::{gossip, raft, *};
use serde::Serialize;
use serde::de::DeserializeOwned;

const REGION: RegionId = RegionId(300);
const NODE: NodeId = NodeId(0x0102_0304_0506_0708);
const INDEX: LogIndex = LogIndex(70_000);
const REQUEST_ID: RequestId = RequestId { session: SessionId(4), sequence: Sequence(5) };
const LOG_ID: raft::LogId = raft::LogId { term: Term(2), index: INDEX };
const VOTE: raft::Vote = raft::Vote { term: Term(2), node: NODE, committed: true };

/// A released file never changes, so the second holds the refusals and failures that the first lacks.
const FORMAT_1: &str = concat!(include_str!("format-1.txt"), include_str!("format-1-refusals.txt"));
const FORMAT_2: &str = include_str!("format-2.txt");

/// Pins values of format 1.
fn pin<T: Serialize + DeserializeOwned + PartialEq + Debug>(
    kind: &str,
    values: impl IntoIterator<Item = T>,
) {
    pin_in(FORMAT_1, kind, values);
}

/// Pins values that format 2 has added, each of which must say so.
fn pin_2<T: Serialize + DeserializeOwned + PartialEq + Debug + Versioned>(
    kind: &str,
    values: impl IntoIterator<Item = T>,
) {
    let values: Vec<T> = values.into_iter().collect();
    for value in &values {
        assert_eq!(value.format(), Format::V2, "{value:?}");
    }
    pin_in(FORMAT_2, kind, values);
}

/// Each value must encode as its line of the file says, and that line must decode to it.
fn pin_in<T: Serialize + DeserializeOwned + PartialEq + Debug>(
    file: &str,
    kind: &str,
    values: impl IntoIterator<Item = T>,
) {
    let golden: BTreeMap<&str, &str> =
        file.lines().filter_map(|line| line.split_once(' ')).collect();
    let values: Vec<T> = values.into_iter().collect();
    let next = format!("{kind}-{}", values.len());
    assert!(!golden.contains_key(&*next), "{next} is pinned, and no longer checked");
    let mut wrong = String::new();
    for (at, value) in values.into_iter().enumerate() {
        let (name, bytes) = (format!("{kind}-{at}"), codec::encode(&value));
        if golden.get(&*name) != Some(&&*hex::encode(&bytes)) {
            wrong += &format!("{name} {}\n", hex::encode(&bytes));
        }
        assert_eq!(codec::decode::<T>(&bytes).unwrap(), value);
    }
    assert!(wrong.is_empty(), "these are not the pinned bytes:\n{wrong}");
}

fn name() -> Name {
    "é".parse().unwrap()
}

fn diff() -> Diff {
    Diff::single(4096, "hi".into())
}

fn vector() -> Vector {
    let mut vector = Vector::default();
    vector.raise(NODE, 3);
    vector
}

fn write() -> Write {
    Write { process: ProcessId(6), sequence: Sequence(7), time: Some(8), diff: diff().into() }
}

fn cells() -> Vec<(CellId, Tagged)> {
    vec![(
        CellId(1),
        Tagged {
            tag: Tag { counter: 2, write: WriteId { client: 3, serial: 4 } },
            value: "v".into(),
        },
    )]
}

fn registers(system: QuorumSystem) -> Registers {
    Registers { cell: 8, replicas: vec![NODE], system, epoch: Epoch(1) }
}

fn spec(registers: Option<Registers>) -> RegionSpec {
    RegionSpec { size: 1 << 40, model: Model::Entry, cached: true, registers }
}

fn view() -> View {
    let member = |standing| Member {
        id: NODE,
        name: name(),
        address: Some("a:1".into()),
        voter: true,
        standing,
    };
    View {
        term: Term(2),
        leader: Some(NODE),
        members: [Standing::Voter, Standing::Replica, Standing::Leaving].map(member).into(),
        since: INDEX,
    }
}

#[test]
fn the_log() {
    let (region, claim, changes) =
        (REGION, Sequence(9), || Changes { staged: vec![Sequence(1)], diff: diff() });
    let models = "linearizable sequential weak release lazy-release entry abd abd-regular causal causal-memory pram slow";
    pin("model", [models.split(' ').map(|model| model.parse().unwrap()).collect::<Vec<Model>>()]);
    pin(
        "quorums",
        [
            QuorumSystem::Majority { replicas: 3 },
            QuorumSystem::Weighted { weights: vec![2], read: 1, write: 2 },
            QuorumSystem::Grid { rows: vec![2] },
        ],
    );
    pin(
        "atomic",
        [
            Atomic::FetchAdd(1),
            Atomic::Swap(2),
            Atomic::CompareAndSwap { expected: 3, new: 4 },
            Atomic::StoreConditional { version: INDEX, new: 5 },
        ],
    );
    pin(
        "operation",
        [
            Operation::Write { region, offset: 1, data: "hi".into(), fence: Some(claim) },
            Operation::Atomic { region, offset: 8, atomic: Atomic::Swap(1), changes: changes() },
            Operation::Create {
                name: name(),
                spec: spec(Some(registers(QuorumSystem::Majority { replicas: 1 }))),
            },
            Operation::Delete { region },
            Operation::Publish { region, changes: changes() },
            Operation::Stage(diff()),
            Operation::Bind { region, lock: name(), range: 1..2 },
            Operation::Acquire { region, lock: name(), mode: LockMode::Exclusive, wait: false },
            Operation::Release { claim, changes: changes() },
            Operation::Join { region, barrier: name(), parties: 2 },
            Operation::Arrive { claim, round: 1, changes: changes() },
            Operation::Break { claim, round: 1 },
            Operation::Cancel { claims: vec![claim] },
            Operation::WriteBatch { region, diff: diff().into() },
        ],
    );
    let session = REQUEST_ID.session;
    pin(
        "command",
        [
            Command::Call(Call {
                request_id: REQUEST_ID,
                floor: Sequence(1),
                after: Some(Sequence(2)),
                operation: Operation::Delete { region },
            }),
            Command::Open { label: name(), timeout: Duration::from_millis(1500) },
            Command::Renew { session, floor: claim },
            Command::Close { session },
            Command::Grace { session, renewal: INDEX },
            Command::Expire { session, renewal: INDEX },
            Command::SetLimits(Limits { resident_bytes: 1, regions: 2, sessions: 3 }),
            Command::Retarget { region, target: registers(QuorumSystem::Grid { rows: vec![1] }) },
            Command::Publish { region, epoch: Epoch(1) },
            Command::RaiseTokens(FencingToken(1)),
            Command::Delete(region),
        ],
    );
    pin(
        "outcome",
        [
            Outcome::Done,
            Outcome::Word { before: 2, stored: true },
            Outcome::Created(region),
            Outcome::Opened(session),
            Outcome::Released(INDEX),
            Outcome::Busy,
        ],
    );
    pin(
        "refusal",
        [
            Refusal::NoSuchRegion { region: name() },
            Refusal::MemoryFull { limit: 1 },
            Refusal::SessionEnded,
            Refusal::LockLost,
            Refusal::Malformed,
            Refusal::RegionDeleted,
            Refusal::RegionExists { region: name() },
            Refusal::RegionSize { size: 1 },
            Refusal::CellSize { cell: 1, size: 2 },
            Refusal::Quorums(QuorumError::Size(1)),
            Refusal::Quorums(QuorumError::EmptyRow),
            Refusal::Quorums(QuorumError::Threshold { threshold: 1, total: 2 }),
            Refusal::RepeatedReplica,
            Refusal::Unsupported { region: name(), model: Model::Abd, feature: Feature::Locks },
            Refusal::OutOfRange { region: name(), size: 1, offset: 2, len: 3 },
            Refusal::Misaligned { region: name(), offset: 1 },
            Refusal::PartialCell { region: name(), cell: 1, offset: 2, len: 3 },
            Refusal::AccessTooLarge { len: 1 },
            Refusal::ReleaseTooLarge { len: 1 },
            Refusal::TooManyRegions { limit: 1 },
            Refusal::TooManySessions { limit: 1 },
            Refusal::TooManyClaims { limit: 1 },
            Refusal::SessionTimeout,
            Refusal::Abandoned,
            Refusal::TooManyCalls,
            Refusal::OutOfOrder,
            Refusal::PredecessorFailed,
            Refusal::SharedLock { lock: name() },
            Refusal::LockRequired { region: name() },
            Refusal::NotBound { lock: name(), range: 1..2 },
            Refusal::BindingConflict { range: 1..2, lock: name(), bound: 3..4 },
            Refusal::Empty,
            Refusal::BarrierSize { barrier: name(), parties: 1, asked: 2 },
            Refusal::BarrierFull { barrier: name(), parties: 1 },
            Refusal::BarrierBroken,
            Refusal::Forgotten,
        ],
    );
}

#[test]
fn calls() {
    let (region, epoch) = (REGION, Epoch(1));
    let (register, gossip) = (
        |request| Request::Register { region, epoch, request },
        |request| Request::Gossip { region, request },
    );
    let address = || "a:1".to_owned().try_into().unwrap();
    let requests = [
        Request::Propose(Command::Close { session: SessionId(1) }),
        Request::Read { region, offset: 1, len: 2, keep: Some(3) },
        register(dsm_quorum::Request::Query(Query { cells: CellId(1)..CellId(2), values: true })),
        register(dsm_quorum::Request::Store(Store { cells: cells() })),
        gossip(gossip::Request::Attach),
        gossip(gossip::Request::Read { offset: 1, len: 2, keep: true }),
        gossip(gossip::Request::Write { write: write(), sent_at: Some(1) }),
        gossip(gossip::Request::Flush(vector())),
        Request::CatchUp,
        Request::AwaitClaim { request_id: REQUEST_ID, since: 1 },
        Request::WaitWhile { region, offset: 8, value: 1 },
        Request::Forget(CallId(1)),
        Request::RenewLease { asked: 1 },
        Request::Invalidated { serial: 1 },
        Request::Unsubscribe { region, pages: vec![PageNumber(1)] },
        Request::Find(name()),
        Request::AwaitRegion(region),
        Request::Catalog { after: region },
        Request::Locks { region, after: Some(name()) },
        Request::Status,
        Request::Forward(vec![Proposal {
            id: ProposalId(1),
            command: Command::Close { session: SessionId(2) },
        }]),
        Request::ReadIndex,
        Request::Members(Some(MemberChange::Add { name: name(), address: address(), voter: true })),
        Request::Members(Some(MemberChange::Remove { name: name() })),
        Request::Members(Some(MemberChange::Replace { name: name(), address: Some(address()) })),
        Request::Scan { region, epoch, from: CellId(2), seal: true },
        Request::Drain(INDEX),
        Request::Position(region),
        Request::Raft(raft::Request::Vote(raft::Candidacy {
            vote: VOTE,
            last: Some(LOG_ID),
            transfer: true,
        })),
        Request::ReadBatch { region, ranges: vec![1..2, 3..5] },
    ];
    pin("request", requests.map(|request| Envelope(CallId(9), request)));

    let position = || Position { applied: vector(), time: 1, incarnation: 2 };
    let line = vec![LockEntry {
        session: SessionId(1),
        label: name(),
        mode: LockMode::Shared,
        token: Some(FencingToken(2)),
    }];
    let replies = [
        Ok(Reply::Done),
        Ok(Reply::Outcome(Outcome::Busy)),
        Ok(Reply::Data { bytes: "hi".into(), version: INDEX }),
        Ok(Reply::Register(dsm_quorum::Reply::Held(cells()))),
        Ok(Reply::Position(position())),
        Ok(Reply::Claim(
            ClaimState::Granted(Grant { token: FencingToken(1), bound: 2..3, changes: diff() }),
            INDEX,
        )),
        Ok(Reply::Word(1)),
        Ok(Reply::Regions(vec![RegionInfo { id: region, name: name(), spec: spec(None) }])),
        Ok(Reply::Locks(vec![LockReport { name: name(), bound: Some(1..2), line }])),
        Ok(Reply::Cells(Page { cells: cells(), next: Some(CellId(2)) })),
        Ok(Reply::Pending(Some("step".into()))),
        Ok(Reply::Index(INDEX)),
        Ok(Reply::Raft(raft::Reply::Ballot {
            vote: VOTE,
            granted: true,
            last: None,
            last_contact: Duration::from_secs(3),
        })),
        Err(Failure::Refused(Refusal::LockLost)),
        Err(Failure::Forbidden(Role::Admin)),
        Err(Failure::NoLeader),
        Err(Failure::Moved(None)),
        Err(Failure::Uncertain),
        Err(Failure::Overloaded),
        Err(Failure::Behind),
        Err(Failure::Backlog),
        Err(Failure::NoQuorum(name())),
    ];
    pin("reply", replies.map(|reply| Response::Reply(CallId(9), reply)));
    let pushes = [
        Push::View(view()),
        Push::Reached(INDEX),
        Push::Position(position()),
        Push::Fill { region, first: PageNumber(1), bytes: "hi".into() },
        Push::Update { region, diff: diff() },
        Push::Invalidate { region, pages: vec![PageNumber(1)], serial: Some(2) },
        Push::Lease { id: LeaseId { term: Term(1), serial: 2 }, asked: 3 },
    ];
    pin("push", pushes.map(Response::Push));
}

#[test]
fn greetings_and_peers() {
    let founders = Founders([(name(), NODE)].into());
    let (cluster, from) =
        (Some(founders.cluster()), Some(Introduction { node: NODE, address: "a:1".into() }));
    pin("hello", [Hello { cluster, node: Some(NODE), from }]);
    pin(
        "welcome",
        [Welcome {
            name: name(),
            node: NODE,
            founders: Some(founders),
            cluster,
            members: vec![NODE],
        }],
    );
    pin(
        "purpose",
        [
            StreamKind::Calls,
            StreamKind::Control,
            StreamKind::Ordered(INDEX),
            StreamKind::Appends,
            StreamKind::Snapshot,
            StreamKind::Replica(REGION),
            StreamKind::Gossip,
            StreamKind::Backup,
        ],
    );

    let contact = raft::Contact { name: "n1".into(), address: None, standing: Standing::Replica };
    let membership =
        raft::Membership { voters: vec![[NODE].into()], nodes: [(NODE, contact)].into() };
    let payloads = [
        raft::Payload::Blank,
        raft::Payload::Batch(Arc::new(Batch { term: Term(2), proposals: vec![] })),
        raft::Payload::Membership(membership.clone()),
    ];
    let entries = payloads.map(|payload| raft::Entry { id: LOG_ID, payload }).into();
    pin("append", [raft::Append { vote: VOTE, previous: None, entries, committed: Some(LOG_ID) }]);
    pin(
        "appended",
        [
            raft::Appended::Matched(Some(LOG_ID)),
            raft::Appended::Conflict(LOG_ID),
            raft::Appended::HigherVote(VOTE),
        ],
    );
    pin(
        "snapshot",
        [raft::Snapshot::End {
            vote: VOTE,
            applied: raft::Applied { last: Some(LOG_ID), membership_id: None, membership },
        }],
    );

    let update = Arc::new(Update { origin: NODE, number: 4, after: vector(), write: write() });
    pin(
        "gossip",
        [
            gossip::Message::Have(Holdings { applied: vector(), trimmed: Vector::default() }),
            gossip::Message::Update(update),
            gossip::Message::End,
        ],
    );
}

#[test]
fn format_2_adds_upgrades() {
    let upgrade = Command::Upgrade(Format::V2);
    let proposals = vec![Proposal { id: ProposalId(9), command: upgrade.clone() }];
    let batch = Arc::new(Batch { term: Term(2), proposals: proposals.clone() });
    pin_2("command", [upgrade]);
    pin_2(
        "request",
        [Request::Versions, Request::Upgrade(Format::V2), Request::Forward(proposals)],
    );

    let versions = Versions {
        release: "0.1.1".into(),
        speaks: Format(3),
        directory: Format::V2,
        cluster: Format::V1,
    };
    let obstacles = Obstacles { format: Format::V2, old: vec![name()], absent: vec![] };
    let too_old = MemberRefusal::TooOld { name: name(), address: "a:1".into(), format: Format::V2 };
    let answers = [
        Ok(Reply::Versions(versions)),
        Err(Refusal::NeedsUpgrade(Format::V2).into()),
        Err(too_old.into()),
        Err(MemberRefusal::NotUpgradable(obstacles).into()),
    ];
    for answer in answers.clone() {
        let told = downgrade(answer, Format::V1);
        assert!(told.format() == Format::V1 && told.is_err(), "{told:?}");
    }
    pin_2("response", answers.map(|answer| Response::Reply(CallId(1), answer)));

    let mut machine = StateMachine::default();
    assert!(machine.clone().into_pieces().all(|piece| piece.format() == Format::V1));
    machine.apply(INDEX, Term(2), &batch, &mut Vec::new());
    pin_2("snapshot", machine.into_pieces().take(1).map(raft::Snapshot::Piece));

    let entries = vec![raft::Entry { id: LOG_ID, payload: raft::Payload::Batch(batch) }];
    pin_2("append", [raft::Append { vote: VOTE, previous: None, entries, committed: None }]);
}

#[test]
fn format_2_adds_discards() {
    let session = SessionId(1);
    let call = |sequence, operation| {
        let request_id = RequestId { session, sequence: Sequence(sequence) };
        Command::Call(Call { request_id, floor: Sequence(0), after: None, operation })
    };
    let discard = call(1, Operation::Discard { region: RegionId(1), offset: 4096, len: 1 << 32 });
    pin_2("discard", [discard.clone()]);
    let unsupported =
        Refusal::Unsupported { region: name(), model: Model::Abd, feature: Feature::Discards };
    pin_2("discard-refusal", [unsupported, Refusal::LockHeld { lock: name() }]);

    let spec = RegionSpec { size: 1 << 40, model: Model::Weak, cached: true, registers: None };
    let commands = [
        Command::Open { label: name(), timeout: Duration::from_secs(1) },
        call(0, Operation::Create { name: name(), spec }),
        discard,
    ];
    let proposals = commands.map(|command| Proposal { id: ProposalId(9), command }).into();
    let mut machine = StateMachine::default();
    machine.apply(INDEX, Term(2), &Batch { term: Term(2), proposals }, &mut Vec::new());
    let added: Vec<_> = machine.into_pieces().filter(|piece| piece.format() > Format::V1).collect();
    assert_eq!(added.len(), 1);
    pin_2("discard-piece", added);
}

#[test]
fn format_2_adds_runs_and_health() {
    let run = runs::Run { number: 2, id: 0x0102_0304_0506_0708 };
    let position = runs::WalPosition { segment: 3, offset: 70_000 };
    let seen = Some(runs::Sighting { run, position });
    pin_2("runs-stream", [StreamKind::Runs]);
    pin_2(
        "runs",
        [
            runs::Message::Hello(run),
            runs::Message::Challenge(runs::Challenge { seen, has_twin: true }),
            runs::Message::Passed,
            runs::Message::Pulse(runs::Pulse { position, is_stalled: true, disk_room: Some(9) }),
        ],
    );

    pin_2("health-request", [Request::Health]);
    let health = Health { why_not_ready: Some("a".into()), warnings: vec!["b".into()] };
    let full = Err(Refusal::DiskFull { limit: 9 }.into());
    assert_eq!(downgrade(full.clone(), Format::V1), Err(Refusal::MemoryFull { limit: 9 }.into()));
    let answers = [Ok(Reply::Health(health)), full, Err(Failure::TooSlow)];
    pin_2("health-response", answers.map(|answer| Response::Reply(CallId(1), answer)));
}

#[test]
fn format_2_adds_objects_and_transactions() {
    use dsm_consistency::object::*;
    let key = || "é".parse::<Key>().unwrap();
    let value = || bytes::Bytes::from("7");
    let ttl = Duration::from_millis(1500);
    let (map, queue) = (Kind::Map(Encoding::Json), Kind::Queue(Encoding::Raw));
    let job = || Job { value: value(), attempts: 2 };
    let call = |sequence, operation| {
        let request_id = RequestId { session: SessionId(1), sequence: Sequence(sequence) };
        Command::Call(Call { request_id, floor: Sequence(sequence), after: None, operation })
    };

    let lifetimes =
        [Lifetime::Permanent, Lifetime::Ttl(ttl), Lifetime::Session, Lifetime::Unchanged];
    let keys = ["a", "b", "c", "d"].map(|key| key.parse::<Key>().unwrap());
    let mut writes: Vec<_> =
        keys.into_iter().zip(lifetimes.map(|it| Some((value(), it)))).collect();
    writes.push((key(), None));
    let edits = vec![
        Edit::Transaction(Transaction { conditions: vec![(key(), Version(0))], writes }),
        Edit::Add { key: key(), amount: -3, lifetime: Lifetime::Permanent },
    ];
    let transaction = ByteTransaction { expected: diff().0, writes: diff().into() };
    let tick = Stopwatch::start(0x0102_0304, LogIndex(0), Moment(0)).stamp(Moment(0) + ttl);
    let commands = [
        Command::Tick(tick),
        call(0, Operation::CreateObject { name: name(), kind: map, cached: true }),
        call(1, Operation::CreateObject { name: "q".parse().unwrap(), kind: queue, cached: false }),
        call(2, Operation::Edit { region: RegionId(1), edits: edits.into(), fence: None }),
        call(3, Operation::Push { region: RegionId(2), jobs: vec![job()] }),
        call(4, Operation::Pop { region: RegionId(2), wait: true }),
        call(5, Operation::Pop { region: RegionId(2), wait: true }),
        call(6, Operation::Transact { region: REGION, transaction, fence: Some(Sequence(1)) }),
        call(7, Operation::Acknowledge { claims: vec![Sequence(5)] }),
        Command::ExpireKeys { region: RegionId(1), keys: vec![key()] },
    ];
    pin_2("object-command", commands.clone());

    let open = Command::Open { label: name(), timeout: Duration::from_secs(1) };
    let proposals = [open].into_iter().chain(commands);
    let proposals = proposals.map(|command| Proposal { id: ProposalId(9), command }).collect();
    let mut machine = StateMachine::default();
    machine.apply(INDEX, Term(2), &Batch { term: Term(2), proposals }, &mut Vec::new());
    // Replicas of different releases must count the same against the limit.
    assert_eq!(machine.resident_bytes(), 1323);
    pin_2("object-piece", machine.into_pieces().filter(|piece| piece.format() > Format::V1));

    let queries = [
        objects::Query::Get(vec![key()]),
        objects::Query::Keep { key: key(), asked: 9 },
        objects::Query::Scan { prefix: key(), after: Some(key()) },
        objects::Query::Count,
    ];
    pin_2("object-query", queries.map(|query| Request::Object { region: REGION, query }));
    let watch =
        Request::Watch { region: REGION, prefix: key(), after: Version(8), is_urgent: true };
    pin_2("object-request", [watch, Request::Listings { after: REGION }]);

    let entry = || Entry { value: value(), version: Version(8) };
    let info = || RegionInfo { id: REGION, name: name(), spec: RegionSpec::of_object(true) };
    let page =
        objects::Page { entries: vec![(key(), entry())], version: Version(9), is_last: true };
    let revision = Revision { version: Version(8), changes: vec![(key(), Some(value()))] };
    let edited = Edited { version: Version(8), sum: Some(-3) };
    let listing = objects::Listing { info: info(), kind: map, resident_bytes: 9, items: Some(1) };
    let replies = [
        Reply::Object(info(), queue),
        Reply::Items(objects::Reply::Values(vec![Some(entry()), None])),
        Reply::Items(objects::Reply::Page(page)),
        Reply::Items(objects::Reply::Count(3)),
        Reply::Items(objects::Reply::Revisions { revisions: vec![revision], through: Version(9) }),
        Reply::Items(objects::Reply::Overrun),
        Reply::Listings(vec![listing]),
        Reply::Outcome(Outcome::Edited(vec![Ok(edited), Err(Refusal::TimeToLive)])),
        Reply::Claim(ClaimState::Delivered(job()), INDEX),
    ];
    assert_eq!(downgrade(Ok(replies[0].clone()), Format::V1), Err(Refusal::Malformed.into()));
    pin_2("object-reply", replies);
    pin_2("object-push", [Push::FillKey { region: REGION, key: key(), entry: Some(entry()) }]);
    pin_2(
        "object-refusal",
        [
            Refusal::WrongKind { region: name(), found: Kind::Bytes, wanted: map },
            Refusal::NoBytes { region: name() },
            Refusal::KeyTooLong { len: 9 },
            Refusal::ValueTooLarge { len: 9 },
            Refusal::TransactionTooLarge { steps: 8, bytes: 9 },
            Refusal::ConditionTooLarge { len: 9 },
            Refusal::NotAnInteger { key: key() },
            Refusal::Overflow { key: key(), value: 8, amount: 9 },
            Refusal::VersionConflict { key: key(), expected: Version(8), found: Version(9) },
            Refusal::BytesConflict { offset: 9, found: value() },
            Refusal::Unsupported {
                region: name(),
                model: Model::Abd,
                feature: Feature::Transactions,
            },
        ],
    );
    pin_2(
        "object-backup",
        [
            backup::Item::Format(Format::V2),
            backup::Item::Object(backup::Object { name: name(), kind: map, cached: true }),
            backup::Item::Entries(vec![Portable { key: key(), value: value(), ttl: Some(ttl) }]),
            backup::Item::Jobs(vec![job()]),
        ],
    );
}

#[test]
fn views_and_arrays_are_pinned() {
    let spec = RegionSpec { size: 8192, model: Model::Release, cached: true, registers: None };
    let operation = Operation::CreateHeaded { name: name(), spec, head: "head".into() };
    let call = Call { request_id: REQUEST_ID, floor: Sequence(5), after: None, operation };
    pin_2("view-command", [Command::Call(call)]);
    let pages = PageNumber(1)..PageNumber(3);
    let since = Some(LogIndex(9));
    pin_2(
        "view-request",
        [Request::Changes { region: REGION, pages: pages.clone(), since, floor: INDEX }],
    );
    let feature = Feature::Views;
    pin_2("view-refusal", [Refusal::Unsupported { region: name(), model: Model::Abd, feature }]);

    let mut memory = Memory::default();
    pin_2("view-reply", [Reply::Changes(memory.changes(pages.clone(), None), INDEX)]);
    // A page is too long for a line of the file.
    memory.write(4096, &[7; 4096], INDEX);
    let expected = [&[1, 1, 0xfb, 0x00, 0x10][..], &[7; 4096], &[0, 3]].concat();
    assert_eq!(codec::encode(&memory.changes(pages, since)), expected);
}

#[test]
fn groups_are_pinned() {
    use dsm_consistency::group::{self, Blueprint, GroupTable, Placed, Placement, Quota};
    use dsm_wire::groups::*;

    let id = GroupId(2);
    let host =
        group::Host { node: NODE, replica: NodeId(9), since: TableVersion(3), is_leaving: true };
    let group = |quota| group::Group {
        request: 1,
        founders: [(name(), NODE)].into(),
        hosts: vec![host],
        quota,
        used_bytes: 5,
        is_serving: true,
    };
    let table = Arc::new(GroupTable {
        version: TableVersion(4),
        last_group: id,
        groups: [(GroupId(1), group(Quota::Fixed(6))), (id, group(Quota::Shared(7)))].into(),
        limits: [(NODE, 8)].into(),
        home_quota: Some(10),
    });
    let region = id.before_first_region().next().unwrap();
    let blueprints = [
        Blueprint::Bytes(spec(None)),
        Blueprint::Headed(spec(None), "head".into()),
        Blueprint::Object { kind: object::Kind::Map(object::Encoding::Json), cached: true },
    ];
    let placements = [Placement::Anywhere, Placement::Beside(name()), Placement::In(id)];
    let place = |(blueprint, placement): (Blueprint, Placement)| {
        let operation = Operation::Place { name: name(), blueprint: blueprint.into(), placement };
        Command::Call(Call { request_id: REQUEST_ID, floor: Sequence(5), after: None, operation })
    };
    pin_2("group-place", blueprints.clone().into_iter().zip(placements).map(place));
    let [blueprint, ..] = blueprints;
    let last_token = FencingToken(11);
    pin_2(
        "group-command",
        [
            Command::SetGroups { table: table.clone(), is_forced: true },
            Command::Adopt(Arc::new(Placed {
                id: region,
                name: name(),
                blueprint,
                floor: last_token,
            })),
            Command::Free { regions: vec![region], last_token },
        ],
    );
    let new = NewGroups { request: 1, count: 2, replicas: 3, nodes: vec![name()], quota: Some(4) };
    pin_2(
        "group-request",
        [
            Request::Groups,
            Request::Hosting,
            Request::Regroup(GroupChange::Add(new)),
            Request::Regroup(GroupChange::Move { group: id, from: name(), to: name() }),
            Request::Regroup(GroupChange::Balance),
            Request::Regroup(GroupChange::Remove { group: id, is_forced: true }),
            Request::HomeContact,
        ],
    );
    let health = Health { why_not_ready: Some("why".into()), warnings: vec!["mind".into()] };
    let status = ReplicaStatus {
        id: NODE,
        view: view(),
        is_settled: true,
        applied: INDEX,
        resident_bytes: 1,
        health,
    };
    pin_2(
        "group-reply",
        [
            Reply::Elsewhere(region),
            Reply::Groups(Groups { table, regions: [(id, 1)].into(), applied: INDEX }),
            Reply::Hosting(Hosting {
                limit: 1,
                home_bytes: 2,
                old_clients: 3,
                replicas: [(id, status)].into(),
            }),
        ],
    );
    pin_2(
        "group-refusal",
        [
            Refusal::NoSuchGroup { group: id },
            Refusal::QuorumsNeedHome { region: name() },
            Refusal::OutOfRegionIds { group: id },
        ],
    );
    let refusals = [
        GroupRefusal::Shape { most: 1 },
        GroupRefusal::TooFewNodes { replicas: 1, nodes: 2 },
        GroupRefusal::NotRunning { name: name() },
        GroupRefusal::OutOfIds { most: 1, added: 2 },
        GroupRefusal::Crowded { name: name(), most: 1 },
        GroupRefusal::NoRoom { name: name(), needed: 1, limit: 2 },
        GroupRefusal::NotAHost { group: id, name: name() },
        GroupRefusal::AlreadyAHost { group: id, name: name() },
        GroupRefusal::NoMajority { group: id },
        GroupRefusal::NoSuccessor { group: id, name: name() },
        GroupRefusal::NotEmpty { group: id, regions: 1, first: name() },
    ];
    pin_2("group-failure", refusals.map(|refusal| Failure::Declined(refusal.into())));
    pin_2("group-backup", [backup::Item::Group(id)]);
    pin_2("group-stream", [StreamKind::GroupBackup]);
    pin_in(FORMAT_2, "group-cut", [Cut::Held(vec![id]), Cut::Confirm, Cut::Confirmed]);
}

#[test]
fn owners_and_revocations_are_pinned() {
    let owner = dsm_consistency::access::Owner(std::array::from_fn(|at| at as u8));
    let commands = [
        Command::OpenFor { owner, label: name(), timeout: Duration::from_secs(1) },
        Command::Revoke(vec![name()]),
    ];
    pin_2("access-command", commands.clone());
    let proposals = commands.map(|command| Proposal { id: ProposalId(9), command }).into();
    let mut machine = StateMachine::default();
    machine.apply(INDEX, Term(2), &Batch { term: Term(2), proposals }, &mut Vec::new());
    let mut restored = StateMachine::default();
    for piece in machine.clone().into_pieces() {
        restored.restore(codec::decode(&codec::encode(&piece)).unwrap()).unwrap();
    }
    assert_eq!(restored, machine);
    pin_2("access-piece", machine.into_pieces().filter(|piece| piece.format() > Format::V1));

    pin_2("access-request", [Request::Revoked]);
    pin_2("access-reply", [Reply::Revoked([name()].into())]);
    pin_2("access-runs", [runs::Message::Revoked([name()].into())]);
    pin_2("access-backup", [backup::Item::Revoked([name()].into())]);
    let refusals = [
        Refusal::OutOfReach { holder: name(), region: name() },
        Refusal::ReadOnly { holder: name(), region: Some(name()) },
        Refusal::UnknownWrite,
        Refusal::RevokesItself { holder: name() },
        Refusal::TooManyRevoked,
    ];
    for denial in &refusals[..3] {
        assert_eq!(
            downgrade(Err(denial.clone().into()), Format::V1),
            Err(Failure::Forbidden(Role::Client))
        );
    }
    pin_2("access-refusal", refusals);

    // Nodes of different releases must take a holder for the same owner.
    let rights = dsm_consistency::access::Rights::new([(
        "a*".parse().unwrap(),
        dsm_consistency::access::Access::Read,
    )]);
    let holder = dsm_wire::Holder { name: name(), role: Role::Client, rights: rights.unwrap() };
    pin_in(FORMAT_2, "access-owner", [holder.owner()]);
}
