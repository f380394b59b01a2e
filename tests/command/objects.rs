//! `dsm map` and `dsm queue`, and objects in the other commands.

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::shell::Shell;

fn lines(text: String) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn keys_are_put_read_listed_and_deleted_and_stay_text() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    let odd = "a\"\n\u{1b}[31m<b>";
    shell.ok(&format!("map put m '{odd}' 123456789012345678901234567890.5")).await;
    shell.feed("map put m b -", "\u{feff}{\r\n\"x\": [1]}\r\n".as_bytes()).await.exits(0);
    assert_eq!(shell.ok(&format!("map get m '{odd}'")).await, "123456789012345678901234567890.5\n");
    assert_eq!(shell.ok("map add m c -5").await, "-5\n");
    let listed = shell.ok("map list m").await;
    assert!(!listed.contains('\u{1b}'));
    let listed = lines(listed);
    assert_eq!(Vec::from_iter(listed.iter().map(|it| it["key"].clone())), [odd, "b", "c"]);
    assert_eq!(lines(shell.ok("map list m --prefix b").await)[0]["value"], json!({ "x": [1] }));

    shell.run("map put m b 1 --if-version 0").await.fails(1, &["has version", "is absent"]);
    shell.ok(&format!("map put m b 1 --if-version {}", listed[1]["version"])).await;
    for _ in 0..2 {
        shell.ok("map delete m b").await;
    }
    shell.run("map get m b").await.fails(1, &["no key \"b\""]);
    assert_eq!(shell.ok("lock m l -- echo held").await, "held\n");

    let shown = shell.run("region show m --json").await.exits(0).json();
    assert_eq!(
        (&shown["kind"], &shown["items"], &shown["locks"]),
        (&json!("map"), &json!(2), &json!([]))
    );
    assert!(shown["resident_bytes"].as_u64() > Some(400));
    assert_eq!(shell.run("region list --json").await.exits(0).json()[0]["name"], "m");
    assert!(shell.ok("region list").await.contains("2 entries"));
}

#[tokio::test]
async fn bad_input_changes_nothing_and_creates_nothing() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    let long = "k".repeat(1025);
    for (line, words) in [
        ("map put m k ada".to_owned(), "not JSON"),
        ("map put m k '1 2'".to_owned(), "not JSON"),
        ("queue push q '{'".to_owned(), "not JSON"),
        (format!("map put m {long} 1"), "1 KiB"),
        (format!("map add m {long} 1"), "1 KiB"),
        ("map put m k 1 --ttl 0".to_owned(), "time to live"),
        ("map put m k 1 --if-version 3".to_owned(), "no region \"m\""),
        ("map add m k 1.5".to_owned(), "1.5"),
        ("map get m k".to_owned(), "no region \"m\""),
        ("queue work q -- true".to_owned(), "no region \"q\""),
    ] {
        shell.run(&line).await.fails(2, &[words]);
    }
    shell.feed("map put m k -", &vec![b'1'; 3 << 20]).await.fails(2, &["1 MiB"]);
    shell.feed("queue push q -", b"\"\xff\"").await.fails(2, &["UTF-8"]);
    assert_eq!(shell.ok("region list --json").await, "[]\n");

    shell.ok("map put m text '\"7\"'").await;
    shell.run("map add m text 1").await.fails(2, &["\"text\"", "whole number"]);
    shell.run("queue push m 1").await.fails(2, &["is a map", "not a queue"]);
    shell.run("read m 0 --u64").await.fails(2, &["is a map", "not a byte region"]);
    assert_eq!(shell.ok("map get m text").await, "\"7\"\n");
}

#[tokio::test]
async fn a_watch_prints_each_line_at_once_and_a_removal_has_no_value() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("map put m a/1 1").await;
    let mut watch = shell.spawn("map watch m --prefix a/");
    let mut printed = BufReader::new(watch.child.stdout.take().unwrap()).lines();
    let mut next = async || {
        let line = lines(printed.next_line().await.unwrap().unwrap()).remove(0);
        (line["key"].clone(), line.get("value").cloned())
    };
    assert_eq!(next().await, (json!("a/1"), Some(json!(1))));
    shell.ok("map put m b/1 1").await;
    shell.ok("map put m a/2 null --ttl 1ms").await;
    assert_eq!(next().await, (json!("a/2"), Some(Value::Null)));
    assert_eq!(next().await, (json!("a/2"), None));
    shell.ok("region delete m").await;
    watch.finish().await.exits(2).says(&["deleted"]);
}

#[tokio::test]
async fn a_worker_acknowledges_on_success_and_a_failed_or_killed_one_loses_no_job() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    for job in ["1", "'\"$(two)\"'"] {
        shell.ok(&format!("queue push q {job}")).await;
    }
    shell.run("queue work q -- ./missing").await.fails(2, &["cannot run"]);
    let mut killed =
        shell.spawn("queue work q --session-timeout 1s -- sh -c 'echo busy >&2; exec sleep 60'");
    killed.says("busy").await;
    killed.signal(Signal::KILL);
    let is_back = async || {
        let line = "queue work q --timeout 0 -- sh -c 'echo $DSM_ATTEMPT $(cat) >> log; test $DSM_ATTEMPT != 3'";
        shell.run(line).await.exits(1);
        shell.run("region show q --json").await.json()["items"] == 0
    };
    dsm_harness::eventually("both jobs to be done", is_back).await.unwrap();
    let log = std::fs::read_to_string(shell.path("log")).unwrap();
    let mut attempts: Vec<&str> = log.lines().collect();
    attempts.sort_unstable();
    assert_eq!(attempts, ["1 \"$(two)\"", "3 1", "4 1"]);

    shell.ok("queue push q 3").await;
    let mut stopped = shell.spawn("queue work q -- sh -c 'echo busy >&2; exec sleep 60'");
    stopped.says("busy").await;
    stopped.signal(Signal::TERM);
    stopped.finish().await.exits(143);
    assert_eq!(shell.run("region show q --json").await.json()["items"], 1);
}
