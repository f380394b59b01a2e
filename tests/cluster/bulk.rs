//! Reads and writes of any size, on every model, and what they say when they break off.

use std::ops::Range;
use std::time::Duration;

use dsm_client::Model::{Abd, Entry, Linearizable, Release, Sequential};
use dsm_client::{MAX_ACCESS, Region};
use dsm_consistency::{Feature, MODELS};
use dsm_wire::ByteSize;

use crate::support::{Result, User, assert_fails, builder, start, start_alone, start_with};

const MIB: u64 = 1 << 20;

fn pattern(len: u64) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

async fn write(region: &Region, offset: u64, data: &[u8]) -> dsm_client::Result<()> {
    let mut writer = region.bulk_writer().await?;
    writer.write(offset, data).await?;
    writer.finish().await
}

async fn read(region: &Region, range: Range<u64>) -> Result<Vec<u8>> {
    let mut reader = region.bulk_reader(range).await?;
    let mut bytes = Vec::new();
    while let Some(piece) = reader.next().await {
        bytes.extend_from_slice(piece?);
    }
    Ok(bytes)
}

#[tokio::test]
async fn what_is_written_is_read_back_through_the_cache_and_past_it() -> Result {
    let cluster = start_alone().await?;
    let client = cluster.client().await?;
    let data = pattern(3_300_000);
    for model in MODELS.into_iter().filter(|&model| model != Entry) {
        let mut region = client.region(&model.to_string()).size(4_000_000).model(model);
        if Feature::Registers.offered_by(model) {
            region = region.cell(1000);
        }
        let region = region.create().await?;
        region.write(3_000_000, &[0xff; 1000]).await?;
        if Feature::Caching.offered_by(model) {
            region.map(3_000_000..3_000_001).await?;
        }
        write(&region, 1000, &data).await?;
        assert_eq!(region.load::<u8>(3_000_000).await?, data[2_999_000], "on {model}");
        assert!(read(&region, 1007..3_301_000).await? == data[7..], "on {model}");
    }
    Ok(())
}

#[tokio::test]
async fn overlapping_writes_keep_their_order_across_a_failover() -> Result {
    let cluster = start().await?;
    let user = User::join(&cluster, Release).await?;
    let mut writer = user.bulk_writer().await?;
    for round in 0..12 {
        writer.write(round * 100, &vec![round as u8; MAX_ACCESS + 5]).await?;
        if round == 6 {
            cluster.kill(cluster.leader().await?).await?;
        }
    }
    writer.finish().await?;
    let expected = (0..1100 + MIB + 5).map(|at| (at / 100).min(11) as u8);
    assert!(read(&user, 0..1100 + MIB + 5).await?.into_iter().eq(expected));
    Ok(())
}

#[tokio::test]
async fn a_link_that_carries_only_a_few_pieces_in_a_timeout_is_enough() -> Result {
    let cluster = start_alone().await?;
    let timeout = |config: dsm_client::Config| config.timeout(Duration::from_secs(4));
    let user = User::join_with(&cluster, Linearizable, timeout).await?;
    cluster.proxy().throttle(user.party, cluster.nodes()[0], MIB);
    write(&user, 0, &pattern(7 * MIB)).await?;
    assert!(read(&user, 0..7 * MIB).await? == pattern(7 * MIB));
    Ok(())
}

#[tokio::test]
async fn a_writer_that_meets_the_memory_limit_says_how_far_it_came() -> Result {
    let limited = builder().nodes(1).limits(|it| it.resident_bytes = ByteSize(2 * MIB));
    let cluster = start_with(limited).await?;
    let user = User::join(&cluster, Sequential).await?;
    let broken_off = write(&user, 0, &pattern(20 * MIB)).await;
    assert_fails!(broken_off, OutcomeUnknown, "2097152 bytes were written", "resident_bytes");
    assert!(read(&user, 0..2 * MIB).await? == pattern(2 * MIB));
    assert_fails!(write(&user, 50 * MIB, &[1]).await, LimitReached);
    Ok(())
}

#[tokio::test]
async fn a_writer_whose_region_is_deleted_does_not_deny_its_earlier_pieces() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let mut writer = user.bulk_writer().await?;
    writer.write(0, &pattern(2 * MIB)).await?;
    user.client.delete_region(user.name()).await?;
    assert_fails!(writer.write(0, &[1]).await, OutcomeUnknown, "deleted");
    Ok(())
}

#[tokio::test]
async fn a_reader_goes_on_where_an_outage_stopped_it() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    write(&user, 0, &pattern(3 * MIB)).await?;
    let mut reader = user.impatient(&user).await?.bulk_reader(5..3 * MIB).await?;
    user.deafen(&cluster);
    assert_fails!(reader.next().await.unwrap(), Unavailable);
    cluster.proxy().heal();
    user.word(0).await?;
    assert_eq!(reader.offset(), 5);
    assert!(reader.next().await.unwrap()? == &pattern(MIB + 5)[5..]);
    Ok(())
}

#[tokio::test]
async fn a_bad_range_is_refused_before_its_first_piece() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Abd).await?;
    let last = user.size() - MIB;
    assert_fails!(write(&user, last, &pattern(2 * MIB)).await, InvalidInput, "ends past it");
    assert_fails!(write(&user, last, &pattern(MIB - 1)).await, InvalidInput, "cells");
    assert_eq!(user.word(last).await?, 0);
    assert_fails!(user.bulk_reader(last..u64::MAX).await, InvalidInput, "ends past it");
    let entry = User::join(&cluster, Entry).await?;
    assert_fails!(entry.bulk_writer().await, InvalidInput, "lock");
    assert_fails!(entry.bulk_reader(0..1).await, InvalidInput, "lock");
    Ok(())
}
