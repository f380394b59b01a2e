//! `dsm lock` signals its command on any kernel.

use dsm_harness::{Node, eventually};
use rustix::process::Signal;

use crate::machine::Machine;
use crate::shell::Shell;
use crate::support::Result;

#[tokio::test]
async fn sigterm_reaches_the_command_and_its_children_without_pidfd() -> Result {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 8").await;
    for errno in [libc::ENOSYS, libc::EPERM] {
        let machine = Machine::new()?.without_pidfd(errno);
        let script = "trap \"exit 7\" TERM; sh -c \"echo holding >&2; exec sleep 100\" & wait";
        let mut holder = machine.spawn(&shell, &format!("lock r l -- sh -c '{script}'"));
        holder.says("holding").await;
        holder.signal(Signal::TERM);
        eventually("every process to end", async || shell.processes().is_empty()).await?;
        holder.finish().await.exits(7);
    }
    Ok(())
}

#[tokio::test]
async fn a_lost_lock_kills_the_command_s_children_without_pidfd() -> Result {
    let (cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 8").await;
    let machine = Machine::new()?.without_pidfd(libc::ENOSYS);
    // The child ignores SIGTERM and its parent does not, so it is an orphan by the time of SIGKILL.
    let script = "(trap \"\" TERM; echo holding >&2; exec sleep 100) & wait";
    let line = format!("lock r l --session-timeout 2s -- sh -c '{script}'");
    let mut holder = machine.spawn(&shell, &line);
    holder.says("holding").await;
    cluster.kill(Node(1)).await?;
    eventually("every process to end", async || shell.processes().is_empty()).await?;
    holder.finish().await.fails(4, &["was lost", "stopped"]);
    Ok(())
}
