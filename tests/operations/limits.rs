//! Each configurable limit refuses by name, and reads and deletes still work at it.

use std::time::Duration;

use dsm_client::Model::{Abd, Causal, Linearizable, Pram, Release};
use dsm_client::{Client, MAX_ACCESS};
use dsm_harness::{Cluster, ENGINES, Node, PATIENCE, Port, Resident, eventually, wait_for};
use dsm_wire::ByteSize;
use dsm_wire::config::NodeLimits;
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};

use crate::operator::{Operator, connect};
use crate::support::{DSM, PAGE, Result, User, assert_fails, start_with};

async fn limited(edit: impl FnOnce(&mut NodeLimits)) -> Result<Cluster> {
    start_with(Cluster::builder(DSM).nodes(1).limits(edit)).await
}

#[tokio::test]
async fn at_the_limit_of_resident_bytes_no_engine_takes_a_new_page() -> Result {
    const PAGES: u64 = 64;
    let cluster = limited(|limits| limits.resident_bytes = ByteSize(PAGES * PAGE)).await?;
    let (client, page) = (connect(&cluster).await?, [7; PAGE as usize]);
    for model in ENGINES {
        let region = client.region("full").size(1 << 30).model(model).create().await?;
        let mut taken = 0;
        let refusal = loop {
            match region.write(taken * PAGE, &page).await {
                Ok(()) if taken < PAGES => taken += 1,
                other => break other,
            }
        };
        assert_fails!(refusal, LimitReached, "limits.resident_bytes");
        assert!(taken > 0, "on {model}, the deletion before made no room");
        assert_eq!(region.load::<u8>(taken * PAGE).await?, 0);
        assert_eq!(region.load::<u8>(0).await?, 7);
        region.store(0, 1u64).await?;
        client.delete_region("full").await?;
    }
    assert_eq!(client.status().await?[0].resident_bytes, 0);
    Ok(())
}

#[tokio::test]
async fn scattered_cells_count_as_about_the_memory_that_they_take() -> Result {
    const CELLS: u64 = 100_000;
    const IN_FLIGHT: usize = 256;
    /// For buffers, and for what the allocator has yet to give back.
    const SLACK_MIB: f64 = 16.0;
    let cluster = limited(|_| {}).await?;
    let client = connect(&cluster).await?;
    let region = client.region("cells").size(CELLS * PAGE).model(Abd).cell(8).create().await?;
    let resident = || Resident::of(&cluster, Node(1)).unwrap().now;
    let before = resident();
    let stores = stream::iter(0..CELLS).map(|cell| region.store(cell * PAGE, u64::MAX));
    stores.buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
    let taken = resident() - before;
    let counted = client.status().await?[0].resident_bytes as f64 / f64::from(1 << 20);
    assert!(taken <= 1.25 * counted + SLACK_MIB, "{taken:.0} MiB count as {counted:.0}");
    Ok(())
}

#[tokio::test]
async fn log_regions_get_only_the_memory_that_the_other_engines_leave() -> Result {
    const PAGES: u64 = 64;
    let cluster = limited(|limits| limits.resident_bytes = ByteSize(PAGES * PAGE)).await?;
    let client = connect(&cluster).await?;
    let cells = client.region("cells").size(1 << 30).model(Abd).cell(PAGE as u32).create().await?;
    cells.write(0, &[7; 48 * PAGE as usize]).await?;
    let pages = client.region("pages").size(1 << 30).create().await?;
    let half = [7; 32 * PAGE as usize];
    let is_refused = async || {
        let written = pages.write(0, &half).await;
        pages.discard(0..pages.size()).await.unwrap();
        written.is_err_and(|error| error.to_string().contains(&(PAGES * PAGE).to_string()))
    };
    eventually("the cells to count", is_refused).await?;
    client.delete_region("cells").await?;
    Ok(pages.write(0, &half).await?)
}

/// Writes pages to a new log region until one is refused.
async fn fill(client: &Client) -> Result {
    let filler = client.region("filler").size(1 << 30).create().await?;
    let mut page = 0;
    let refusal = loop {
        match filler.store(page * PAGE, 1u8).await {
            Ok(()) => page += 1,
            refused => break refused,
        }
    };
    assert_fails!(refusal, LimitReached, "limits.resident_bytes");
    Ok(())
}

#[tokio::test]
async fn past_the_limit_of_resident_bytes_every_engine_takes_an_overwrite() -> Result {
    let cluster = limited(|limits| limits.resident_bytes = ByteSize(64 * PAGE)).await?;
    let (client, mut regions) = (connect(&cluster).await?, Vec::new());
    for model in ENGINES {
        let region = client.region(&model.to_string()).size(2 * PAGE).model(model).create().await?;
        region.write(0, &[7; PAGE as usize]).await?;
        regions.push(region);
    }
    fill(&client).await?;

    for region in regions {
        assert_fails!(region.store(PAGE, 1u64).await, LimitReached, "limits.resident_bytes");
        region.store(8, 1u64).await?;
        assert_eq!(region.load::<u64>(8).await?, 1);
    }
    Ok(())
}

#[tokio::test]
async fn at_the_limit_of_resident_bytes_a_large_release_that_overwrites_goes_on() -> Result {
    const BYTES: u64 = 3 * MAX_ACCESS as u64;
    let cluster = limited(|limits| limits.resident_bytes = ByteSize(BYTES)).await?;
    let user = User::join(&cluster, Release).await?;
    for fill in [1, 2] {
        for offset in (0..BYTES).step_by(MAX_ACCESS) {
            user.write(offset, &vec![fill; MAX_ACCESS]).await?;
        }
        user.sync().await?;
    }
    assert_eq!(User::join(&cluster, Release).await?.load::<u8>(BYTES - 1).await?, 2);
    user.store(BYTES, 3u8).await?;
    assert_fails!(user.sync().await, LimitReached, "limits.resident_bytes");
    Ok(())
}

#[tokio::test]
async fn overwrites_that_cut_causal_pages_into_pieces_cannot_take_all_memory() -> Result {
    const LIMIT: u64 = 512 * PAGE;
    const BYTES: u64 = 32 * PAGE;
    let cluster = limited(|limits| limits.resident_bytes = ByteSize(LIMIT)).await?;
    let client = connect(&cluster).await?;
    let region = client.region("cut").size(BYTES).model(Causal).pipelined().create().await?;
    region.write(0, &vec![7; BYTES as usize]).await?;
    let cut = async {
        for page in (0..BYTES).step_by(PAGE as usize) {
            region.flush().await?;
            for offset in (page..page + PAGE).step_by(2) {
                region.store(offset, 1u8).await?;
            }
        }
        region.flush().await
    };
    assert_fails!(cut.await, LimitReached, "limits.resident_bytes");

    // This puts the node so far past its limit that no trimming of the log brings it back.
    cluster.folder().edit_node(Node(1), |config| config.limits.resident_bytes = ByteSize(PAGE))?;
    cluster.restart(Node(1)).await?;
    cluster.serving().await?;
    let region = client.region("cut").open().await?;
    assert_fails!(region.store(BYTES - 2, 2u8).await, LimitReached, "limits.resident_bytes");
    region.store(0, 2u8).await?;
    region.write(0, &vec![3; BYTES as usize]).await?;
    let is_freed = async || client.status().await.unwrap()[0].resident_bytes < 2 * BYTES;
    Ok(eventually("the stamps to be freed", is_freed).await?)
}

#[tokio::test]
async fn gossip_writes_that_share_a_sync_do_not_all_count_on_the_same_room() -> Result {
    const PAGES: u64 = 1024;
    let cluster = limited(|limits| limits.resident_bytes = ByteSize(PAGES * PAGE)).await?;
    let user = User::join(&cluster, Pram).await?;
    let region = user.pipelined().await?;
    let writers: Vec<_> = (0..16).map(|_| region.clone()).collect();

    let paused = user.freeze();
    for (page, writer) in (0..12 * PAGES).zip(writers.iter().cycle()) {
        writer.store(page * PAGE, 1u8).await?;
    }
    drop(paused);
    let flushed = join_all(writers.iter().map(|writer| writer.flush())).await;
    assert_eq!(flushed.iter().filter(|flushed| flushed.is_ok()).count(), 1);
    Ok(())
}

#[tokio::test]
async fn a_quorum_region_moves_to_a_node_whose_own_limit_is_too_small_for_it() -> Result {
    const BYTES: u64 = 2 * MAX_ACCESS as u64;
    let cluster = Operator::of(1).await?;
    let client = connect(&cluster).await?;
    let region = client.region("cells").size(BYTES).model(Abd).cell(PAGE as u32).create().await?;
    for offset in (0..BYTES).step_by(MAX_ACCESS) {
        region.write(offset, &vec![7; MAX_ACCESS]).await?;
    }

    let port = Port::reserve()?;
    let address = port.address();
    cluster.ok(&format!("certs issue --role node --name small --address {address} small")).await;
    let file = cluster.shell.path("small/node.toml");
    let config = std::fs::read_to_string(&file)?;
    std::fs::write(&file, format!("{config}\n[limits]\nresident_bytes = {PAGE}\n"))?;
    let _node = cluster.shell.spawn("node --config small/node.toml");
    cluster.ok(&format!("member add small --address {address}")).await;
    assert_eq!(region.load::<u8>(BYTES - 1).await?, 7);
    Ok(())
}

#[tokio::test]
async fn a_write_that_is_refused_does_not_fail_those_that_were_made_with_it() -> Result {
    let cluster = limited(|limits| limits.resident_bytes = ByteSize(PAGE)).await?;
    let user = User::join(&cluster, Linearizable).await?;
    user.store(0, 0u64).await?;
    let offset = |task: u64| if task % 10 == 5 { task * PAGE } else { task * 8 };
    let results = join_all((0..100).map(|task| user.store(offset(task), task))).await;
    for (task, result) in (0..).zip(results) {
        let is_resident = offset(task) < PAGE;
        match result {
            Ok(()) => assert!(is_resident),
            refused => assert_fails!(refused, LimitReached, "limits.resident_bytes"),
        }
        assert_eq!(user.word(offset(task)).await?, if is_resident { task } else { 0 });
    }
    Ok(())
}

#[tokio::test]
async fn at_the_limit_of_regions_a_deletion_makes_room_for_another() -> Result {
    let cluster = limited(|limits| limits.regions = 2).await?;
    let client = connect(&cluster).await?;
    let create = async |name| client.region(name).size(8).create().await;
    let first = create("first").await?;
    create("second").await?;

    assert_fails!(create("third").await, LimitReached, "limits.regions");
    assert_eq!((first.fetch_add(0, 1).await?, first.load::<u64>(0).await?), (0, 1));
    client.delete_region("second").await?;
    create("third").await?;
    Ok(())
}

#[tokio::test]
async fn at_the_limit_of_sessions_a_new_client_still_reads_and_deletes() -> Result {
    let cluster = limited(|limits| limits.sessions = 1).await?;
    let first = User::join(&cluster, Linearizable).await?;
    first.store(0, 5u64).await?;
    let spare = first.client.region("spare").size(8).create().await?;
    spare.map(0..8).await?;

    let second = connect(&cluster).await?;
    let region = second.region(first.name()).open().await?;
    assert_fails!(region.store(0, 6u64).await, LimitReached, "limits.sessions");
    assert_eq!(region.load::<u64>(0).await?, 5);
    second.delete_region("spare").await?;
    assert_fails!(spare.load::<u64>(0).await, NotFound);

    first.client.close().await;
    assert_eq!(region.fetch_add(0, 1).await?, 5);
    Ok(())
}

#[tokio::test]
async fn at_the_limit_of_connections_a_newcomer_is_told_why_and_the_rest_carry_on() -> Result {
    let cluster = limited(|limits| limits.connections = 2).await?;
    let (first, second) = (User::join(&cluster, Linearizable).await?, connect(&cluster).await?);
    first.store(0, 5u64).await?;

    let for_ever = cluster.config()?.timeout(Duration::MAX);
    let refusal = tokio::time::timeout(PATIENCE, Client::connect(for_ever)).await?;
    assert_fails!(refusal, LimitReached, "limits.connections");
    assert_eq!(first.word(0).await?, 5);
    second.delete_region(first.name()).await?;

    second.close().await;
    let connects = async || Client::connect(cluster.config().unwrap()).await.ok();
    assert_eq!(wait_for("a free connection", connects).await?.regions().await?, []);
    Ok(())
}

#[tokio::test]
async fn at_the_limit_of_queued_bytes_calls_wait_their_turn_and_none_fails() -> Result {
    let cluster = limited(|limits| limits.queued_bytes = ByteSize(64 << 10)).await?;
    let user = User::join(&cluster, Linearizable).await?;
    let spare = user.client.region("spare").size(8).create().await?;
    let write_and_read = async |piece: u8| {
        let (offset, mut found) = (u64::from(piece) * MAX_ACCESS as u64, vec![0; MAX_ACCESS]);
        user.write(offset, &vec![piece; MAX_ACCESS]).await?;
        user.read(offset, &mut found).await.map(|()| found == vec![piece; MAX_ACCESS])
    };
    let calls = try_join_all((1..=8).map(write_and_read));
    let (matched, ()) = tokio::try_join!(calls, user.client.delete_region(spare.name()))?;
    assert_eq!(matched, [true; 8]);
    Ok(())
}
