//! Regions, reads, writes and atomics.

use dsm_harness::Node;

use crate::shell::{Shell, noise};

#[tokio::test]
async fn regions_are_created_listed_and_deleted() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    assert_eq!(shell.ok("region list").await, "");
    shell.ok("region create 'café <b>' --size '4 kb' --model Lazy-Release").await;
    shell.ok("region create plain --size 0x1000 --no-cache").await;
    shell.ok("region create cells --size 1KIB --model abd --cell 64").await;
    let expected = "\
NAME      SIZE      MODEL         CACHE  CELL  KIND   MEMORY  GROUP
café <b>  3.91 KiB  lazy-release  yes    -     bytes  0 B     0
cells     1.00 KiB  abd           no     64    bytes  0 B     0
plain     4.00 KiB  linearizable  no     -     bytes  0 B     0
";
    assert_eq!(shell.ok("region list").await, expected);
    shell.ok("region delete plain").await;
    shell.run("region show plain").await.fails(2, &["no region \"plain\""]);
}

#[tokio::test]
async fn what_is_written_is_read_on_log_and_quorum_models() {
    let (_cluster, shell) = Shell::with_nodes(3).await;
    let models =
        ["linearizable", "sequential", "weak", "release", "lazy-release", "abd", "abd-regular"];
    for model in models {
        shell.ok(&format!("region create {model} --size 8KiB --model {model}")).await;
        shell.ok(&format!("--node n1 write {model} 4088 --text '-across two page'")).await;
        let read = shell.ok(&format!("read {model} 4088 --len 16 --node n2")).await;
        assert_eq!(read, "-across two page", "{model}");
    }
}

#[tokio::test]
async fn words_are_little_endian_and_wrap() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 16").await;
    assert_eq!(shell.ok("write r 8 --hex 0201").await, "");
    assert_eq!(shell.ok("read r 8 --u64").await, "258\n");
    assert_eq!(shell.ok("add r 8 -259").await, "258\n");
    assert_eq!(shell.ok("read r 7 --len 3 --hex").await, "00ffff\n");
    assert_eq!(shell.ok("add r 8 6").await, format!("{}\n", u64::MAX));
    assert_eq!(shell.run("cas r 8 4 9").await.exits(1).text(), "5\n");
    assert_eq!(shell.ok("cas r 8 5 9").await, "");
    assert_eq!(shell.ok("read r 8 --u64").await, "9\n");
    assert_eq!(shell.ok("read r 16 --len 0").await, "");
}

#[tokio::test]
async fn a_stream_is_written_in_pieces_that_suit_the_region() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    let data = noise(2_400_000);
    for (options, lock) in [("abd --cell 1000", ""), ("weak", ""), ("release", "--lock l")] {
        shell.ok(&format!("region create r --size 3MB --model {options}")).await;
        shell.feed(&format!("write r 3000 --file - {lock}"), &data).await.exits(0);
        let read = shell.run(&format!("read r 3001 --len 2399999 {lock}")).await.exits(0);
        assert!(read.stdout == data[1..], "{options}");
        shell.ok("region delete r").await;
    }
}

#[tokio::test]
async fn a_read_of_an_entry_region_binds_nothing() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create bank --size 4MiB --model entry").await;
    assert_eq!(shell.ok("read bank 8 --u64 --lock alcie").await, "0\n");
    assert!(!shell.ok("region show bank").await.contains("alcie"));
    shell.ok("write bank 8 --u64 5 --lock alice").await;

    for place in ["8 --u64", "1 --u64", "15 --len 9"] {
        let read = shell.run(&format!("read bank {place} --lock alcie")).await;
        read.fails(2, &["not bound to lock \"alcie\"", "lock \"alice\" is bound to 8..16"]);
    }
    assert_eq!(shell.ok("read bank 0 --u64 --lock alcie").await, "0\n");
    assert_eq!(shell.ok("read bank 16 --len 2 --hex --lock alcie").await, "0000\n");
    shell.run("read bank 16 --len 2MiB --lock alcie").await.fails(2, &["at most"]);
    shell.run("read bank 16 --u64 --lock alice").await.fails(2, &["not bound"]);
    assert!(!shell.ok("region show bank").await.contains("alcie"));
    assert_eq!(shell.ok("read bank 8 --u64 --lock alice").await, "5\n");
}

#[tokio::test]
async fn a_write_that_is_empty_or_never_gets_its_lock_binds_nothing() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create bank --size 4MiB --model entry").await;
    shell.feed("write bank 0 --file - --lock l", b"").await.fails(2, &["at least one byte"]);
    shell.feed("write bank 0 --file - --lock l", &noise(2 << 20)).await.fails(2, &["at most"]);
    shell.run("write bank 0 --file missing --lock l").await.fails(2, &["cannot read"]);

    let mut holder = shell.spawn("lock bank l -- sh -c 'echo holding >&2; cat'");
    holder.says("holding").await;
    shell.run("write bank 0 --u64 1 --lock l --timeout 0").await.fails(1, &["not free"]);
    holder.finish().await.exits(0);
    assert!(!shell.ok("region show bank").await.contains("bound"));

    shell.ok("write bank 8 --u64 1 --lock l --timeout 0").await;
    assert!(shell.ok("region show bank").await.contains("bound to bytes 8..16"));
}

#[tokio::test]
async fn a_write_that_fails_after_binding_says_that_the_binding_stays() {
    let cluster = dsm_harness::Cluster::builder(crate::shell::DSM).nodes(1);
    let cluster = cluster.limits(|limits| limits.resident_bytes.0 = 1 << 19).start().await.unwrap();
    let shell = Shell::on(&cluster);
    shell.ok("region create bank --size 1MiB --model entry").await;
    let write = shell.feed("write bank 0 --file - --lock l", &noise(1 << 20)).await;
    write.fails(2, &["stays bound to bytes 0..1048576", "limits.resident_bytes"]);
}

#[tokio::test]
async fn a_closed_output_ends_a_read_quietly() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create r --size 1TiB").await;
    let mut read = shell.spawn("read r 0 --len 1TiB");
    drop(read.child.stdout.take());
    read.finish().await.exits(0);
}

#[tokio::test]
async fn a_quorum_system_decides_which_nodes_are_needed() {
    let (cluster, shell) = Shell::with_nodes(3).await;
    let create = "region create --size 8 --model abd";
    shell.ok(&format!("{create} heavy --quorum weighted:n1=3,n2=1,n3=1:read=3:write=3")).await;
    shell.ok(&format!("{create} grid --quorum grid:n1/n2,n3")).await;
    shell.ok(&format!("{create} most --quorum majority")).await;
    cluster.kill(Node(2)).await.unwrap();
    cluster.kill(Node(3)).await.unwrap();

    shell.ok("write heavy 0 --u64 7").await;
    assert_eq!(shell.ok("read heavy 0 --u64").await, "7\n");
    for name in ["grid", "most"] {
        let write = shell.run(&format!("write {name} 0 --u64 7 --timeout 1s")).await;
        write.fails(3, &["nothing was changed"]);
    }
}

#[tokio::test]
async fn a_failure_after_the_first_piece_is_an_unknown_outcome() {
    let cluster = dsm_harness::Cluster::builder(crate::shell::DSM).nodes(1);
    let cluster = cluster.limits(|limits| limits.resident_bytes.0 = 3 << 19).start().await.unwrap();
    let shell = Shell::on(&cluster);
    shell.ok("region create r --size 4MiB").await;
    let write = shell.feed("write r 0 --file -", &noise(3 << 20)).await;
    write.fails(4, &["1048576 bytes were written", "limits.resident_bytes"]);
}
