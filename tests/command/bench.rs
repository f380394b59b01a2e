//! `dsm bench`: the shape of its figures, what it refuses, and what it leaves behind.

use dsm_harness::{MODELS, Node, eventually};
use rustix::process::Signal;
use serde_json::Value;

use crate::shell::Shell;

/// Checks the figures of the reads or of the writes, and returns how many there were.
fn operations(figures: &Value) -> u64 {
    let times = ["p50_us", "p90_us", "p99_us", "p999_us", "max_us"];
    let times = times.map(|key| figures[key].as_f64().unwrap());
    assert!(times[0] > 0.0 && times.is_sorted(), "{figures}");
    assert!(figures["per_second"].as_f64().unwrap() > 0.0, "{figures}");
    figures["operations"].as_u64().unwrap()
}

#[tokio::test]
async fn every_model_is_measured_and_leaves_no_region() {
    let (_cluster, shell) = Shell::with_nodes(3).await;
    for model in MODELS {
        let options = "--locations 20 --size 100 --clients 2 --tasks 32 --timeout 30s --json";
        let line = format!("bench --model {model} --seconds 0.2 --rate 200 {options}");
        let report = shell.run(&line).await.exits(0).json();
        assert_eq!(report["model"], model.to_string());
        assert_eq!((&report["errors"], &report["unsent"]), (&0.into(), &0.into()));
        let (reads, writes) = (operations(&report["reads"]), operations(&report["writes"]));
        assert_eq!(report["operations"], reads + writes, "{model}");
    }
    assert_eq!(shell.ok("region list").await, "");
}

#[tokio::test]
async fn an_open_loop_performs_what_falls_due_and_no_more() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    let line = "bench --rate 50 --tasks 100 --seconds 1 --writes 0 --no-cache --json";
    let report = shell.run(line).await.exits(0).json();
    assert!((49..=51).contains(&operations(&report["reads"])), "{report}");
    assert_eq!(report["writes"], Value::Null);
}

#[tokio::test]
async fn a_rate_that_is_not_kept_up_is_said_so() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    let line = "bench --rate 100000000 --tasks 1 --seconds 0.1 --writes 100 --json";
    let report = shell.run(line).await.exits(1).says(&["not kept up", "--tasks"]).json();
    assert!(report["unsent"].as_u64().unwrap() > 0);
}

#[tokio::test]
async fn the_table_has_a_row_for_each_kind_of_operation_that_ran() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    let line = "bench --model causal --pipelined --writes 100% --tasks 1 --seconds 200ms";
    let table = shell.ok(line).await;
    let [summary, "", head, writes] = table.lines().collect::<Vec<_>>()[..] else {
        panic!("{table}");
    };
    assert!(summary.starts_with("causal: ") && summary.ends_with("with 0 errors"), "{table}");
    assert!(head.contains("MEDIAN") && head.contains("99.9%"), "{table}");
    assert!(writes.starts_with("writes "), "{table}");
}

#[tokio::test]
async fn an_interrupted_run_deletes_its_region_and_no_other() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create bench --size 8").await;
    let before = shell.ok("region list").await;
    let running = shell.spawn("bench --seconds 1h --rate 10");
    let has_begun = async || shell.ok("region list").await.contains("bench-");
    eventually("the scratch region", has_begun).await.unwrap();

    running.signal(Signal::INT);
    running.finish().await.fails(130, &["interrupted"]);
    assert_eq!(shell.ok("region list").await, before);
}

#[tokio::test]
async fn a_region_that_cannot_be_deleted_is_named() {
    let (cluster, shell) = Shell::with_nodes(1).await;
    let running = shell.spawn("bench --seconds 1h --rate 10 --timeout 3s");
    let has_begun = async || shell.ok("region list").await.contains("bench-");
    eventually("the scratch region", has_begun).await.unwrap();

    cluster.kill(Node(1)).await.unwrap();
    running.signal(Signal::INT);
    running.finish().await.says(&["may remain", "dsm region delete bench-"]);
}

#[tokio::test]
async fn bad_options_are_refused_before_the_cluster_is_looked_for() {
    let shell = Shell::new();
    for (options, cause) in [
        ("--writes 101", "from 0 to 100"),
        ("--writes nan", "from 0 to 100"),
        ("--size 0", "1 byte to 1 MiB"),
        ("--size 2MiB", "1 byte to 1 MiB"),
        ("--locations 0", "--locations"),
        ("--tasks 0", "--tasks"),
        ("--clients 0", "--clients"),
        ("--rate 0", "--rate"),
        ("--seconds 0", "from 10ms"),
        ("--seconds 1e18", "to 7 days"),
        ("--model strong", "there is no model"),
        ("--pipelined", "sequential, causal"),
        ("--model abd --size 65KiB", "at most 64 KiB"),
        ("--model entry --locations 70000", "at most 65536"),
        ("--size 1MiB --locations 2000000", "over 1 TiB"),
        ("--tasks 1000 --clients 1000", "the most is 65536"),
        ("--tasks 2000 --size 1MiB", "over 1 GiB"),
    ] {
        shell.run(&format!("bench {options}")).await.fails(2, &[cause]);
    }
}
