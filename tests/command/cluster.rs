//! `dsm cluster`.

use std::os::unix::fs::PermissionsExt;

use dsm_harness::eventually;
use rustix::process::Signal;
use serde_json::Value;

use crate::shell::{Shell, noise, send};

async fn nodes(shell: &Shell) -> Vec<Value> {
    shell.run("cluster status --json").await.exits(0).json()["nodes"].as_array().unwrap().clone()
}

fn pid(node: &Value) -> u64 {
    node["pid"].as_u64().unwrap()
}

async fn all_gone(shell: &Shell) {
    eventually("every process to end", async || shell.processes().is_empty()).await.unwrap();
}

#[tokio::test]
async fn a_large_file_survives_the_killing_of_every_node() {
    let (shell, file) = (Shell::new(), noise(10_500_003));
    shell.put("file", &file);
    shell.ok("cluster up --detach").await;
    shell.ok("region create files --size 16MiB").await;
    shell.ok("write files 5 --file file").await;

    nodes(&shell).await.iter().for_each(|node| send(pid(node), Signal::KILL));
    all_gone(&shell).await;
    let down = nodes(&shell).await;
    assert!(down.len() == 3 && down.iter().all(|it| it["up"] == false && it["pid"].is_null()));

    shell.ok("cluster up --detach").await;
    assert!(shell.run("read files 5 --len 10500003").await.exits(0).stdout == file);
}

#[tokio::test]
async fn new_nodes_serve_their_monitoring_routes_from_their_first_start() {
    let shell = Shell::new();
    shell.ok("cluster up --nodes 1 --detach").await;
    shell.ok("member add n2 --timeout 30").await;
    for node in ["n1", "n2"] {
        shell.ok(&format!("node --config .dsm/{node}/node.toml --probe health --timeout 30")).await;
    }
}

#[tokio::test]
async fn up_again_starts_only_the_dead() {
    let shell = Shell::new();
    shell.ok("cluster up --detach").await;
    let before = nodes(&shell).await;
    assert_eq!(before[0]["name"], "n1");
    assert!(before[0]["address"].as_str().unwrap().starts_with("127.0.0.1:"));
    assert!(before[0]["data_dir"].as_str().unwrap().ends_with(".dsm/n1/data"));

    send(pid(&before[1]), Signal::KILL);
    eventually("n2 to die", async || shell.processes().len() == 2).await.unwrap();
    shell.ok("cluster up --detach").await;
    let after = nodes(&shell).await;
    let kept: Vec<bool> =
        before.iter().zip(&after).map(|(old, new)| pid(old) == pid(new)).collect();
    assert_eq!(kept, [true, false, true]);

    shell.run("cluster up --nodes 5").await.fails(2, &["has 3 nodes", "leave out --nodes"]);
    shell.ok("cluster down").await;
    assert!(shell.processes().is_empty());
}

#[tokio::test]
async fn a_folder_can_be_moved_and_keeps_its_keys_private() {
    let shell = Shell::new();
    shell.ok("cluster up --nodes 1 --detach").await;
    shell.ok("region create kept --size 8").await;
    shell.ok("cluster down").await;
    for key in [".dsm/ca.key", ".dsm/admin.key", ".dsm/client.key", ".dsm/n1/node.key"] {
        assert_eq!(shell.path(key).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    std::fs::rename(shell.path(".dsm"), shell.path("new home")).unwrap();
    let mut up = shell.spawn("--dir 'new home' cluster up");
    up.says("Ctrl-C").await;
    assert!(shell.ok("region list --dir 'new home'").await.contains("kept"));
    up.signal(Signal::INT);
    up.finish().await.exits(0).says(&["Stopped n1"]);
    assert!(shell.processes().is_empty());
}

#[tokio::test]
async fn nodes_die_with_a_foreground_command_that_is_killed() {
    let shell = Shell::new();
    let mut up = shell.spawn("cluster up --nodes 1");
    up.says("Ctrl-C").await;
    up.signal(Signal::KILL);
    all_gone(&shell).await;
    assert!(shell.path(".dsm/n1/data").exists());
}

#[tokio::test]
async fn racing_commands_make_one_cluster() {
    let (shell, up) = (Shell::new(), "cluster up --nodes 2 --detach");
    tokio::join!(shell.ok(up), shell.ok(up), shell.ok(up));
    assert_eq!(shell.processes().len(), 2);
}

#[tokio::test]
async fn a_stale_pid_file_harms_no_other_process() {
    let shell = Shell::new();
    shell.ok("cluster up --nodes 1 --detach").await;
    shell.ok("cluster down").await;
    let mut bystander = shell.spawn("check --model regular -");
    shell.put(".dsm/n1/node.pid", bystander.child.id().unwrap().to_string());

    shell.run("cluster down").await.exits(0).says(&["No node was running"]);
    shell.ok("cluster up --detach").await;
    assert_eq!(bystander.child.try_wait().unwrap(), None);
}

#[tokio::test]
async fn other_files_in_the_folder_are_never_replaced() {
    let shell = Shell::new();
    shell.put("ca.key", "mine");
    shell.run("cluster up --dir .").await.fails(2, &["ca.key", "choose another folder"]);
    assert_eq!(std::fs::read(shell.path("ca.key")).unwrap(), b"mine");
    std::fs::remove_file(shell.path("ca.key")).unwrap();
    assert!(shell.is_empty());
}
