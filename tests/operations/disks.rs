//! Real node processes whose disks a test can stall, or make fail.
//!
//! Holding up a real disk takes privileges, so the nodes preload `disks.c`, which holds up their syncs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use dsm_harness::{Cluster, ClusterBuilder, Node, eventually};
use tempfile::TempDir;

use crate::support::{Result, start_with};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/operations/disks.c");

pub struct StallableCluster {
    cluster: Cluster,
    _library_folder: TempDir,
}

impl Deref for StallableCluster {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl StallableCluster {
    pub async fn start(builder: ClusterBuilder) -> Result<Self> {
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let library = folder.path().join("disks.so");
        let mut compiler = Command::new("cc");
        let compiled = compiler.args(["-shared", "-fPIC", SOURCE, "-o"]).arg(&library).output()?;
        assert!(compiled.status.success(), "{}", String::from_utf8_lossy(&compiled.stderr));
        let cluster = start_with(builder.env("LD_PRELOAD", &library.to_string_lossy())).await?;
        Ok(Self { cluster, _library_folder: folder })
    }

    /// No sync of these nodes ends until they are resumed.
    pub fn stall_disks(&self, nodes: &[Node]) -> Result {
        for &node in nodes {
            std::fs::write(self.marker(node, "stall"), "")?;
        }
        Ok(())
    }

    /// Holds up only the files that are written whole, such as checkpoints.
    pub fn stall_drafts(&self, node: Node) -> Result {
        let draft = self.marker(node, "draft");
        std::fs::write(&draft, ".tmp")?;
        Ok(std::fs::rename(draft, self.marker(node, "stall"))?)
    }

    /// The node's next sync of its log fails.
    pub fn fail_next_sync(&self, node: Node) -> Result {
        Ok(std::fs::write(self.marker(node, "fail"), "")?)
    }

    /// Records the node's writes from now on, for [`StallableCluster::reboot`].
    pub fn keep_journal(&self, node: Node) -> Result {
        Ok(std::fs::write(self.marker(node, "journal"), "")?)
    }

    /// Kills a node, and zeroes what a failed sync dropped and nothing has written since. Linux marks
    /// such pages clean, so they are read from its cache until the machine restarts. Returns how many
    /// bytes the sync dropped.
    pub async fn reboot(&self, node: Node) -> Result<usize> {
        self.kill(node).await?;
        let journal = std::fs::read_to_string(self.marker(node, "journal"))?;
        let mut dirty = BTreeMap::<&str, Vec<_>>::new();
        let mut lost = BTreeSet::new();
        let mut dropped = 0;
        for line in journal.lines() {
            let [event, file, offset, count] = line.split(' ').collect::<Vec<_>>()[..] else {
                panic!("{line:?}");
            };
            let (offset, count): (u64, u64) = (offset.parse()?, count.parse()?);
            let unsynced = dirty.entry(file).or_default();
            match event {
                "write" => unsynced.push(offset..offset + count),
                "sync" => {
                    let synced = std::mem::take(unsynced);
                    lost.retain(|(of, at)| *of != file || !synced.iter().any(|it| it.contains(at)));
                }
                _ => {
                    lost.extend(unsynced.drain(..).flatten().map(|at| (file, at)));
                    dropped = lost.len();
                }
            }
        }
        for (file, at) in lost {
            let path = self.folder().data_dir(node).join(file);
            std::fs::File::options().write(true).open(path)?.write_all_at(&[0], at)?;
        }
        Ok(dropped)
    }

    /// Waits until a node is held up in a sync.
    pub async fn await_stall(&self, node: Node) -> Result {
        let is_waiting = async || self.marker(node, "waiting").exists();
        Ok(eventually(&format!("{node} to wait for its disk"), is_waiting).await?)
    }

    /// Lets the syncs of these nodes go on, once each node is seen to be held up in one.
    pub async fn resume_disks(&self, nodes: &[Node]) -> Result {
        for &node in nodes {
            self.await_stall(node).await?;
            std::fs::remove_file(self.marker(node, "stall"))?;
        }
        Ok(())
    }

    fn marker(&self, node: Node, kind: &str) -> PathBuf {
        self.folder().data_dir(node).with_extension(kind)
    }
}
