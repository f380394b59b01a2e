//! One request of every kind, each with what it should need.

use std::sync::Arc;
use std::time::Duration;

use dsm_client::Model;
use dsm_consistency::access::Owner;
use dsm_consistency::gossip::{ProcessId, Write};
use dsm_consistency::group::{Blueprint, Placed, Placement};
use dsm_consistency::limits::Limits;
use dsm_consistency::log::{Atomic, ByteTransaction, Call, Changes, Command, LockMode, Operation};
use dsm_consistency::object::{Edit, Encoding, Job, Kind, Lifetime, Stopwatch};
use dsm_consistency::{
    Diff, Format, Moment, Name, RegionId, RegionSpec, Registers, RequestId, SessionId,
};
use dsm_quorum::{CellId, Epoch, Query, QuorumSystem, Store, Tag, Tagged};
use dsm_wire::groups::GroupChange;
use dsm_wire::{CallId, Request, gossip, objects, raft};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    Nothing,
    ReadById,
    WriteById,
    ReadByName,
    WriteByName,
    /// A store of a value that no replica has.
    Store,
    AnyWrite,
    Admin,
    Node,
}

/// The regions that the requests are about. Their names begin with `prefix`.
pub struct Scene {
    pub prefix: String,
    pub linear: RegionId,
    pub release: RegionId,
    pub entry: RegionId,
    pub abd: RegionId,
    pub causal: RegionId,
    pub map: RegionId,
    pub queue: RegionId,
}

fn name(text: impl AsRef<str>) -> Name {
    text.as_ref().parse().unwrap()
}

fn diff() -> Diff {
    Diff::single(0, vec![9; 8].into())
}

pub fn forged_store() -> dsm_quorum::Request {
    let tagged = Tagged { tag: Tag { counter: 1000, ..Tag::default() }, value: vec![9; 8].into() };
    dsm_quorum::Request::Store(Store { cells: vec![(CellId(0), tagged)] })
}

impl Scene {
    /// A scene in which every region has the same id.
    pub fn of_one_id(prefix: String, id: RegionId) -> Self {
        Self { prefix, linear: id, release: id, entry: id, abd: id, causal: id, map: id, queue: id }
    }

    /// Those that delete a region or end the session come last.
    pub fn requests(&self, session: SessionId) -> Vec<(Need, Request)> {
        let call = |(sequence, (need, operation)): (u64, _)| {
            let request_id = RequestId { session, sequence: sequence.into() };
            (need, Command::Call(Call { request_id, floor: 0.into(), after: None, operation }))
        };
        let commands = (1..).zip(self.operations()).map(call).chain(self.commands(session));
        let proposals = commands.map(|(need, command)| (need, Request::Propose(command)));
        self.plain_requests(session).into_iter().chain(proposals).collect()
    }

    fn plain_requests(&self, session: SessionId) -> Vec<(Need, Request)> {
        use Request::*;
        let Self { linear: region, release, abd, causal, map, .. } = *self;
        let epoch = Epoch::default();
        let register = |request| Register { region: abd, epoch, request };
        let query = |values| {
            register(dsm_quorum::Request::Query(Query { cells: CellId(0)..CellId(1), values }))
        };
        let gossip = |request| Gossip { region: causal, request };
        let write = Write {
            process: ProcessId(1),
            sequence: 1.into(),
            time: Some(u64::MAX / 2),
            diff: diff().into(),
        };
        let key = || "key".parse().unwrap();
        let object = |query| Object { region: map, query };
        let vote = raft::Vote { term: 99.into(), node: 1.into(), committed: true };
        vec![
            (Need::ReadById, Read { region, offset: 0, len: 8, keep: None }),
            (Need::ReadById, Read { region, offset: 4096, len: 8, keep: Some(0) }),
            (Need::ReadById, ReadBatch { region, ranges: vec![0..4, 4..8] }),
            (Need::ReadById, WaitWhile { region, offset: 0, value: 77 }),
            (Need::ReadById, Locks { region, after: None }),
            (
                Need::ReadById,
                Changes {
                    region: release,
                    pages: 0.into()..1.into(),
                    since: None,
                    floor: 0.into(),
                },
            ),
            (Need::ReadById, object(objects::Query::Get(vec![key()]))),
            (
                Need::ReadById,
                object(objects::Query::Keep { key: "other".parse().unwrap(), asked: 0 }),
            ),
            (Need::ReadById, object(objects::Query::Scan { prefix: key(), after: None })),
            (Need::ReadById, object(objects::Query::Count)),
            (
                Need::ReadById,
                Watch { region: map, prefix: key(), after: 0.into(), is_urgent: true },
            ),
            (Need::ReadById, query(true)),
            (Need::WriteById, query(false)),
            (Need::Store, register(forged_store())),
            (Need::ReadById, gossip(gossip::Request::Attach)),
            (Need::ReadById, gossip(gossip::Request::Read { offset: 0, len: 8, keep: true })),
            (Need::ReadById, gossip(gossip::Request::Flush(Default::default()))),
            (Need::WriteById, gossip(gossip::Request::Write { write, sent_at: None })),
            (Need::ReadByName, Find(name(format!("{}linear", self.prefix)))),
            (Need::ReadByName, Find(name(format!("{}absent", self.prefix)))),
            (
                Need::Nothing,
                AwaitClaim { request_id: RequestId { session, sequence: 0.into() }, since: 0 },
            ),
            (Need::Nothing, CatchUp),
            (Need::Nothing, Forget(CallId(0))),
            (Need::Nothing, RenewLease { asked: 0 }),
            (Need::Nothing, Invalidated { serial: 0 }),
            (Need::Nothing, Unsubscribe { region, pages: vec![1.into()] }),
            (Need::Nothing, AwaitRegion(region)),
            (Need::Nothing, Catalog { after: 0.into() }),
            (Need::Nothing, Listings { after: 0.into() }),
            (Need::Nothing, Status),
            (Need::Nothing, Versions),
            (Need::Nothing, Health),
            (Need::Nothing, Groups),
            (Need::Nothing, Hosting),
            (Need::Admin, Members(None)),
            (Need::Admin, Upgrade(Format::LATEST)),
            (Need::Admin, Regroup(GroupChange::Balance)),
            (Need::Admin, Revoked),
            (Need::Node, Forward(Vec::new())),
            (Need::Node, ReadIndex),
            (Need::Node, Scan { region: abd, epoch, from: CellId(0), seal: true }),
            (Need::Node, Drain(0.into())),
            (Need::Node, Position(causal)),
            (Need::Node, HomeContact),
            (Need::Node, Raft(raft::Request::Transfer { from: vote, to: 2.into(), last: None })),
        ]
    }

    fn operations(&self) -> Vec<(Need, Operation)> {
        use Operation::*;
        let Self { linear: region, release, entry, map, queue, .. } = *self;
        let new = |suffix| name(format!("{}new-{suffix}", self.prefix));
        let spec =
            || RegionSpec { size: 4096, model: Model::Release, cached: true, registers: None };
        let place =
            |name, placement| Place { name, blueprint: Blueprint::Bytes(spec()).into(), placement };
        let changes = || Changes { staged: Vec::new(), diff: diff() };
        let add = self::Edit::Add {
            key: "key".parse().unwrap(),
            amount: 1,
            lifetime: Lifetime::Permanent,
        };
        let transaction = ByteTransaction { expected: Vec::new(), writes: diff().into() };
        let claim = 0.into();
        vec![
            (Need::WriteById, Write { region, offset: 0, data: vec![9; 8].into(), fence: None }),
            (Need::WriteById, WriteBatch { region, diff: Arc::new(diff()) }),
            (
                Need::WriteById,
                Atomic {
                    region,
                    offset: 0,
                    atomic: self::Atomic::FetchAdd(1),
                    changes: Changes::default(),
                },
            ),
            (Need::WriteById, Transact { region, transaction, fence: None }),
            (Need::WriteById, Discard { region, offset: 0, len: 8 }),
            (Need::WriteById, Publish { region: release, changes: changes() }),
            (Need::WriteById, Bind { region: entry, lock: name("bound"), range: 0..8 }),
            (
                Need::WriteById,
                Acquire { region, lock: name("lock"), mode: LockMode::Shared, wait: false },
            ),
            (Need::WriteById, Join { region: release, barrier: name("barrier"), parties: 2 }),
            (Need::WriteById, Edit { region: map, edits: [add].into(), fence: None }),
            (
                Need::WriteById,
                Push { region: queue, jobs: vec![Job { value: "2".into(), attempts: 0 }] },
            ),
            (Need::WriteById, Pop { region: queue, wait: false }),
            (Need::WriteByName, Create { name: new("bytes"), spec: spec() }),
            (
                Need::WriteByName,
                Create { name: name(format!("{}linear", self.prefix)), spec: spec() },
            ),
            (
                Need::WriteByName,
                CreateHeaded { name: new("array"), spec: spec(), head: "head".into() },
            ),
            (
                Need::WriteByName,
                CreateObject { name: new("map"), kind: Kind::Map(Encoding::Json), cached: true },
            ),
            (Need::WriteByName, place(new("placed"), Placement::Anywhere)),
            (Need::AnyWrite, Stage(diff())),
            (Need::AnyWrite, Release { claim, changes: changes() }),
            (Need::AnyWrite, Arrive { claim, round: 0, changes: changes() }),
            (Need::AnyWrite, Break { claim, round: 0 }),
            (Need::AnyWrite, Acknowledge { claims: vec![claim] }),
            (Need::AnyWrite, Cancel { claims: vec![claim] }),
            (Need::WriteById, Delete { region: entry }),
        ]
    }

    fn commands(&self, session: SessionId) -> Vec<(Need, Command)> {
        use Command::*;
        let region = self.abd;
        let timeout = Duration::from_secs(60);
        let system = QuorumSystem::Majority { replicas: 1 };
        let target = Registers { cell: 8, replicas: vec![1.into()], system, epoch: Epoch(9) };
        let blueprint = Blueprint::Object { kind: Kind::Map(Encoding::Json), cached: true };
        let placed = Placed { id: region, name: name("adopted"), blueprint, floor: 0.into() };
        vec![
            (Need::AnyWrite, Open { label: name("label"), timeout }),
            (Need::AnyWrite, Renew { session, floor: 0.into() }),
            (Need::Admin, RaiseTokens(0.into())),
            (Need::Admin, Revoke(Vec::new())),
            (Need::Node, OpenFor { owner: Owner([0; 16]), label: name("label"), timeout }),
            (Need::Node, Grace { session, renewal: 0.into() }),
            (Need::Node, Expire { session, renewal: 0.into() }),
            (Need::Node, SetLimits(Limits { regions: 0, ..Limits::default() })),
            (Need::Node, Retarget { region, target }),
            (Need::Node, Publish { region, epoch: Epoch(9) }),
            (Need::Node, Upgrade(Format::LATEST)),
            (Need::Node, Tick(Stopwatch::start(1, 0.into(), Moment(0)).stamp(Moment(1)))),
            (Need::Node, ExpireKeys { region: self.map, keys: Vec::new() }),
            (Need::Node, SetGroups { table: Arc::default(), is_forced: true }),
            (Need::Node, Adopt(placed.into())),
            (Need::Node, Free { regions: vec![region], last_token: 0.into() }),
            (Need::WriteById, Delete(self.release)),
            (Need::AnyWrite, Close { session }),
        ]
    }
}
