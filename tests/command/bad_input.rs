//! Bad input gets its cause and its remedy, and changes nothing.

use dsm_harness::{Cluster, Node};

use crate::shell::{DSM, Shell, noise};

#[tokio::test]
async fn wrong_arguments_are_refused_before_any_cluster_is_asked() {
    let shell = Shell::new();
    for (line, parts) in [
        ("", &["Usage", "Examples"][..]),
        ("read r 0", &["--u64", "--len"]),
        ("read r 0 --u64 --hex", &["cannot be used with"]),
        ("read r 4x --u64", &["\"4x\"", "like 4096"]),
        ("write r 0 --u64 1 --text a", &["cannot be used with"]),
        ("write r 0 --hex abc", &["two hexadecimal digits"]),
        ("write r 0 --u64 18446744073709551616", &["from 0 to"]),
        ("region create r --size 8 --model strong", &["\"strong\"", "choose one of"]),
        ("region create r --size 8 --quorum most", &["write majority"]),
        ("region list --timeout soon", &["like 500ms"]),
        ("lock r l", &["COMMAND"]),
        ("cluster up --nodes 0", &["1..=15"]),
        ("demo abd --faults crash,flood", &["choose from crash"]),
        ("demo abd --report nowhere/report.html", &["nowhere", "choose a file"]),
    ] {
        shell.run(line).await.fails(2, parts);
    }
    assert!(shell.is_empty());
}

#[tokio::test]
async fn a_refused_request_changes_nothing() {
    let cluster = Cluster::builder(DSM).nodes(1).limits(|limits| limits.regions = 3);
    let cluster = cluster.start().await.unwrap();
    let shell = Shell::on(&cluster);
    shell.ok("region create r --size 2MiB").await;
    shell.ok("region create cells --size 2MiB --model abd").await;
    shell.ok("region create wide --size 1GiB --model release").await;
    shell.put("large", noise((2 << 20) + 1));
    shell.put("ragged", noise((1 << 20) + 1));
    std::fs::File::create(shell.path("huge")).unwrap().set_len(65 << 20).unwrap();
    let catalog = shell.ok("region list").await;

    let long_name = format!("region create {} --size 8", "x".repeat(256));
    for (line, parts) in [
        ("read nothing 0 --u64", &["no region \"nothing\"", "create it"][..]),
        ("region delete nothing", &["no region \"nothing\""]),
        ("region create r --size 8", &["already exists", "another name"]),
        ("read r 2097148 --u64", &["2097152 bytes", "lower the offset"]),
        ("read r 0xffffffffffffffff --len 2", &["ends past it"]),
        ("write r 0 --file large", &["ends past it"]),
        ("write r 0 --file /dev/zero", &["ends past it"]),
        ("write r 0 --file missing", &["\"missing\"", "No such file"]),
        ("write r 0 --file .", &["directory"]),
        ("add r 4 1", &["not aligned", "multiple of 8"]),
        ("write cells 0 --file ragged", &["cells of 8", "multiples of 8"]),
        ("cas cells 0 0 1", &["no atomic operations", "linearizable"]),
        ("write cells 0 --u64 1 --lock l", &["no locks", "linearizable"]),
        ("write wide 0 --file huge --lock l", &["64 MiB"]),
        ("region create big --size 2TiB", &["1 TiB"]),
        (&long_name, &["1 to 255 bytes"]),
        ("region create more --size 8", &["limit of 3 regions", "limits.regions"]),
        ("region create q --size 8 --cell 8", &["no cell size", "abd"]),
        ("region create q --size 8 --model abd --quorum grid:n1/n9", &["\"n9\"", "choose from n1"]),
        ("--node n9 read r 0 --u64", &["no node \"n9\"", "choose one of n1"]),
        ("lock r l -- no-such-program", &["cannot run \"no-such-program\""]),
    ] {
        shell.run(line).await.fails(2, parts);
    }

    assert_eq!(shell.ok("region list").await, catalog);
    for name in ["r", "cells", "wide"] {
        let content = shell.run(&format!("read {name} 0 --len 2MiB")).await.exits(0).stdout;
        assert!(content == vec![0; 2 << 20], "{name}");
    }
    shell.ok("lock r l --timeout 0 -- true").await;
}

#[tokio::test]
async fn a_bad_config_is_named_with_its_mistake() {
    let cluster = Cluster::builder(DSM).nodes(1).prepare().unwrap();
    let (shell, file) = (Shell::on(&cluster), cluster.folder().node_file(Node(1)));
    shell.run("node --config missing.toml").await.fails(2, &["missing.toml", "No such file"]);

    let good = std::fs::read_to_string(&file).unwrap();
    for (right, wrong, parts) in [
        ("data_dir", "datadir", ["node.toml", "unknown field `datadir`"]),
        ("node.key", "lost.key", ["lost.key", "[tls]"]),
    ] {
        std::fs::write(&file, good.replace(right, wrong)).unwrap();
        shell.run(&format!("node --config '{}'", file.display())).await.fails(2, &parts);
        shell.run("cluster up --detach").await.fails(2, &parts);
    }

    shell.put("client.toml", "nodes = 3");
    shell.run("region list --dir .").await.fails(2, &["client.toml", "line 1"]);
}

#[tokio::test]
async fn a_foreign_certificate_is_refused() {
    let (cluster, shell) = Shell::with_nodes(1).await;
    let foreign = Cluster::builder(DSM).nodes(1).prepare().unwrap();
    let files = [(&cluster, ["client.toml", "ca.pem"]), (&foreign, ["client.pem", "client.key"])];
    for (source, names) in files {
        for name in names {
            std::fs::copy(source.folder().path().join(name), shell.path(name)).unwrap();
        }
    }
    let create = shell.run("region create r --size 8 --dir .").await;
    create.fails(2, &["does not accept this client", "certificate"]);
    assert_eq!(shell.ok("region list").await, "");
}

#[tokio::test]
async fn with_no_cluster_the_remedy_is_to_start_one() {
    let shell = Shell::new();
    for line in ["read r 0 --u64", "cluster status", "cluster down"] {
        shell.run(line).await.fails(2, &["\".dsm\"", "dsm cluster up"]);
    }
    assert!(shell.is_empty());

    let stopped = Cluster::builder(DSM).prepare().unwrap();
    let add = Shell::on(&stopped).run("add r 0 1 --timeout 200ms").await;
    add.fails(3, &["nothing was changed", "dsm cluster up"]);
}
