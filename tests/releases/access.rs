//! Patterns and revocations beside release 1's nodes, programs and certificates.

use dsm_harness::{Cluster, Node};

use crate::release::Release::{Current, First};
use crate::support::{Result, start_with};

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn release_1_s_nodes_refuse_patterns_and_its_programs_are_held_to_them() -> Result {
    let cluster = start_with(Cluster::builder(First.command()).nodes(1)).await?;
    let new = Current.shell(&cluster);
    let old = First.shell(&cluster);
    let team = new.path("team").display().to_string();
    let as_team = |line: &str| format!("--timeout 30s --dir {team} {line}");
    new.ok("certs issue --role client --name team --allow own --allow-read open-* team").await;
    for region in
        ["own", "secret", "open-log", "open-abd --model abd --cell 8", "open-causal --model causal"]
    {
        old.ok(&format!("--timeout 30s region create {region} --size 8")).await;
    }
    for shell in [&new, &old] {
        shell.run(&as_team("region list")).await.fails(2, &["certificate was refused"]);
    }
    old.run(&format!("certs rotate --bundle {team}")).await.exits(2);

    Current.roll_onto(&cluster, Node(1)).await?;
    old.run(&as_team("read secret 0 --u64")).await.fails(2, &["may not make this request"]);
    new.run(&as_team("add own 0 1")).await.fails(2, &["dsm cluster upgrade"]);
    new.run("--timeout 30s certs revoke team").await.fails(2, &["dsm cluster upgrade"]);

    new.ok("--timeout 30s cluster upgrade").await;
    assert_eq!(old.ok(&as_team("add own 0 1")).await, "0\n");
    assert!(!old.ok(&as_team("region list")).await.contains("secret"));
    for region in ["open-log", "open-abd", "open-causal"] {
        let write = old.run(&format!("--timeout 2s --dir {team} write {region} 0 --u64 9")).await;
        write.exits(if region == "open-log" { 2 } else { 3 });
        assert_eq!(old.ok(&as_team(&format!("read {region} 0 --u64"))).await, "0\n");
    }

    new.ok("--timeout 30s certs revoke team").await;
    old.run(&format!("--timeout 2s --dir {team} region list"))
        .await
        .fails(3, &["has been revoked"]);
    old.run("--timeout 30s backup old.dsm").await.fails(3, &[]);
    Ok(())
}

#[tokio::test]
#[ignore = "needs DSM_RELEASE_1, the command of release 1"]
async fn release_1_s_certificates_work_as_before_and_can_be_listed_and_revoked() -> Result {
    let cluster = start_with(Cluster::builder(Current.command()).nodes(1)).await?;
    let new = Current.shell(&cluster);
    let old = First.shell(&cluster);
    old.ok("certs issue --role client --name 'Zoë & co' bundle").await;
    old.ok("certs issue --role admin bundle").await;
    let bundle = old.path("bundle").display().to_string();
    let with_bundle = |line: &str| format!("--timeout 30s --dir {bundle} {line}");
    for (shell, region) in [(&old, "a"), (&new, "b")] {
        shell.ok(&with_bundle(&format!("region create {region} --size 8"))).await;
        assert_eq!(shell.ok(&with_bundle("lock a gate -- echo held")).await, "held\n");
        shell.ok(&with_bundle("backup saved")).await;
    }

    new.run("--timeout 30s certs revoke 'Zoë & co'").await.fails(2, &["--force"]);
    new.ok("--timeout 30s certs revoke --force 'Zoë & co'").await;
    new.run(&with_bundle("region list")).await.fails(2, &["has been revoked"]);
    new.ok(&format!("--timeout 30s certs rotate --bundle {bundle}")).await;
    let listed = new.ok("--timeout 30s certs list").await;
    assert!(listed.contains("Zoë & co  client  revoked"), "{listed}");
    Ok(())
}
