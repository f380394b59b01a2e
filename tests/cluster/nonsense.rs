//! Requests that decode, but that no client of ours would make. A panic would end the node, and one
//! in the state machine would end every node again each time that it replays its log.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dsm_client::Model::Linearizable;
use dsm_consistency::gossip::{ProcessId, Write};
use dsm_consistency::group::{Blueprint, Placement};
use dsm_consistency::limits::MAX_REGION;
use dsm_consistency::log::{
    Atomic, ByteTransaction, Call, Changes, Command, LockMode, Operation, Outcome,
};
use dsm_consistency::object::{Edit, Encoding, Job, Key, Kind, Lifetime, Transaction};
use dsm_consistency::{
    Diff, Engine, GroupId, LogIndex, MODELS, Name, RegionId, RegionSpec, Registers, RequestId, Run,
    Sequence, SessionId, Version,
};
use dsm_harness::{Cluster, Node};
use dsm_quorum::{CellId, Epoch, Query, QuorumSystem, Store, Tag, Tagged};
use dsm_wire::{
    CallId, Envelope, Inbox, Outbox, Reply, Request, Response, StreamKind, gossip, objects,
};
use rand::prelude::*;

use crate::support::{PAGE, Result, User, dial, start_alone};

const NODE: Node = Node(1);
const SEEDS: u64 = 128;
const REQUESTS: usize = 300;
const SIZE: u64 = 4 * PAGE;
const KINDS: [Kind; 3] = [Kind::Bytes, Kind::Map(Encoding::Json), Kind::Queue(Encoding::Raw)];
const EDGES: [u64; 12] = [
    PAGE - 1,
    PAGE,
    SIZE - 8,
    SIZE - 1,
    SIZE,
    u32::MAX as u64,
    MAX_REGION - 8,
    MAX_REGION,
    1 << 63,
    u64::MAX - 7,
    u64::MAX - 1,
    u64::MAX,
];

/// Draws requests on one region, mostly in one session, so that many get past the first checks.
struct Babbler {
    random: SmallRng,
    region: RegionId,
    engine: Engine,
    session: SessionId,
    calls: u64,
}

impl Babbler {
    fn one_of<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.random).unwrap().clone()
    }

    fn some<T>(&mut self, draw: impl Fn(&mut Self) -> T) -> Vec<T> {
        (0..self.one_of(&[0, 1, 1, 3])).map(|_| draw(self)).collect()
    }

    fn maybe<T>(&mut self, draw: impl Fn(&mut Self) -> T) -> Option<T> {
        self.random.random_ratio(1, 4).then(|| draw(self))
    }

    fn number(&mut self) -> u64 {
        if self.random.random() { self.one_of(&[0, 0, 1, 2, 8]) } else { self.one_of(&EDGES) }
    }

    fn sequence(&mut self) -> Sequence {
        let recent = self.calls.saturating_sub(self.random.random_range(0..12));
        Sequence(self.maybe(Self::number).unwrap_or(recent))
    }

    fn name(&mut self) -> Name {
        self.one_of(&["a", "b"]).parse().unwrap()
    }

    fn bytes(&mut self) -> Bytes {
        vec![1; self.one_of(&[0, 1, 8, 8, 64, PAGE as usize + 1])].into()
    }

    fn diff(&mut self) -> Diff {
        Diff(self.some(|it| Run { offset: it.number(), data: it.bytes() }))
    }

    fn changes(&mut self) -> Changes {
        let staged = self.maybe(|it| it.some(Self::sequence)).unwrap_or_default();
        Changes { staged, diff: self.diff() }
    }

    fn registers(&mut self) -> Registers {
        let systems = [
            QuorumSystem::Majority { replicas: self.number() as u8 },
            QuorumSystem::Grid { rows: self.some(|it| it.number() as u8) },
            QuorumSystem::Weighted {
                weights: self.some(|it| it.number() as u32),
                read: self.number(),
                write: self.number(),
            },
        ];
        Registers {
            cell: self.number() as u32,
            replicas: self.some(|it| it.number().into()),
            system: self.one_of(&systems),
            epoch: Epoch(self.number()),
        }
    }

    fn key(&mut self) -> Key {
        self.one_of(&["", "a", "ab"]).parse().unwrap()
    }

    fn value(&mut self) -> Bytes {
        self.maybe(Self::bytes).unwrap_or_else(|| self.number().cast_signed().to_string().into())
    }

    fn lifetime(&mut self) -> Lifetime {
        let ttl = Lifetime::Ttl(Duration::from_secs(self.number()));
        self.one_of(&[Lifetime::Permanent, ttl, Lifetime::Session, Lifetime::Unchanged])
    }

    fn edit(&mut self) -> Edit {
        if self.random.random() {
            let amount = self.number().cast_signed();
            return Edit::Add { key: self.key(), amount, lifetime: self.lifetime() };
        }
        Edit::Transaction(Transaction {
            conditions: self.some(|it| (it.key(), Version(it.number()))),
            writes: self.some(|it| (it.key(), it.maybe(|it| (it.value(), it.lifetime())))),
        })
    }

    fn query(&mut self) -> objects::Query {
        let queries = [
            objects::Query::Get(self.some(Self::key)),
            objects::Query::Keep { key: self.key(), asked: self.number() },
            objects::Query::Scan { prefix: self.key(), after: self.maybe(Self::key) },
            objects::Query::Count,
        ];
        self.one_of(&queries)
    }

    fn operation(&mut self) -> Operation {
        use Operation::*;
        let (region, offset, number) = (self.region, self.number(), self.number());
        let (claim, name, changes) = (self.sequence(), self.name(), self.changes());
        match self.random.random_range(0..23) {
            0 => Write { region, offset, data: self.bytes(), fence: self.maybe(Self::sequence) },
            1 => {
                let link = self::Atomic::StoreConditional { version: LogIndex(number), new: 1 };
                let atomic = self.one_of(&[self::Atomic::FetchAdd(number), link]);
                Atomic { region, offset, atomic, changes }
            }
            2 => {
                let (model, registers) = (self.one_of(&MODELS), self.maybe(Self::registers));
                let spec = RegionSpec { size: number, model, cached: offset < PAGE, registers };
                Create { name: self.random.random::<u32>().to_string().parse().unwrap(), spec }
            }
            3 => Publish { region, changes },
            4 => Stage(changes.diff),
            5 => Bind { region, lock: name, range: offset..number },
            6 => {
                let mode = self.one_of(&[LockMode::Shared, LockMode::Exclusive]);
                Acquire { region, lock: name, mode, wait: self.random.random() }
            }
            7 => Release { claim, changes },
            8 => Join { region, barrier: name, parties: number as u32 },
            9 => Arrive { claim, round: number, changes },
            10 => Break { claim, round: number },
            11 => Cancel { claims: self.some(Self::sequence) },
            12 => {
                let spec = RegionSpec {
                    size: number,
                    model: self.one_of(&MODELS),
                    cached: true,
                    registers: None,
                };
                CreateHeaded { name, spec, head: self.bytes() }
            }
            13 => {
                let (model, registers) = (self.one_of(&MODELS), self.maybe(Self::registers));
                let spec = RegionSpec { size: number, model, cached: true, registers };
                let head = self.bytes();
                let blueprint =
                    self.one_of(&[Blueprint::Bytes(spec.clone()), Blueprint::Headed(spec, head)]);
                let placements = [
                    Placement::Anywhere,
                    Placement::Beside(self.name()),
                    Placement::In(GroupId(offset as u8)),
                ];
                Place { name, blueprint: blueprint.into(), placement: self.one_of(&placements) }
            }
            14 => Discard { region, offset, len: number },
            15 => {
                let transaction =
                    ByteTransaction { expected: self.diff().0, writes: changes.diff.into() };
                Transact { region, transaction, fence: self.maybe(Self::sequence) }
            }
            16 => CreateObject { name, kind: self.one_of(&KINDS), cached: offset < PAGE },
            17 | 18 => Edit {
                region,
                edits: self.some(Self::edit).into(),
                fence: self.maybe(Self::sequence),
            },
            19 => Push {
                region,
                jobs: self.some(|it| Job { value: it.value(), attempts: it.number() as u32 }),
            },
            20 => Pop { region, wait: self.random.random() },
            21 => Acknowledge { claims: self.some(Self::sequence) },
            _ => WriteBatch { region, diff: Arc::new(changes.diff) },
        }
    }

    fn call(&mut self) -> Command {
        self.calls += 1;
        let is_odd = self.random.random_ratio(1, 50);
        let sequence = if is_odd { self.sequence() } else { Sequence(self.calls) };
        let floor = if self.random.random_ratio(1, 200) { self.sequence() } else { Sequence(0) };
        let (request_id, after) =
            (RequestId { session: self.session, sequence }, self.maybe(Self::sequence));
        Command::Call(Call { request_id, floor, after, operation: self.operation() })
    }

    fn round(&mut self) -> dsm_quorum::Request {
        if self.random.random() {
            let cells = CellId(self.number())..CellId(self.number());
            return dsm_quorum::Request::Query(Query { cells, values: self.random.random() });
        }
        let cells = self.some(|it| {
            let tag = Tag { counter: it.number(), ..Tag::default() };
            (CellId(it.number()), Tagged { tag, value: it.bytes() })
        });
        dsm_quorum::Request::Store(Store { cells })
    }

    fn gossip(&mut self) -> gossip::Request {
        if self.random.random() {
            let (offset, len) = (self.number(), self.number() as u32);
            return gossip::Request::Read { offset, len, keep: self.random.random() };
        }
        let write = Write {
            process: ProcessId(self.random.random_range(0..200)),
            sequence: Sequence(self.number()),
            time: self.maybe(Self::number),
            diff: Arc::new(self.diff()),
        };
        gossip::Request::Write { write, sent_at: self.maybe(Self::number) }
    }

    fn request(&mut self) -> Request {
        use Request::*;
        let (region, offset, number) = (self.region, self.number(), self.number());
        match self.random.random_range(0..30) {
            0 | 1 => Read { region, offset, len: number as u32, keep: self.maybe(Self::number) },
            2 => ReadBatch { region, ranges: self.some(|it| it.number()..it.number()) },
            3 | 4 => {
                let epoch = self.maybe(|it| Epoch(it.number())).unwrap_or_default();
                Register { region, epoch, request: self.round() }
            }
            // On any other region, this would end the stream.
            5..=7 if self.engine == Engine::Gossip => Gossip { region, request: self.gossip() },
            8 => {
                let request_id = RequestId { session: self.session, sequence: self.sequence() };
                AwaitClaim { request_id, since: number }
            }
            9 => WaitWhile { region, offset, value: number },
            10 => self.one_of(&[RenewLease { asked: number }, Invalidated { serial: number }]),
            11 => Unsubscribe { region, pages: self.some(|it| it.number().into()) },
            12 => self.one_of(&[Catalog { after: number.into() }, Locks { region, after: None }]),
            13 => {
                Propose(Command::Open { label: self.name(), timeout: Duration::from_secs(number) })
            }
            14 => {
                let pages = offset.into()..number.into();
                Changes {
                    region,
                    pages,
                    since: self.maybe(|it| it.number().into()),
                    floor: LogIndex(0),
                }
            }
            15 => Object { region, query: self.query() },
            16 => Watch {
                region,
                prefix: self.key(),
                after: Version(number),
                is_urgent: offset < PAGE,
            },
            _ => Propose(self.call()),
        }
    }
}

/// Sends a request, and returns its reply and how many others succeeded before that came.
async fn ask(
    (outbox, inbox): &mut (Outbox, Inbox<Response>),
    command: Command,
) -> Result<(Reply, usize)> {
    outbox.send(&Envelope(CallId(1), Request::Propose(command)));
    let mut served = 0;
    loop {
        match inbox.next().await? {
            Response::Reply(CallId(1), reply) => return Ok((reply?, served)),
            Response::Reply(_, Ok(_)) => served += 1,
            _ => {}
        }
    }
}

/// Returns how many of the requests were served.
async fn babble(cluster: &Cluster, region: RegionId, engine: Engine, seed: u64) -> Result<usize> {
    let kind = match engine {
        Engine::Gossip => StreamKind::Replica(region),
        _ => StreamKind::Ordered(LogIndex(0)),
    };
    let connection = dial(cluster, NODE).await?;
    let mut stream = dsm_wire::open_stream(&connection, &kind).await?;
    let open = Command::Open { label: "babbler".parse()?, timeout: Duration::from_secs(60) };
    let (Reply::Outcome(Outcome::Opened(session)), _) = ask(&mut stream, open).await? else {
        panic!("no session was opened")
    };
    let mut babbler =
        Babbler { random: SmallRng::seed_from_u64(seed), region, engine, session, calls: 0 };
    for call in (2..).map(CallId).take(REQUESTS) {
        stream.0.send(&Envelope(call, babbler.request()));
        // A request that waits would hold back a later one that needs the whole queue.
        stream.0.send(&Envelope(CallId(0), Request::Forget(call)));
    }
    Ok(ask(&mut stream, Command::Close { session }).await?.1)
}

#[tokio::test]
async fn requests_with_senseless_numbers_stop_no_node_now_or_when_it_restarts() -> Result {
    let cluster = start_alone().await?;
    let client = cluster.client().await?;
    for model in MODELS {
        client.region(&format!("target-{model}")).size(SIZE).model(model).create().await?;
    }
    client.map::<i64>("map").create().await?;
    client.map::<Vec<u8>>("raw-map").raw().no_cache().create().await?;
    client.queue::<i64>("queue").create().await?;
    client.queue::<Vec<u8>>("raw-queue").raw().create().await?;
    let engines = MODELS.map(Engine::of).into_iter().chain([Engine::Log; 4]);
    let bystander = User::join(&cluster, Linearizable).await?;
    bystander.store(0, 7u64).await?;

    let mut served = 0;
    for (seed, (engine, id)) in (0..SEEDS).zip(engines.zip(1..).cycle()) {
        served += babble(&cluster, RegionId(id), engine, seed).await?;
    }
    assert!(served > SEEDS as usize * REQUESTS / 10, "only {served} got past the checks");
    assert_eq!(cluster.exit_status(NODE), None);
    cluster.restart(NODE).await?;
    assert_eq!(bystander.word(0).await?, 7);
    Ok(())
}
