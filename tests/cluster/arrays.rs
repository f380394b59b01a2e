//! An array has one element type and one shape, from the instant at which it exists.

use dsm_client::Model::{Linearizable, Release};
use dsm_wire::ByteSize;
use futures::future::join_all;

use crate::support::{PAGE, Result, assert_fails, builder, start_alone, start_with};

#[tokio::test]
async fn rows_lie_one_after_another_behind_the_header() -> Result {
    let cluster = start_alone().await?;
    let client = cluster.client().await?;
    let mut rows = client.array::<i16>("a").shape([4, 2, 3]).create().await?.view(1..=2).await?;
    rows.get_mut(5..7)?.copy_from_slice(&[-1, 7]);
    rows.sync().await?;

    let array = client.array::<i16>("a").open().await?;
    assert_eq!((array.shape(), rows.len()), (&[4, 2, 3][..], 12));
    assert_eq!(array.view(..).await?[10..14], [0, -1, 7, 0]);
    assert_eq!(array.region().load::<i16>(array.offset_of(2)).await?, 7);
    assert_eq!(&array.region().load::<[u8; 23]>(0).await?, b"dsm-array int16 4 2 3\n\0");
    Ok(())
}

#[tokio::test]
async fn the_region_is_one_process_and_spares_the_header() -> Result {
    let cluster = start_alone().await?;
    let client = cluster.client().await?;
    let array = client.array::<u64>("a").shape([3, 2]).create().await?;
    array.write(1, &[1, 2, 3]).await?;
    array.region().store(array.offset_of(0), 9u64).await?;
    array.region().flush().await?;
    assert_fails!(array.write(2, &[4, 5, 6]).await, InvalidInput, "2..4", "3 rows");

    let region = array.region().clone();
    assert_fails!(region.store(PAGE - 1, 1u16).await, InvalidInput, "header");
    assert_fails!(region.fetch_add(0, 1).await, InvalidInput, "header");
    assert_fails!(region.discard(0..region.size()).await, InvalidInput, "header");
    assert_fails!(region.acquire("l").await?.store(0, 1u8).await, InvalidInput, "header");
    assert_fails!(region.bulk_writer().await?.write(0, &[1]).await, InvalidInput, "header");
    assert_fails!(region.view::<u8>(0..8).await?.get_mut(..), InvalidInput, "header");
    assert_eq!(client.array::<u64>("a").open().await?.view(..).await?[..], [9, 0, 1, 2, 3, 0]);
    Ok(())
}

#[tokio::test]
async fn of_racing_creators_only_those_that_agree_with_the_first_succeed() -> Result {
    let cluster = start_alone().await?;
    let client = cluster.client().await?;
    let shapes = [[2, 8], [8, 2], [4, 4]].repeat(4);
    let open = |shape| client.array::<u32>("a").shape(shape).open_or_create();
    let results = join_all(shapes.iter().map(open)).await;
    let winner = client.array::<u32>("a").open().await?;
    for (shape, result) in shapes.iter().zip(results) {
        assert_eq!(result.is_ok(), shape == winner.shape(), "{result:?}");
    }
    Ok(())
}

#[tokio::test]
async fn a_wrong_type_shape_or_kind_is_refused_with_its_cause() -> Result {
    let cluster = start_alone().await?;
    let client = cluster.client().await?;
    let grid = client.array::<f64>("grid").shape([4, 8]).create().await?;
    assert_fails!(client.array::<u64>("grid").open().await, InvalidInput, "float64", "uint64");
    let reshaped = client.array::<f64>("grid").shape([8, 8]).open_or_create().await;
    assert_fails!(reshaped, InvalidInput, "[4, 8], not [8, 8]");
    assert_fails!(grid.view(2..5).await, InvalidInput, "2..5", "4 rows");

    let new = || client.array::<f64>("new");
    assert_fails!(new().open().await, NotFound);
    assert_fails!(new().open_or_create().await, InvalidInput, "needs a shape");
    for shape in [&[][..], &[3, 0], &[1; 33]] {
        assert_fails!(new().shape(shape).create().await, InvalidInput, "1 to 32 dimensions");
    }
    for shape in [[1 << 20, 1 << 17], [usize::MAX, 2]] {
        assert_fails!(new().shape(shape).create().await, InvalidInput, "1 TiB");
    }

    for model in [Release, Linearizable] {
        let name = model.to_string();
        let region = client.region(&name).size(2 * PAGE).model(model).create().await?;
        let opened = client.array::<u8>(&name).shape([PAGE as usize]).open_or_create().await;
        assert_fails!(opened, InvalidInput, "is no array");
        assert_eq!(region.load::<u64>(0).await?, 0);
    }
    client.map::<u8>("map").create().await?;
    assert_fails!(client.array::<u8>("map").open().await, InvalidInput, "map");
    assert_eq!(client.regions().await?.len(), 4);
    Ok(())
}

#[tokio::test]
async fn with_no_room_for_its_header_no_array_is_made() -> Result {
    let limited = builder().nodes(1).limits(|it| it.resident_bytes = ByteSize(PAGE));
    let cluster = start_with(limited).await?;
    let client = cluster.client().await?;
    let create = |name| client.array::<u8>(name).shape([1]).create();
    create("first").await?;
    assert_fails!(create("first").await, AlreadyExists);
    assert_fails!(create("second").await, LimitReached);
    assert_eq!(client.regions().await?.len(), 1);
    Ok(())
}
