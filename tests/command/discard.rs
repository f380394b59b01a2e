//! `dsm discard`.

use crate::shell::Shell;

#[tokio::test]
async fn a_range_of_any_length_is_zeroed_and_a_bad_one_is_refused() {
    let (_cluster, shell) = Shell::with_nodes(1).await;
    shell.ok("region create big --size 1TiB").await;
    shell.ok("write big 4094 --text abcd").await;
    assert_eq!(shell.ok("discard big 4095 --len 512GiB").await, "");
    assert_eq!(shell.ok("read big 4094 --len 4 --hex").await, "61000000\n");
    shell.run("discard big 1 --len 1TiB").await.fails(2, &["ends past it"]);

    shell.ok("region create cells --size 4KiB --model abd").await;
    shell.run("discard cells 0 --len 4KiB").await.fails(2, &["no discards"]);
}
