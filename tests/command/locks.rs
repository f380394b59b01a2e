//! `dsm lock`, `dsm wait` and `--lock`.

use dsm_harness::{Node, eventually};
use rustix::process::Signal;

use crate::shell::{Running, Shell};

const LOG_MODELS: [&str; 6] =
    ["linearizable", "sequential", "weak", "release", "lazy-release", "entry"];

/// Holds lock `l` of region `r` until its input ends.
async fn hold(shell: &Shell, options: &str) -> Running {
    let script = "echo $DSM_FENCING_TOKEN; echo holding >&2; cat; true";
    let mut holder = shell.spawn(&format!("lock r l {options} -- sh -c '{script}'"));
    holder.says("holding").await;
    holder
}

async fn shows(shell: &Shell, text: &str) {
    eventually(text, async || shell.ok("region show r").await.contains(text)).await.unwrap();
}

fn token(output: String) -> u64 {
    output.trim().parse().unwrap()
}

#[tokio::test]
async fn a_lock_passes_in_turn_with_rising_tokens_on_every_log_model() {
    let (_cluster, shell) = Shell::with_nodes(3).await;
    for model in LOG_MODELS {
        shell.ok(&format!("region create r --size 64 --model {model}")).await;
        let holder = hold(&shell, "").await;
        shell.run("lock r l --timeout 0 -- echo ran").await.fails(1, &["not free in time"]);
        let waiter = shell.spawn("lock r l -- sh -c 'echo $DSM_FENCING_TOKEN; exit 7'");
        shows(&shell, &format!("awaited by  dsm (pid {})", waiter.child.id().unwrap())).await;

        let first = token(holder.finish().await.exits(0).text());
        assert!(token(waiter.finish().await.exits(7).text()) > first, "{model}");
        assert!(!shell.ok("region show r").await.contains("held by"), "{model}");
        shell.ok("region delete r").await;
    }
}

#[tokio::test]
async fn access_under_a_lock_waits_for_its_holder_on_every_log_model() {
    let (_cluster, shell) = Shell::with_nodes(3).await;
    for model in LOG_MODELS {
        shell.ok(&format!("region create r --size 64 --model {model}")).await;
        shell.ok("write r 8 --text 'first and second' --lock l").await;
        let holder = hold(&shell, "").await;
        let write = shell.spawn("write r 8 --text FIRST --lock l");
        shows(&shell, "awaited by").await;
        holder.finish().await.exits(0);
        write.finish().await.exits(0);
        assert_eq!(shell.ok("read r 8 --len 9 --lock l").await, "FIRST and", "{model}");
        shell.ok("region delete r").await;
    }
}

#[tokio::test]
async fn an_entry_lock_is_bound_by_its_first_write() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 64 --model entry").await;
    shell.run("read r 0 --u64").await.fails(2, &["is entry", "--lock"]);
    shell.ok("write r 0 --u64 5 --lock l").await;
    shell.run("write r 8 --u64 6 --lock l").await.fails(2, &["not bound to lock \"l\""]);
    shell.run("write r 4 --u64 6 --lock other").await.fails(2, &["may not overlap"]);
    assert_eq!(shell.ok("read r 0 --u64 --lock l").await, "5\n");
    assert!(shell.ok("region show r").await.contains("lock \"l\", bound to bytes 0..8"));
}

#[tokio::test]
async fn a_wait_ends_when_the_word_changes() {
    let (_cluster, shell) = Shell::with_nodes(3).await;
    for model in LOG_MODELS.into_iter().filter(|&model| model != "entry") {
        shell.ok(&format!("region create {model} --size 8 --model {model}")).await;
        let wait = shell.spawn(&format!("wait {model} 0 --while 0"));
        shell
            .run(&format!("wait {model} 0 --while 0 --timeout 100ms"))
            .await
            .fails(1, &["still 0"]);
        shell.ok(&format!("write {model} 0 --u64 3")).await;
        assert_eq!(wait.finish().await.exits(0).text(), "3\n", "{model}");
    }
}

#[tokio::test]
async fn shared_holders_hold_together() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 8").await;
    let holder = hold(&shell, "--shared").await;
    assert_eq!(shell.ok("lock r l --shared --timeout 0 -- echo '$HOME; *'").await, "$HOME; *\n");
    shell.run("write r 0 --u64 1 --lock l --timeout 0").await.fails(1, &["not free"]);
    holder.finish().await.exits(0);
}

#[tokio::test]
async fn a_lost_lock_stops_the_command_and_all_that_it_started() {
    let (cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 8").await;
    let script = "trap \"\" TERM; sleep 600 & echo holding >&2; wait";
    let mut holder = shell.spawn(&format!("lock r l --session-timeout 2s -- sh -c '{script}'"));
    holder.says("holding").await;
    cluster.kill(Node(1)).await.unwrap();
    holder.finish().await.fails(4, &["was lost", "stopped"]);
    eventually("the command to end", async || shell.processes().is_empty()).await.unwrap();
}

#[tokio::test]
async fn deleting_the_region_stops_the_command_that_holds_its_lock() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 8").await;
    let mut holder = hold(&shell, "").await;
    let _open_input = holder.child.stdin.take();
    shell.ok("region delete r").await;
    holder.finish().await.exits(4).says(&["was lost", "deleted", "stopped"]);
}

#[tokio::test]
async fn a_signal_frees_the_lock_and_the_place_in_line() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 8").await;
    let mut holder = hold(&shell, "").await;
    let waiter = shell.spawn("lock r l -- echo ran");
    shows(&shell, "awaited by").await;

    waiter.signal(Signal::INT);
    waiter.finish().await.fails(130, &["interrupted"]);
    let _open_input = holder.child.stdin.take();
    holder.signal(Signal::TERM);
    holder.finish().await.exits(143);
    shell.ok("lock r l --timeout 0 -- true").await;
}

#[tokio::test]
async fn the_command_dies_with_a_holder_that_is_killed() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 8").await;
    let mut holder = shell.spawn("lock r l -- sh -c 'echo holding >&2; exec sleep 600'");
    holder.says("holding").await;
    holder.signal(Signal::KILL);
    eventually("the command to end", async || shell.processes().is_empty()).await.unwrap();
}
