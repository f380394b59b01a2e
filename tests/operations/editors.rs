//! Config files and certificates, as editors on other systems save them.

use std::fs;
use std::path::Path;

use dsm_harness::{Node, PATIENCE};

use crate::operator::Operator;
use crate::shell::Shell;
use crate::support::Result;

type Editor = fn(&str) -> Vec<u8>;

const EDITORS: [Editor; 4] = [
    |text| format!("\u{feff}{text}").into(),
    |text| text.replace('\n', "\r\n").into(),
    |text| format!("\n{}", text.replace('\n', " \n  ").trim_end()).into(),
    |text| {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect()
    },
];

fn save_all(folder: &Path, editor: Editor) -> Result {
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.extension().is_some_and(|it| it == "toml" || it == "pem" || it == "key") {
            fs::write(&path, editor(&fs::read_to_string(&path)?))?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_cluster_is_run_and_managed_however_its_files_were_saved() -> Result {
    for editor in EDITORS {
        let cluster = Operator::of(1).await?;
        let root = cluster.folder().path();
        cluster.ok("certs issue --role client 'clé à part'").await;
        cluster.stop(Node(1)).await?;
        save_all(root, editor)?;
        save_all(&root.join("n1"), editor)?;
        cluster.start(Node(1)).await?;

        cluster.ok("region create r --size 8").await;
        // The bundle's ca.pem is still known for this cluster's.
        cluster.ok("certs issue --role admin 'clé à part'").await;
        save_all(&cluster.shell.path("clé à part"), editor)?;
        cluster.ok("member add n2").await;
        cluster.ok("certs rotate --ca --bundle 'clé à part'").await;
        let line = format!("read r 0 --u64 --dir 'clé à part' --timeout {}", PATIENCE.as_secs());
        assert_eq!(cluster.shell.ok(&line).await, "0\n");
    }
    Ok(())
}

#[tokio::test]
async fn a_damaged_file_is_named_with_the_cause() -> Result {
    let (node, issue) = ("node --config .dsm/nodes/a/node.toml", "certs issue --role client new");
    let cases: [(&str, &str, Editor, &[&str]); 6] = [
        (
            "nodes/a/node.toml",
            node,
            |it| [it.as_bytes(), b"# caf\xe9"].concat(),
            &["line", "UTF-8"],
        ),
        ("nodes/a/node.toml", node, |it| it.replacen('"', "“", 1).into(), &["line 1", "U+201C"]),
        ("client.toml", "region list", |it| it.replace("ca =", "CA =").into(), &["line", "`CA`"]),
        ("nodes/a/node.pem", node, |it| it[..it.len() / 2].into(), &["cut short"]),
        ("nodes/a/node.key", node, |it| it.replace('\n', "").into(), &["an END line; check"]),
        ("ca.key", issue, |it| it[..it.len() / 2].into(), &["authority's key"]),
    ];
    for (file, line, editor, words) in cases {
        let shell = Shell::new();
        shell.ok("cluster init a=127.0.0.1:1").await;
        let path = shell.path(".dsm").join(file);
        fs::write(&path, editor(&fs::read_to_string(&path)?))?;
        shell.run(line).await.says(&[file]).fails(2, words);
    }
    Ok(())
}
