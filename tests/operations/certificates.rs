//! `dsm certs`, and what each role may do.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use dsm_client::{Client, Config, internal};
use dsm_consistency::FencingToken;
use dsm_harness::{Node, PATIENCE, Port, eventually};

use crate::load;
use crate::operator::{Operator, is_private};
use crate::shell::Shell;
use crate::support::{Result, assert_fails};

#[tokio::test]
async fn certificates_and_their_authority_are_rotated_under_load_with_no_failed_call() -> Result {
    let cluster = Operator::of(3).await?;
    let (root, bundle) = (cluster.folder().path(), |name| cluster.shell.path(name));
    let pids = || cluster.nodes().into_iter().map(|node| cluster.pid(node)).collect::<Vec<_>>();
    cluster.ok("certs issue --role client kept").await;
    cluster.ok("certs issue --role client dropped").await;
    let kept = Config::from_dir(bundle("kept"))?.timeout(PATIENCE);
    let dropped = Client::connect(Config::from_dir(bundle("dropped"))?.timeout(PATIENCE)).await?;
    let (load, before) = (load::start(&cluster, PATIENCE).await?, pids());

    for (line, changed) in
        [("certs rotate", "n1/node.key"), ("certs rotate --ca --bundle kept", "ca.key")]
    {
        let former = fs::read(root.join(changed))?;
        cluster.ok(line).await;
        assert_ne!(fs::read(root.join(changed))?, former);
        load.goes_on().await?;
    }
    assert_eq!((load.finish().await?.failed, pids()), (0, before));
    for key in [root.join("ca.key"), root.join("n2/node.key"), bundle("kept/client.key")] {
        assert!(is_private(&key), "{key:?}");
        assert_eq!(fs::read_to_string(key)?.matches("BEGIN").count(), 1);
    }

    assert_eq!(Client::connect(kept).await?.regions().await?.len(), 3);
    let is_shut_out = async || dropped.status().await.is_ok_and(|it| it.iter().all(|it| !it.up));
    eventually("an old certificate to lose its connections", is_shut_out).await?;
    // It is the nodes that refuse, and not just the client that has the old CA.
    fs::copy(root.join("ca.pem"), bundle("dropped/ca.pem"))?;
    cluster.run("region list --dir dropped").await.fails(2, &["certificate was refused"]);
    cluster.ok("certs rotate --bundle dropped").await;
    cluster.ok("region list --dir dropped").await;
    Ok(())
}

#[tokio::test]
async fn a_node_elsewhere_joins_and_each_phase_waits_until_it_has_its_files() -> Result {
    let (cluster, port) = (Operator::of(1).await?, Port::reserve()?);
    let (shell, address) = (&cluster.shell, port.address());
    let copy_to_its_host = || -> Result {
        fs::create_dir_all(shell.path("host"))?;
        for file in ["node.toml", "ca.pem", "node.key", "node.pem"] {
            fs::copy(shell.path("far").join(file), shell.path("host").join(file))?;
        }
        Ok(())
    };
    cluster.ok(&format!("certs issue --role node --name far --address {address} far")).await;
    copy_to_its_host()?;
    let node = shell.spawn("node --config host/node.toml");
    cluster.ok(&format!("member add far --address {address}")).await;
    assert_eq!(cluster.voters().await?, ["far", "n1"]);

    let phase = |phase| format!("certs rotate --ca --bundle far --phase {phase}");
    cluster.run("certs rotate --ca").await.fails(2, &["\"far\"", "--phase"]);
    cluster.run(&phase("reissue")).await.fails(2, &["--phase trust"]);
    cluster.ok(&phase("trust")).await;
    cluster.run(&phase("retire")).await.fails(2, &["--phase reissue"]);
    let certificate = fs::read(shell.path("far/node.pem"))?;
    shell.run(&format!("{} --timeout 1", phase("reissue"))).await.fails(4, &["unfinished"]);
    assert_eq!(fs::read(shell.path("far/node.pem"))?, certificate);
    for next in ["reissue", "retire"] {
        copy_to_its_host()?;
        cluster.ok(&phase(next)).await;
    }
    copy_to_its_host()?;
    cluster.ok("region create after --size 8 --node far").await;

    cluster.ok("member remove far").await;
    node.finish().await.exits(0).says(&["has been removed"]);
    assert!(cluster.folder().listing()?.into_keys().eq([Node(1).name()]));
    Ok(())
}

#[tokio::test]
async fn a_client_certificate_cannot_act_as_an_admin() -> Result {
    let cluster = Operator::of(1).await?;
    cluster.ok("certs issue --role admin admin").await;
    cluster.ok("backup empty --dir admin").await;
    cluster.ok("certs issue --role client client").await;
    cluster.run("backup stolen --dir client").await.fails(2, &["admin's bundle"]);

    fs::copy(cluster.shell.path("client/client.toml"), cluster.shell.path("client/admin.toml"))?;
    for line in ["backup stolen", "restore empty", "member remove n1", "member replace n1"] {
        cluster.run(&format!("{line} --dir client")).await.fails(2, &["role client"]);
    }
    let client = Client::connect(cluster.config()?.timeout(PATIENCE)).await?;
    assert_fails!(internal::raise_tokens(&client, FencingToken(9)).await, Denied);
    assert!(!cluster.shell.path("stolen").exists());
    Ok(())
}

#[tokio::test]
async fn a_bundle_overwrites_nothing_and_only_the_holder_of_the_ca_key_issues_one() -> Result {
    let cluster = Operator::of(1).await?;
    cluster.ok("certs issue --role admin admin").await;
    cluster.ok("cluster init n1=far.example:7400 --dir other").await;
    let key = fs::read(cluster.shell.path("admin/admin.key"))?;
    for (line, words) in [
        ("certs issue --role admin admin", "in the way"),
        ("certs issue --role node new", "--name and --address"),
        ("certs issue --role client new --dir admin", "ca.key"),
        ("certs rotate --dir admin", "ca.key"),
        ("certs rotate --bundle admin --bundle new", "not a bundle"),
        ("certs rotate --bundle admin --dir other", "another cluster"),
    ] {
        cluster.run(line).await.fails(2, &[words]);
    }
    assert_eq!(fs::read(cluster.shell.path("admin/admin.key"))?, key);
    assert!(!cluster.shell.path("new").exists());
    Ok(())
}

#[tokio::test]
async fn a_rotation_keeps_each_file_s_owner_and_mode() -> Result {
    let shell = Shell::new();
    shell.run("cluster init a=127.0.0.1:1").await.exits(0);
    let files = ["node.key", "node.pem"].map(|file| shell.path(".dsm/nodes/a").join(file));
    fs::set_permissions(&files[1], fs::Permissions::from_mode(0o440))?;
    // It takes root to give the key away; for others, only the mode is put to the test.
    chown(&files[0], Some(65532), None).ok();
    let describe = || files.each_ref().map(|it| it.metadata().map(|it| (it.uid(), it.mode())).ok());
    let before = describe();
    shell.run("certs rotate").await.exits(0);
    assert_eq!(describe(), before);
    Ok(())
}

#[tokio::test]
async fn a_key_that_is_not_the_authority_s_and_a_ca_file_that_is_not_text_change_nothing() -> Result
{
    let shell = Shell::new();
    shell.run("cluster init a=127.0.0.1:1").await.exits(0);
    fs::create_dir(shell.path("taken"))?;
    shell.put("taken/ca.pem", [0x30, 0x82, 0xff]);
    shell.run("certs issue --role client taken").await.fails(2, &["in the way"]);

    shell.run("cluster init a=127.0.0.1:1 --dir other").await.exits(0);
    fs::copy(shell.path("other/ca.key"), shell.path(".dsm/ca.key"))?;
    let key = fs::read(shell.path(".dsm/admin.key"))?;
    for line in ["certs rotate", "certs issue --role client new"] {
        shell.run(line).await.fails(2, &["ca.key", "not the key of an authority"]);
    }
    assert_eq!(fs::read(shell.path(".dsm/admin.key"))?, key);
    Ok(())
}

#[tokio::test]
async fn a_rotation_that_breaks_off_says_so_and_can_be_run_again() -> Result {
    let shell = Shell::new();
    shell.run("cluster init a=127.0.0.1:1").await.exits(0);
    let obstacle = shell.path(".dsm/nodes/a/node.key.new");
    fs::create_dir(&obstacle)?;
    shell.run("certs rotate").await.fails(4, &["unfinished", "node.key.new"]);
    fs::remove_dir(&obstacle)?;
    shell.run("certs rotate").await.exits(0);
    Ok(())
}
