//! `dsm demo`.

use dsm_harness::eventually;
use rustix::process::Signal;

use crate::shell::Shell;

#[tokio::test]
async fn abd_is_linearizable_and_refuses_with_no_majority() {
    let shell = Shell::new();
    let run = shell.run("demo abd --seconds 4 --seed 3 --json --history run --report page").await;
    let summary = run.exits(0).says(&["no majority", "ops/s"]).json();
    assert_eq!(summary["linearizable"], true);
    assert_eq!(summary["completed_without_quorum"], 0);
    for figure in ["operations", "refused", "faults", "longest_pause_ms"] {
        assert!(summary[figure].as_f64().unwrap() > 0.0, "{figure} in {summary}");
    }
    assert_eq!(shell.ok("check --model linearizable run").await, "run: valid\n");

    let page = std::fs::read_to_string(shell.path("page")).unwrap();
    assert!(page.contains("The history is linearizable") && page.contains("<svg"));
    assert!(["<script", "src=", "href=", "url(", "NaN"].iter().all(|it| !page.contains(it)));
    for file in ["run", "page"] {
        std::fs::remove_file(shell.path(file)).unwrap();
    }
    assert!(shell.is_empty() && shell.processes().is_empty());
}

#[tokio::test]
async fn cached_reads_are_linearizable_while_leaders_die_and_readers_freeze() {
    let shell = Shell::new();
    let run = shell.run("demo cache --seconds 6 --json").await;
    let summary = run.exits(0).says(&["freezing reader 1", "killing the leader"]).json();
    assert_eq!(summary["linearizable"], true);
    let figure = |name: &str| summary[name].as_u64().unwrap();
    assert!(figure("writes") > 0 && 2 * figure("hits") > figure("reads"), "{summary}");
    assert!(shell.is_empty() && shell.processes().is_empty());
}

#[tokio::test]
async fn the_inversion_shows_on_regular_registers_only() {
    let shell = Shell::new();
    let verdicts = shell.ok("demo inversion --report page").await;
    assert!(
        verdicts.contains("abd-regular: the readers saw new, then old: regular, not linearizable")
    );
    assert!(verdicts.contains("abd: the readers saw new, then new: regular, linearizable"));
    let page = std::fs::read_to_string(shell.path("page")).unwrap();
    assert!(page.contains("process &quot;B&quot;"));
}

#[tokio::test]
async fn ctrl_c_leaves_nothing_behind() {
    let shell = Shell::new();
    let mut demo = shell.spawn("demo abd --seconds 60 --faults pause --report page");
    demo.says("all is well").await;
    assert!(!shell.is_empty() && shell.processes().len() > 3);
    demo.signal(Signal::INT);
    demo.finish().await.fails(130, &["interrupted"]);
    assert!(shell.is_empty() && shell.processes().is_empty());
}

#[tokio::test]
async fn even_a_kill_while_a_node_is_frozen_leaves_nothing_behind() {
    let shell = Shell::new();
    let demo = shell.spawn("demo abd --seconds 60 --faults pause");
    let is_frozen = |process: &std::path::PathBuf| {
        std::fs::read_to_string(process.join("status")).is_ok_and(|it| it.contains("(stopped)"))
    };
    eventually("a frozen node", async || shell.processes().iter().any(is_frozen)).await.unwrap();
    demo.signal(Signal::KILL);
    let is_clean = async || shell.is_empty() && shell.processes().is_empty();
    eventually("the nodes and their files to go", is_clean).await.unwrap();
}
