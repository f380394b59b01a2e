//! Maps and queues need format 2, and release 1's command is told that it cannot use them.

use crate::release::Release::{Current, First};
use crate::support::Result;
use crate::upgrade::start_rolled_forward;

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn objects_ask_for_the_upgrade_and_then_release_1_gets_final_errors() -> Result {
    let cluster = start_rolled_forward().await?;
    let new = Current.shell(&cluster);
    let old = First.shell(&cluster);
    for line in ["map put m k 1", "queue push q 1"] {
        new.run(&format!("--timeout 30s {line}")).await.fails(2, &["dsm cluster upgrade"]);
    }
    new.ok("cluster upgrade --timeout 30s").await;
    new.ok("--timeout 30s map put a-map k 1 --ttl 1h").await;

    old.ok("--timeout 30s region create bytes --size 8").await;
    assert_eq!(old.ok("--timeout 30s add bytes 0 1").await, "0\n");
    assert!(!old.ok("--timeout 30s region list").await.contains("a-map"));
    old.run("--timeout 30s read a-map 0 --u64").await.fails(2, &["the region it names"]);
    old.run("--timeout 30s backup old.dsm").await.fails(3, &[]);
    assert!(!old.path("old.dsm").exists());

    let file = new.path("new.dsm");
    new.ok("--timeout 30s backup new.dsm").await;
    old.run(&format!("restore '{}'", file.display())).await.fails(2, &["format 2"]);
    Ok(())
}
