//! Every kind of request with every kind of certificate, on the wire.

use std::collections::BTreeSet;
use std::fmt::Debug;

use dsm_client::Model;
use dsm_client::internal::groups::place;
use dsm_consistency::group::{Blueprint, Placement};
use dsm_consistency::log::{Call, Command, LockMode, Operation, Outcome};
use dsm_consistency::object::{Encoding, Kind};
use dsm_consistency::{GroupId, Refusal, RegionId, RequestId, SessionId};
use dsm_harness::Node;
use dsm_wire::backup::Item;
use dsm_wire::config::TlsFiles;
use dsm_wire::{Failure, Push, Reply, Request, StreamKind, gossip};
use serde::de::DeserializeOwned;

use super::issue;
use super::requests::{Need, Scene};
use super::wire::{Answer, Raw, files_of};
use crate::operator::{Operator, connect};
use crate::support::{Result, dial_as};

const NODE: Node = Node(1);
const GROUPS: [GroupId; 2] = [GroupId::HOME, GroupId(1)];

/// A certificate, by what it may do to the regions of a [`Scene`].
#[derive(Clone, Copy, Debug, PartialEq)]
enum Bearer {
    Admin,
    /// A node's certificate, from a caller that is no member.
    Outcast,
    Unrestricted,
    Writer,
    /// It has the writer's name, and may write elsewhere.
    Reader,
    /// It may write nowhere.
    Viewer,
    Stranger,
}

use Bearer::*;
const BEARERS: [Bearer; 7] = [Admin, Outcast, Unrestricted, Writer, Reader, Viewer, Stranger];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    /// An engine got it, whatever that made of it.
    Served,
    WrongRole,
    OutOfReach,
    ReadOnly,
    SeemsDeleted,
    NotWrittenBack,
}

impl Verdict {
    fn of(answer: Option<Answer>) -> Self {
        match answer {
            Some(Err(Failure::Forbidden(_))) => Self::WrongRole,
            Some(Err(Failure::Refused(Refusal::OutOfReach { .. }))) => Self::OutOfReach,
            Some(Err(Failure::Refused(Refusal::ReadOnly { .. }))) => Self::ReadOnly,
            Some(Err(Failure::Refused(Refusal::RegionDeleted))) => Self::SeemsDeleted,
            Some(Err(Failure::Refused(Refusal::UnknownWrite))) => Self::NotWrittenBack,
            Some(Ok(_) | Err(Failure::Refused(_))) | None => Self::Served,
            Some(Err(failure)) => panic!("{failure:?}"),
        }
    }

    fn expected(need: Need, bearer: Bearer) -> Self {
        match (need, bearer) {
            (Need::Node, _) => Self::WrongRole,
            (Need::Nothing, _) | (_, Admin) => Self::Served,
            (Need::Admin, _) => Self::WrongRole,
            (_, Outcast | Unrestricted | Writer) => Self::Served,
            (Need::ReadById | Need::ReadByName, Reader | Viewer) => Self::Served,
            (Need::AnyWrite, Reader | Stranger) => Self::Served,
            (Need::WriteById | Need::WriteByName | Need::AnyWrite, Reader | Viewer) => {
                Self::ReadOnly
            }
            (Need::Store, Reader | Viewer) => Self::NotWrittenBack,
            (Need::ReadById | Need::WriteById | Need::Store, Stranger) => Self::SeemsDeleted,
            (Need::ReadByName | Need::WriteByName, Stranger) => Self::OutOfReach,
        }
    }
}

async fn start() -> Result<Operator> {
    let cluster = Operator::of(1).await?;
    cluster.ok("group add --replicas 1").await;
    issue(&cluster, "writer", "--allow team-*").await;
    cluster
        .ok("certs issue --role client --name writer --allow-read team-* --allow scratch reader")
        .await;
    issue(&cluster, "viewer", "--allow-read team-*").await;
    issue(&cluster, "stranger", "--allow other-* --allow team").await;
    Ok(cluster)
}

fn files(cluster: &Operator, bearer: Bearer) -> Result<TlsFiles> {
    match bearer {
        Outcast => Ok(cluster.folder().node_config(NODE)?.tls),
        Admin => files_of(&cluster.folder().path().join("admin.toml")),
        Unrestricted => files_of(&cluster.folder().path().join("client.toml")),
        _ => files_of(&cluster.shell.path(&format!("{bearer:?}/client.toml").to_lowercase())),
    }
}

async fn raw(cluster: &Operator, group: GroupId, bearer: Bearer) -> Result<Raw> {
    Raw::connect(cluster, NODE, group, &files(cluster, bearer)?).await
}

/// Makes a region of each engine and kind in a group.
async fn set_scene(cluster: &Operator, group: GroupId, label: impl Debug) -> Result<Scene> {
    use Model::*;
    let client = connect(cluster).await?;
    let prefix = format!("team-{group}-{label:?}-");
    let named = |suffix| format!("{prefix}{suffix}");
    for (suffix, model) in [
        ("linear", Linearizable),
        ("release", Release),
        ("entry", Entry),
        ("abd", Abd),
        ("causal", Causal),
    ] {
        let builder =
            place(client.region(&named(suffix)), Placement::In(group)).size(8192).model(model);
        let region = if model == Abd { builder.cell(8) } else { builder }.create().await?;
        if model != Entry {
            region.store(0, 7u64).await?;
            region.flush().await?;
        }
    }
    client
        .map::<u64>(&named("map"))
        .beside(&named("linear"))
        .create()
        .await?
        .insert("key", &1)
        .await?;
    client.queue::<u64>(&named("queue")).beside(&named("linear")).create().await?.push(&1).await?;
    client.close().await;
    let mut admin = raw(cluster, group, Admin).await?;
    Ok(Scene {
        linear: admin.id_of(&named("linear")).await?,
        release: admin.id_of(&named("release")).await?,
        entry: admin.id_of(&named("entry")).await?,
        abd: admin.id_of(&named("abd")).await?,
        causal: admin.id_of(&named("causal")).await?,
        map: admin.id_of(&named("map")).await?,
        queue: admin.id_of(&named("queue")).await?,
        prefix,
    })
}

/// Sends a request on the kind of stream that it belongs on.
async fn send(caller: &mut Raw, request: Request) -> Result<Option<Answer>> {
    use Request::*;
    match request {
        Gossip { region, .. } => {
            let mut replica =
                Raw::open(caller.connection.clone(), &StreamKind::Replica(region)).await?;
            let answer = replica.ask(request).await?;
            caller.pushes.extend(replica.pushes);
            Ok(Some(answer))
        }
        Forget(_)
        | RenewLease { .. }
        | Invalidated { .. }
        | Unsubscribe { .. }
        | AwaitClaim { .. } => caller.tell(request).await,
        _ => caller.ask(request).await.map(Some),
    }
}

/// Every item of a backup, and so the whole state, and the last fencing token.
async fn everything(cluster: &Operator) -> Result<BTreeSet<String>> {
    cluster.ok("backup state").await;
    let mut reader =
        dsm_admin::backup::Reader::new(std::fs::File::open(cluster.shell.path("state"))?)?;
    // The groups' items are interleaved by chance, so each is counted within its own group.
    let mut counts = [0; GROUPS.len()];
    let mut group = 0;
    let mut items = BTreeSet::new();
    loop {
        match reader.read()? {
            Item::End => return Ok(items),
            Item::Group(next) => group = usize::from(next.0),
            item => {
                counts[group] += 1;
                items.insert(format!("{group} {} {item:?}", counts[group]));
            }
        }
    }
}

fn variant_of(value: impl Debug) -> String {
    format!("{value:?}").chars().take_while(|c| c.is_alphanumeric()).collect()
}

/// serde lists an enum's variants when it is given one that it does not know.
fn variants<T: DeserializeOwned + Debug>() -> BTreeSet<String> {
    let error = serde_json::from_str::<T>("\"?\"").unwrap_err().to_string();
    error.split('`').skip(3).step_by(2).map(String::from).collect()
}

#[test]
fn the_table_has_every_request_command_and_operation() {
    let scene = Scene::of_one_id("a".into(), RegionId(1));
    let mut seen: [BTreeSet<String>; 6] = Default::default();
    for (_, request) in scene.requests(SessionId(1)) {
        seen[0].insert(variant_of(&request));
        match &request {
            Request::Propose(command) => seen[1].insert(variant_of(command)),
            Request::Gossip { request, .. } => seen[2].insert(variant_of(request)),
            Request::Register { request, .. } => seen[3].insert(variant_of(request)),
            Request::Object { query, .. } => seen[4].insert(variant_of(query)),
            _ => false,
        };
        if let Request::Propose(Command::Call(call)) = request {
            seen[5].insert(variant_of(call.operation));
        }
    }
    let all = [
        variants::<Request>(),
        variants::<Command>(),
        variants::<gossip::Request>(),
        variants::<dsm_quorum::Request>(),
        variants::<dsm_wire::objects::Query>(),
        variants::<Operation>(),
    ];
    assert_eq!(seen, all);
}

#[tokio::test]
async fn each_request_gets_the_verdict_of_its_certificate_in_every_group() -> Result {
    let cluster = start().await?;
    for (group, bearer) in GROUPS.into_iter().flat_map(|group| BEARERS.map(|it| (group, it))) {
        let scene = set_scene(&cluster, group, bearer).await?;
        let before = everything(&cluster).await?;
        let mut caller = raw(&cluster, group, bearer).await?;
        // A viewer gets no session. It names one that counts as ended, so that its calls are judged by their regions.
        let session = caller.open_session().await?.unwrap_or_default();
        for (need, request) in scene.requests(session) {
            let verdict = Verdict::of(send(&mut caller, request.clone()).await?);
            assert_eq!(
                verdict,
                Verdict::expected(need, bearer),
                "{bearer:?} in group {group}: {request:?}"
            );
        }
        let has_changed = everything(&cluster).await? != before;
        assert_eq!(has_changed, !matches!(bearer, Reader | Viewer | Stranger), "{bearer:?}");
        let is_about_a_region =
            |push: &Push| !matches!(push, Push::Reached(_) | Push::Lease { .. });
        assert_eq!(
            caller.pushes.iter().any(is_about_a_region),
            bearer != Stranger,
            "{:?}",
            caller.pushes
        );
    }
    Ok(())
}

#[tokio::test]
async fn each_kind_of_stream_needs_its_role() -> Result {
    use StreamKind::*;
    let cluster = start().await?;
    let kinds = [
        Calls,
        Control,
        Ordered(0.into()),
        Replica(1.into()),
        Backup,
        GroupBackup,
        Appends,
        Snapshot,
        Gossip,
        Runs,
    ];
    assert_eq!(kinds.iter().map(variant_of).collect::<BTreeSet<_>>(), variants::<StreamKind>());
    for (kind, bearer) in kinds.iter().flat_map(|kind| BEARERS.map(|it| (kind, it))) {
        let connection = dial_as(&cluster, NODE, GroupId::HOME, &files(&cluster, bearer)?).await?;
        match kind {
            Calls | Control | Ordered(_) | Replica(_) => {
                Raw::open(connection, kind).await?.ask(Request::Status).await??;
            }
            Backup | GroupBackup => {
                let (_outbox, mut inbox) = dsm_wire::open_stream(&connection, kind).await?;
                let denial = match kind {
                    Backup => {
                        inbox.next().await.map(|first: std::result::Result<Item, _>| first.err())?
                    }
                    _ => {
                        inbox.cast().next().await.map(
                            |first: std::result::Result<dsm_wire::groups::Cut, _>| first.err(),
                        )?
                    }
                };
                assert_eq!(
                    matches!(denial, Some(Failure::Forbidden(_))),
                    bearer != Admin,
                    "{bearer:?}"
                );
            }
            Appends | Snapshot | Gossip | Runs => {
                let _stream = dsm_wire::open_stream::<Item>(&connection, kind).await?;
                let farewell = connection.closed().await.to_string();
                assert!(farewell.contains("may not make this request"), "{farewell}");
            }
        }
    }
    Ok(())
}

fn call(session: SessionId, sequence: u64, operation: Operation) -> Request {
    let request_id = RequestId { session, sequence: sequence.into() };
    Request::Propose(Command::Call(Call { request_id, floor: 0.into(), after: None, operation }))
}

#[tokio::test]
async fn nobody_else_can_renew_end_or_call_in_a_session_even_after_a_restart() -> Result {
    let cluster = start().await?;
    for group in GROUPS {
        let scene = set_scene(&cluster, group, "held").await?;
        let mut writer = raw(&cluster, group, Writer).await?;
        let session = writer.open_session().await?.unwrap();
        let acquire = Operation::Acquire {
            region: scene.release,
            lock: "lock".parse()?,
            mode: LockMode::Exclusive,
            wait: false,
        };
        assert_eq!(writer.ask(call(session, 0, acquire)).await??, Reply::Outcome(Outcome::Done));
        cluster.restart(NODE).await?;
        cluster.serving().await?;

        let names_the_session = |(need, request): &(Need, Request)| {
            *need != Need::Node && format!("{request:?}").contains("SessionId")
        };
        let before = everything(&cluster).await?;
        for bearer in BEARERS.into_iter().filter(|&bearer| bearer != Writer) {
            let mut caller = raw(&cluster, group, bearer).await?;
            for (_, request) in scene.requests(session).into_iter().filter(names_the_session) {
                let answer = caller.ask(request.clone()).await?;
                assert_eq!(answer, Err(Refusal::SessionEnded.into()), "{bearer:?}: {request:?}");
            }
        }
        assert_eq!(everything(&cluster).await?, before);

        let release = Operation::Release { claim: 0.into(), changes: Default::default() };
        let released = raw(&cluster, group, Writer).await?.ask(call(session, 1, release)).await??;
        assert!(matches!(released, Reply::Outcome(Outcome::Released(_))), "{released:?}");
    }
    Ok(())
}

#[tokio::test]
async fn a_viewer_puts_nothing_into_the_log_even_of_what_would_fail_there() -> Result {
    let cluster = start().await?;
    let mut viewer = raw(&cluster, GroupId::HOME, Viewer).await?;
    let scene = set_scene(&cluster, GroupId::HOME, "gone").await?;
    cluster.ok(&format!("region delete '{}release'", scene.prefix)).await;
    for (_, request) in scene.requests(SessionId::default()) {
        if let Request::Propose(_) = request {
            let verdict = Verdict::of(Some(viewer.ask(request.clone()).await?));
            assert!(matches!(verdict, Verdict::ReadOnly | Verdict::WrongRole), "{request:?}");
        }
    }
    Ok(())
}

/// Whatever was let through now could be applied just after the entry that gives the id to somebody else.
#[tokio::test]
async fn an_id_that_has_not_been_given_out_cannot_be_used_in_advance() -> Result {
    let cluster = start().await?;
    let scene = set_scene(&cluster, GroupId::HOME, "last").await?;
    let future = Scene::of_one_id(scene.prefix, RegionId(scene.queue.0 + 1));
    let mut stranger = raw(&cluster, GroupId::HOME, Stranger).await?;
    let session = stranger.open_session().await?.unwrap();
    for (need, request) in future.requests(session) {
        if matches!(need, Need::ReadById | Need::WriteById | Need::Store) {
            assert_eq!(
                send(&mut stranger, request.clone()).await?,
                Some(Err(Failure::Behind)),
                "{request:?}"
            );
        }
    }
    let close = Command::Close { session: SessionId(session.0 + 1) };
    assert_eq!(stranger.ask(Request::Propose(close)).await?, Err(Failure::Behind));
    Ok(())
}

#[tokio::test]
async fn a_stranger_hears_of_no_region_in_a_list_a_placement_or_the_news_of_a_deletion() -> Result {
    let cluster = start().await?;
    // More than a page of a list, so that a page which the filter emptied would hide what comes after it.
    let client = connect(&cluster).await?;
    let create = async |at| {
        client.region(&format!("team-{at}")).size(8).model(Model::Causal).create().await.map(drop)
    };
    for at in 0..300 {
        create(at).await?;
    }
    cluster.ok("region create other-one --size 8 --group 0").await;
    for group in GROUPS {
        let scene = set_scene(&cluster, group, "hidden").await?;
        let mut stranger = raw(&cluster, group, Stranger).await?;
        let mut viewer = raw(&cluster, group, Viewer).await?;
        for list in [Request::Catalog { after: 0.into() }, Request::Listings { after: 0.into() }] {
            let listed = format!("{:?}", stranger.ask(list.clone()).await??);
            assert!(
                !listed.contains("team-")
                    && listed.contains("other-one") == (group == GroupId::HOME),
                "{listed}"
            );
            assert!(format!("{:?}", viewer.ask(list).await??).contains("team-"));
        }
        cluster.ok(&format!("region delete '{}linear'", scene.prefix)).await;
        for (mut caller, is_told) in [(stranger, false), (viewer, true)] {
            caller.ask(Request::CatchUp).await??;
            assert_eq!(caller.pushes.contains(&Push::deletion(scene.linear)), is_told);
        }
    }

    let mut stranger = raw(&cluster, GroupId::HOME, Stranger).await?;
    let session = stranger.open_session().await?.unwrap();
    for (sequence, neighbour) in (0..).zip(["team-0", "team-absent"]) {
        let blueprint = Blueprint::Object { kind: Kind::Map(Encoding::Json), cached: true }.into();
        let place = Operation::Place {
            name: "other-two".parse()?,
            blueprint,
            placement: Placement::Beside(neighbour.parse()?),
        };
        assert_eq!(
            Verdict::of(Some(stranger.ask(call(session, sequence, place)).await?)),
            Verdict::OutOfReach
        );
    }
    Ok(())
}
