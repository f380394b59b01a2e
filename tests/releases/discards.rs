//! Discards need format 2, and clients of release 1 see their effect.

use crate::release::Release::{Current, First};
use crate::support::Result;
use crate::upgrade::start_rolled_forward;

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn a_discard_asks_for_the_upgrade_and_then_works_through_every_node() -> Result {
    let cluster = start_rolled_forward().await?;
    let new = Current.shell(&cluster);
    let old = First.shell(&cluster);
    old.ok("--timeout 30s region create r --size 8KiB").await;
    let discard = |node| format!("--timeout 30s --node {node} discard r 0 --len 4KiB");
    for node in cluster.nodes() {
        new.run(&discard(node)).await.fails(2, &["dsm cluster upgrade"]);
    }
    new.ok("cluster upgrade --timeout 30s").await;
    for node in cluster.nodes() {
        old.ok("--timeout 30s write r 0 --u64 7").await;
        let discard = discard(node);
        let (woken, _) = tokio::join!(old.ok("--timeout 30s wait r 0 --while 7"), new.ok(&discard));
        assert_eq!(woken, "0\n");
    }
    Ok(())
}
