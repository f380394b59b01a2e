//! Counts of what happened, which show that runs reach the cases that they are meant to.

use std::fmt;
use std::ops::AddAssign;

macro_rules! occurrences {
    ($($variant:ident: $label:literal,)*) => {
        /// Something that is worth counting.
        #[derive(Clone, Copy, Debug)]
        pub(crate) enum Seen {
            $($variant,)*
        }

        const LABELS: &[&str] = &[$($label,)*];
    };
}

occurrences! {
    Success: "calls that succeeded",
    Refusal: "calls that failed with no effect",
    UnknownOutcome: "calls with an unknown outcome",
    Cancellation: "calls dropped by their caller",
    LeaseHit: "cache hits under a lease",
    MirrorHit: "cache hits on a mirror",
    PipelinedWrite: "pipelined writes",
    Overlap: "bursts of calls that overlap on a handle",
    ConditionalStore: "conditional stores that stored",
    Wakeup: "waits that ended with a changed word",
    KeyHit: "cache hits on a key",
    Transaction: "transactions committed",
    Expiry: "keys seen to end by themselves",
    WatchedChange: "changes that a watch gave",
    Acknowledgement: "jobs acknowledged",
    Redelivery: "jobs delivered again",
    Refresh: "views refreshed",
    EqualWrite: "writes of the value that a view showed",
    Deletion: "regions deleted",
    Grant: "locks granted",
    LostLock: "locks lost",
    PassedBarrier: "barriers passed",
    BrokenBarrier: "barriers broken",
    LostContinuity: "processes that lost continuity",
    Election: "leaders elected",
    Checkpoint: "checkpoints written",
    Snapshot: "Raft snapshots installed",
    StateTransfer: "gossip state transfers",
    Addition: "nodes added",
    Removal: "nodes removed",
    Replacement: "wiped nodes replaced",
    GroupAddition: "data groups added",
    GroupMove: "replicas of groups moved",
    GroupBalance: "clusters balanced",
    GroupRemoval: "data groups removed",
    RollForward: "nodes restarted with a later release",
    Rollback: "nodes restarted with an earlier release",
    RefusedRollback: "directories refused as a later format",
    Upgrade: "clusters upgraded",
    RefusedUpgrade: "upgrades refused",
    NodeCrash: "node crashes",
    CleanStop: "clean node stops",
    ClientCrash: "client crashes",
    LostWrite: "unsynced writes lost",
    TornWrite: "unsynced writes torn",
    LostRename: "unsynced folder changes lost",
    DiskError: "nodes stopped by a disk error",
    DiskStall: "disks stalled",
    DroppedPages: "failed syncs that dropped pages",
    FullDisk: "disks filled",
    NoSpace: "writes that found no space",
    Reversion: "disks put back to an image",
    Cloning: "nodes cloned",
    Backup: "backups checked",
    GroupBackup: "data groups in backups",
    FarCluster: "clusters with long round trips",
    SlowNode: "nodes slowed down",
    NodePause: "node pauses",
    ClientPause: "client pauses",
    Partition: "partitions",
    OneWayPartition: "one-way partitions",
    Datagram: "datagrams sent",
    LostDatagram: "datagrams lost",
    Overflow: "datagrams dropped by a slow link",
}

/// How often each thing of interest happened, in one run or in many.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage([u64; LABELS.len()]);

impl Default for Coverage {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Coverage {
    pub(crate) fn count(&mut self, seen: Seen) {
        self.0[seen as usize] += 1;
    }

    pub(crate) fn get(&self, seen: Seen) -> u64 {
        self.0[seen as usize]
    }

    /// What each count is of, and the count.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        LABELS.iter().copied().zip(self.0)
    }
}

impl AddAssign<&Self> for Coverage {
    fn add_assign(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.counts().try_for_each(|(label, count)| writeln!(f, "{count:>12}  {label}"))
    }
}
