//! What a release stored must open in every later one.

use std::fs;

use dsm_harness::{Cluster, Node};

use crate::shell::{DSM, Shell};
use crate::support::Result;

/// The directory of a one-node cluster. Each region has one value in the checkpoint and one in the
/// write-ahead log, whose segments have had their unused zeros cut off. It must never be edited.
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/data");

#[tokio::test]
async fn a_data_directory_of_format_1_opens_whole() -> Result {
    let cluster = Cluster::builder(DSM).nodes(1).prepare()?;
    let data = cluster.folder().data_dir(Node(1));
    fs::create_dir_all(&data)?;
    for file in fs::read_dir(FIXTURE)? {
        let file = file?;
        fs::write(data.join(file.file_name()), fs::read(file.path())?)?;
    }
    cluster.restart(Node(1)).await?;
    cluster.leader().await?;

    let shell = Shell::on(&cluster);
    let run =
        async |line: String| shell.run(&format!("{line} --timeout 30s")).await.exits(0).text();
    for model in ["linearizable", "release", "entry", "abd", "causal", "pram"] {
        for (offset, value) in [(0, "1001\n"), (4096, "2002\n")] {
            let lock = if model == "entry" { format!("--lock at-{offset}") } else { String::new() };
            assert_eq!(run(format!("read {model} {offset} --u64 {lock}")).await, value, "{model}");
        }
    }
    assert!(!run("region list".into()).await.contains("deleted"));
    assert_eq!(run("add linearizable 0 1".into()).await, "1001\n");
    Ok(())
}
