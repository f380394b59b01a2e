//! Data groups need format 2, and release 1's clients keep the regions of the home group.

use crate::release::Release::{Current, First};
use crate::support::Result;
use crate::upgrade::start_rolled_forward;

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn an_upgraded_cluster_adds_groups_and_its_old_regions_and_clients_carry_on() -> Result {
    let cluster = start_rolled_forward().await?;
    let new = Current.shell(&cluster);
    let old = First.shell(&cluster);
    old.ok("--timeout 30s region create old --size 16").await;
    old.ok("--timeout 30s write old 0 --u64 5").await;
    let mut holder = old.spawn(
        "--timeout 30s lock old gate -- sh -c 'echo held >&2; until [ -e go ]; do sleep 0.1; done'",
    );
    holder.says("held").await;

    new.run("--timeout 30s group add").await.fails(2, &["dsm cluster upgrade"]);
    new.ok("cluster upgrade --timeout 30s").await;
    new.run("--timeout 30s group add --count 2")
        .await
        .exits(0)
        .says(&["release 0.1.0 are connected"]);
    new.ok("--timeout 30s region create young --size 8").await;
    old.put("go", "");
    holder.finish().await.exits(0);

    assert_eq!(old.ok("--timeout 30s add old 0 1").await, "5\n");
    assert_eq!(new.ok("--timeout 30s add old 0 1").await, "6\n");
    old.ok("--timeout 30s region create older --size 8").await;
    let listed = new.run("--timeout 30s region list --json").await.exits(0).json();
    assert_eq!([0, 1, 2].map(|at| listed[at]["group"].as_u64().unwrap()), [0, 0, 1]);

    assert!(!old.ok("--timeout 30s region list").await.contains("young"));
    old.run("--timeout 30s read young 0 --u64").await.fails(2, &["the region it names"]);
    old.run("--timeout 30s region create young --size 8").await.fails(2, &["exists"]);
    old.run("--timeout 30s backup old.dsm").await.fails(3, &[]);
    assert!(!old.path("old.dsm").exists());
    Ok(())
}
