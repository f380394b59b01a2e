//! The studies: how costs grow, and the comparisons that have no target.

mod caching;
mod entries;
mod memory;
mod peers;
mod scaling;
mod views;

use anyhow::Result;
use futures::future::LocalBoxFuture;

use crate::lab::Lab;
use crate::table::Table;

/// The rounds behind each figure of a closed loop.
const ROUNDS: usize = 3;

pub struct Study {
    pub name: &'static str,
    pub about: &'static str,
    pub measure: fn(&Lab) -> LocalBoxFuture<'_, Result<Table>>,
}

pub const STUDIES: [Study; 12] = [
    Study {
        name: "memory",
        about: "The highest peak of any node's resident memory: after all the data is written twice, \
                then after 512 MiB more with one follower starved of its core, and then after that \
                follower has been down for as much again and has fetched a snapshot under 6 MiB/s of \
                writes. The limit is 20 MiB when idle, else 1.25 times the data plus 150 MiB. \
                Latencies are medians of lone, uncached 64-byte operations all over the data.",
        measure: |lab| Box::pin(memory::memory(lab)),
    },
    Study {
        name: "entries",
        about: "A map of 13-byte keys and 64-byte values is filled, and timed with lone, uncached \
                calls. It is filled again with times to live that all end at once, and then once \
                more, to be deleted. A writer to another map sees how long those two hold it up. \
                The peak is the highest of any node's resident memory, over all of this.",
        measure: |lab| Box::pin(entries::entries(lab)),
    },
    Study {
        name: "recovery",
        about: "After all the data is written twice, the median time from restarting the killed \
                nodes until all serve, and the last write has been read back.",
        measure: |lab| Box::pin(memory::recovery(lab)),
    },
    Study {
        name: "refresh",
        about: "What a `sync` of a view of 1 GiB receives, and takes, when one page has changed.",
        measure: |lab| Box::pin(views::refresh(lab)),
    },
    Study {
        name: "mpi",
        about: "The rows `array-fetch` and `jacobi`, against two ranks of Open MPI over TCP, which have \
                no replicas, no disk and no encryption. Below a ratio of 1, MPI wins.",
        measure: |lab| Box::pin(views::mpi(lab)),
    },
    Study {
        name: "nodes",
        about: "Linearizable writes: the median of one at a time, and the rate of 512 tasks.",
        measure: |lab| Box::pin(scaling::nodes(lab)),
    },
    Study {
        name: "clients",
        about: "Separate clients, each with one linearizable write in flight.",
        measure: |lab| Box::pin(scaling::clients(lab)),
    },
    Study {
        name: "fan-out",
        about: "The median time of a write to a page that other clients have in their caches.",
        measure: |lab| Box::pin(caching::fan_out(lab)),
    },
    Study {
        name: "cached-writes",
        about: "Operations a second of 4 clients with 16 tasks each, which share 16 pages. Leases \
                must reach 0.8 of the rate with no cache.",
        measure: |lab| Box::pin(caching::mixes(lab)),
    },
    Study {
        name: "distance",
        about: "Median latencies of lone, uncached operations, with 10 ms added to every link in \
                each direction. The proxy adds up to 1 ms more. A write includes a sync on weak, \
                release and lazy-release. On entry, an access includes an acquire and a release.",
        measure: |lab| Box::pin(scaling::distance(lab)),
    },
    Study {
        name: "failover-matched",
        about: "The write pause after the leader is killed. Both have a heartbeat of 50 ms. dsm's \
                elections start after 400 to 500 ms, and etcd's after 250 to 500 ms, the least \
                that it allows.",
        measure: |lab| Box::pin(peers::failover(lab)),
    },
    Study {
        name: "redis",
        about: "Uncached linearizable operations, with every write synced on a majority, against \
                Redis with two asynchronous replicas and no disk. Below a ratio of 1, Redis wins.",
        measure: |lab| Box::pin(peers::redis(lab)),
    },
];
