//! `dsm backup --data-dir`: getting the data out of one stopped node.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use dsm_consistency::Format;
use dsm_harness::Node;

use crate::formats::{FIXTURES, assert_holds_the_fixtures_data};
use crate::operator::{Operator, copy_files, is_private};
use crate::shell::{DSM, Shell};
use crate::support::{Result, kill_all};

const NOBODY: u32 = 65534;

/// Each file's bytes, and when it was last written.
fn contents(folder: &Path) -> Result<BTreeMap<PathBuf, (Vec<u8>, SystemTime)>> {
    let mut contents = BTreeMap::new();
    for file in fs::read_dir(folder)? {
        let file = file?;
        contents.insert(file.path(), (fs::read(file.path())?, file.metadata()?.modified()?));
    }
    Ok(contents)
}

fn copy_fixture(format: Format, to: &Path) -> Result {
    copy_files(&Path::new(FIXTURES).join(format!("format-{format}/data")), to)
}

fn backup_of(data: &Path) -> String {
    format!("backup saved --data-dir '{}'", data.display())
}

#[tokio::test]
async fn a_killed_node_s_directory_gives_every_engine_s_last_acknowledged_write() -> Result {
    const MODELS: [&str; 3] = ["abd", "causal", "linearizable"];
    let old = Operator::of(1).await?;
    for model in MODELS {
        old.ok(&format!("region create {model} --size 1MiB --model {model}")).await;
    }
    let client = crate::operator::connect(&old).await?;
    // The log region comes last, so that no later sync takes the record of its commit to disk.
    for model in MODELS {
        client.region(model).open().await?.store(8192, 77u64).await?;
    }
    kill_all(&old).await?;

    let (shell, data) = (Shell::new(), old.folder().data_dir(Node(1)));
    let before = contents(&data)?;
    let saved = shell.run(&backup_of(&data)).await.exits(0);
    saved.says(&["3 regions", "\"n1\"", "not known to be committed", "own replicas"]);
    assert!(contents(&data)? == before, "the directory has changed");
    assert!(is_private(&shell.path("saved")));

    let new = Operator::of(3).await?;
    new.ok(&format!("restore '{}'", shell.path("saved").display())).await;
    for model in MODELS {
        assert_eq!(new.ok(&format!("read {model} 8192 --u64")).await, "77\n", "{model}");
    }
    Ok(())
}

#[tokio::test]
async fn the_one_survivor_of_three_names_the_quorum_regions_that_it_does_not_hold() -> Result {
    let old = Operator::of(3).await?;
    old.ok("region create here --size 8 --model abd --quorum grid:n3,n1").await;
    old.ok("region create elsewhere --size 8 --model abd --quorum grid:n1,n2").await;
    old.ok("region create ledger --size 8").await;
    for region in ["here", "elsewhere", "ledger"] {
        old.ok(&format!("write {region} 0 --u64 5 --node n3")).await;
    }
    old.stop(Node(3)).await?;
    for lost in [Node(1), Node(2)] {
        old.wipe(lost).await?;
    }
    let saved = old.shell.run(&backup_of(&old.folder().data_dir(Node(3)))).await.exits(0);
    saved.says(&["no replica of \"elsewhere\", so"]);

    let new = Operator::of(3).await?;
    new.ok(&format!("restore '{}'", old.shell.path("saved").display())).await;
    for (region, value) in [("here", "5\n"), ("elsewhere", "0\n"), ("ledger", "5\n")] {
        assert_eq!(new.ok(&format!("read {region} 0 --u64")).await, value, "{region}");
    }
    Ok(())
}

#[tokio::test]
async fn a_read_only_directory_of_each_format_is_saved_whole() -> Result {
    for format in (1..=Format::LATEST.0).map(Format) {
        let shell = Shell::new();
        let data = shell.path("data");
        copy_fixture(format, &data)?;
        let set_mode =
            |path: &Path, mode| fs::set_permissions(path, PermissionsExt::from_mode(mode));
        for file in contents(&data)?.keys() {
            set_mode(file, 0o444)?;
        }
        set_mode(&data, 0o555)?;
        set_mode(&shell.path(""), 0o777)?;
        // No mode stops root. Another user may have no way to the build's folder, so it gets a copy.
        let mut command = std::process::Command::new(DSM);
        if data.metadata()?.uid() == 0 {
            let copied = std::process::Command::new("cp").arg(DSM).arg(shell.path("")).status()?;
            assert!(copied.success());
            command = std::process::Command::new(shell.path("dsm"));
            command.uid(NOBODY).gid(NOBODY);
        }
        command.args(["backup", "saved", "--data-dir", "data"]).current_dir(shell.path(""));
        let saved = command.output()?;
        set_mode(&data, 0o755)?;
        assert!(saved.status.success(), "{}", String::from_utf8_lossy(&saved.stderr));

        let new = Operator::of(1).await?;
        new.ok(&format!("restore '{}'", shell.path("saved").display())).await;
        assert_holds_the_fixtures_data(&new).await;
    }
    Ok(())
}

#[tokio::test]
async fn a_directory_that_is_in_use_missing_empty_or_damaged_is_refused() -> Result {
    let (cluster, shell) = (Operator::of(1).await?, Shell::new());
    shell.run(&backup_of(&cluster.folder().data_dir(Node(1)))).await.fails(2, &["stop the node"]);
    shell.run("backup saved --data-dir missing").await.fails(2, &["\"missing\"", "No such file"]);
    assert!(shell.is_empty());

    fs::create_dir(shell.path("empty"))?;
    shell.run("backup saved --data-dir empty").await.fails(2, &["holds no cluster's data"]);
    assert!(contents(&shell.path("empty"))?.is_empty());

    for file in ["identity", "checkpoint", "wal-000000000001"] {
        let data = shell.path(&format!("bad-{file}"));
        copy_fixture(Format::V1, &data)?;
        let mut bytes = fs::read(data.join(file))?;
        bytes[42] ^= 1;
        fs::write(data.join(file), bytes)?;
        shell.run(&backup_of(&data)).await.fails(2, &[file, "is damaged"]);
        fs::remove_file(data.join(file))?;
        shell.run(&backup_of(&data)).await.fails(2, &[file, "is missing"]);
    }

    copy_fixture(Format::V1, &shell.path("data"))?;
    shell.run("backup data/saved --data-dir data").await.fails(2, &["outside"]);
    assert!(!shell.path("saved").exists() && !shell.path("data/saved").exists());
    Ok(())
}
