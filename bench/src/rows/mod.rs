//! The rows: each sets one figure of dsm against that of a peer, and has a target for their ratio.

pub mod arrays;
pub mod failover;
mod groups;
mod hit;
pub mod jacobi;
pub mod objects;
mod python;
mod scores;
pub mod stores;
mod tail;

use anyhow::Result;
use dsm_harness::Layout;
use serde::{Deserialize, Serialize};

use self::objects::Use;
pub use self::scores::{Scores, Summary};
use crate::lab::{Lab, SMALL};
use crate::race::{Figure, Work};
use crate::systems::{Elections, Shape};
use crate::table::{Table, add};

const ETCD: &str = "etcd";
const BOTH: &str = "best of etcd, ZooKeeper";

const BULK: Work = Work { layout: Layout { size: 64 << 10, ..SMALL }, ..Work::writes(16) };

pub struct Row {
    pub name: &'static str,
    /// The least ratio that is wanted.
    pub target: f64,
    pub against: &'static str,
    method: Method,
}

#[derive(Clone, Copy)]
enum Method {
    /// A closed loop against etcd.
    Etcd(Shape, Work, Figure),
    /// The same, against the better of etcd and ZooKeeper.
    Both(Shape, Work, Figure),
    Tail,
    Pipelines,
    LeasedHit,
    MirroredHit,
    /// So many clients at one lock.
    Lock(usize, Figure),
    LeaderFailover,
    QuorumFailover,
    MapHit,
    Objects(Use),
    ArrayWrite,
    ArrayFetch,
    ArrayScan,
    Jacobi,
    PythonHit,
    Groups,
}

pub const ROWS: [Row; 27] = {
    use Method::*;
    const fn row(name: &'static str, target: f64, against: &'static str, method: Method) -> Row {
        Row { name, target, against, method }
    }
    let (log, uncached, abd) = (Shape::LINEARIZABLE, Shape::UNCACHED, Shape::ABD);
    [
        row("write-latency", 1.5, BOTH, Both(log, Work::writes(1), Figure::WRITE)),
        row("write-rate", 25.0, BOTH, Both(log, Work::writes(512), Figure::WRITES)),
        row(
            "write-rate-clients",
            2.0,
            BOTH,
            Both(log, Work::writes(1).clients(32), Figure::WRITES),
        ),
        row("write-tail", 2.0, ETCD, Tail),
        row("write-bulk", 2.5, ETCD, Etcd(log, BULK, Figure::Bandwidth(BULK.layout.size))),
        row("read-latency", 1.8, ETCD, Etcd(uncached, Work::reads(1), Figure::READ)),
        row("read-lease", 3.5, ETCD, Etcd(Shape::COLD, Work::reads(1), Figure::READ)),
        row("read-rate", 26.0, ETCD, Etcd(uncached, Work::reads(512), Figure::READS)),
        row("abd-read", 3.2, ETCD, Etcd(abd, Work::reads(1), Figure::READ)),
        row("abd-write", 1.4, BOTH, Both(abd, Work::writes(1), Figure::WRITE)),
        row("causal-rate", 1.0, "Redis, with no disk", Pipelines),
        row("hit-lease", 0.88, "a seqlock and the clock", LeasedHit),
        row("hit-mirror", 2.0, "a locked hash map", MirroredHit),
        row("lock-alone", 2.2, ETCD, Lock(1, Figure::WRITE)),
        row("lock-contended", 13.0, ETCD, Lock(8, Figure::Rate("hand-overs/s"))),
        row("failover", 3.6, ETCD, LeaderFailover),
        row("abd-failover", 100.0, ETCD, QuorumFailover),
        row("map-hit", 0.6, "a locked hash map and the clock", MapHit),
        row("map-write-rate", 12.0, ETCD, Objects(Use::Insert)),
        row("map-hot-add", 8.0, ETCD, Objects(Use::HotAdd)),
        row("queue-rate", 2.0, ETCD, Objects(Use::Queue)),
        row("array-write", 0.35, "a third of the disk", ArrayWrite),
        row("array-fetch", 0.5, "Redis", ArrayFetch),
        row("array-scan", 0.95, "a Vec", ArrayScan),
        row("jacobi", 0.85, "two threads", Jacobi),
        row("python-hit", 30.0, "redis-py", PythonHit),
        row("groups", 2.5, "three nodes in one group", Groups),
    ]
};

/// What was measured of a row. This is the form of `--json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub row: String,
    pub ours: Summary,
    pub peer: Summary,
    pub unit: String,
    /// Higher is better, whether the figures are times or rates.
    pub ratio: f64,
    /// The peer that did best, with its version.
    #[serde(skip)]
    pub against: String,
}

impl Row {
    pub fn named(name: &str) -> Option<&'static Self> {
        ROWS.iter().find(|row| row.name == name)
    }

    pub fn needs_zookeeper(&self) -> bool {
        matches!(self.method, Method::Both(..))
    }

    pub async fn measure(&self, lab: &Lab) -> Result<Outcome> {
        let scores = match self.method {
            Method::Etcd(shape, work, figure) | Method::Both(shape, work, figure) => {
                stores::accesses(lab, shape, work, figure, self.needs_zookeeper()).await?
            }
            Method::Tail => tail::measure(lab).await?,
            Method::Pipelines => stores::pipelines(lab).await?,
            Method::LeasedHit => hit::leased(lab).await?,
            Method::MirroredHit => hit::mirrored(lab).await?,
            Method::Lock(clients, figure) => stores::locks(lab, clients, figure).await?,
            Method::LeaderFailover => failover::of_leader(lab, Elections::Default).await?,
            Method::QuorumFailover => failover::of_quorum(lab).await?,
            Method::MapHit => hit::keyed(lab).await?,
            Method::Objects(what) => objects::measure(lab, what).await?,
            Method::ArrayWrite => arrays::write(lab).await?,
            Method::ArrayFetch => arrays::fetch(lab).await?,
            Method::ArrayScan => arrays::scan(lab).await?,
            Method::Jacobi => jacobi::measure(lab).await?,
            Method::PythonHit => python::hit(lab).await?,
            Method::Groups => groups::measure(lab).await?,
        };
        scores.judge(self.name)
    }
}

pub fn table(outcomes: &[Outcome]) -> Table {
    let mut table =
        Table::new(&["Row", "dsm", "Peer", "Unit", "Ratio", "Target", "Met", "Against"]);
    for (it, row) in outcomes.iter().filter_map(|it| Some((it, Row::named(&it.row)?))) {
        let (unit, met) = (&*it.unit, it.ratio >= row.target);
        add!(table, row.name, it.ours, it.peer, unit, it.ratio, row.target, met, &*it.against);
    }
    table
}
