//! The space that a node takes on its disk, and what it does when there is none.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use dsm_client::Model::{Abd, Causal, Sequential};
use dsm_client::{Error, MAX_ACCESS, Model, Region};
use dsm_harness::{Cluster, Node, eventually};
use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};

use crate::operator::{connect, status_says};
use crate::support::{DSM, PAGE, Result, start_with};

const MIB: u64 = MAX_ACCESS as u64;
const NODE: Node = Node(1);

/// A file system of a given size, in a mount namespace of its own.
struct SmallDisk {
    path: PathBuf,
    /// The namespace lasts until this process is killed, or its input ends.
    _holder: Child,
    _mount_point: TempDir,
}

impl SmallDisk {
    async fn of(mebibytes: u64) -> Result<Self> {
        let mount_point = TempDir::new()?;
        let script = format!("mount -t tmpfs -o size={mebibytes}m none \"$0\" && echo && exec cat");
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", &script]).arg(mount_point.path());
        let mut holder =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
        holder.stdout.as_mut().unwrap().read_u8().await?;
        let path = format!("/proc/{}/root{}", holder.id().unwrap(), mount_point.path().display());
        Ok(Self { path: path.into(), _holder: holder, _mount_point: mount_point })
    }

    /// A node of its own on this disk.
    async fn with_node(&self) -> Result<Cluster> {
        let cluster = Cluster::builder(DSM).nodes(1).prepare()?;
        cluster.folder().edit_node(NODE, |config| config.data_dir = self.path.join("data"))?;
        cluster.start(NODE).await?;
        cluster.serving().await?;
        Ok(cluster)
    }
}

fn mebibytes_in(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).unwrap().filter_map(|file| file.ok()?.metadata().ok());
    files.map(|file| file.len()).sum::<u64>() / MIB
}

async fn create(cluster: &Cluster, name: &str, model: Model) -> Result<Region> {
    let builder = connect(cluster).await?.region(name).size(1024 * MIB).model(model);
    let builder = if model == Abd { builder.cell(PAGE as u32) } else { builder };
    Ok(builder.create().await?)
}

async fn fill(region: &Region, mebibytes: u64, byte: u8) -> dsm_client::Result<()> {
    let bytes = vec![byte; MAX_ACCESS];
    for at in 0..mebibytes {
        region.write(at * MIB, &bytes).await?;
    }
    Ok(())
}

#[tokio::test]
async fn the_disk_shrinks_after_a_deletion_on_any_engine_and_after_a_discard() -> Result {
    const DATA: u64 = 24;
    /// The segment in use and the spare, with some room.
    const EMPTY: u64 = 10;
    let cluster = start_with(Cluster::builder(DSM).nodes(1)).await?;
    let client = connect(&cluster).await?;
    let data = cluster.folder().data_dir(NODE);
    let shrinks_to = async |mebibytes: u64| {
        eventually("the disk to shrink", async || mebibytes_in(&data) <= mebibytes).await
    };
    for model in [Sequential, Abd, Causal] {
        fill(&create(&cluster, "doomed", model).await?, DATA, 1).await?;
        assert!(mebibytes_in(&data) >= DATA);
        client.delete_region("doomed").await?;
        shrinks_to(EMPTY).await?;
    }
    let halved = create(&cluster, "halved", Sequential).await?;
    fill(&halved, 2 * DATA, 1).await?;
    halved.discard(0..DATA * MIB).await?;
    Ok(shrinks_to(DATA + EMPTY).await?)
}

#[tokio::test]
#[ignore = "it needs a mount namespace"]
async fn growth_is_refused_before_a_small_disk_fills_and_deleting_works() -> Result {
    let disk = SmallDisk::of(110).await?;
    let cluster = disk.with_node().await?;
    for model in [Sequential, Abd, Causal] {
        let region = create(&cluster, "growing", model).await?;
        let refusal = fill(&region, 110, 1).await.unwrap_err();
        assert!(matches!(refusal, Error::LimitReached { .. }), "{model}: {refusal:?}");
        assert!(refusal.to_string().contains("disk has room for only"), "{model}: {refusal}");
        for byte in 2..20 {
            fill(&region, 8, byte).await?;
        }
        cluster.restart(NODE).await?;
        cluster.serving().await?;
        let client = connect(&cluster).await?;
        assert_eq!(client.region("growing").open().await?.load::<u8>(0).await?, 19);
        client.delete_region("growing").await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "it needs a mount namespace"]
async fn a_node_starts_on_a_disk_that_another_program_has_filled_and_says_what_to_do() -> Result {
    let disk = SmallDisk::of(110).await?;
    let cluster = disk.with_node().await?;
    fill(&create(&cluster, "kept", Sequential).await?, 20, 1).await?;
    cluster.kill(NODE).await?;
    // The first is what a crash in the midst of a checkpoint leaves.
    fs::write(disk.path.join("data/checkpoint.tmp"), vec![1; 5 * MAX_ACCESS])?;
    fs::write(disk.path.join("other"), vec![1; 110 * MAX_ACCESS]).unwrap_err();

    cluster.start(NODE).await?;
    cluster.serving().await?;
    status_says(&cluster, &["its disk has no room for a checkpoint", "free some space"]).await;
    let client = connect(&cluster).await?;
    let kept = client.region("kept").open().await?;
    assert_eq!(kept.load::<u8>(19 * MIB).await?, 1);
    assert!(matches!(kept.store(21 * MIB, 1u8).await, Err(Error::LimitReached { .. })));

    fs::remove_file(disk.path.join("other"))?;
    Ok(eventually("room to grow", async || kept.store(21 * MIB, 1u8).await.is_ok()).await?)
}
