//! Conditional transactions on byte regions.

use dsm_client::Model::{Linearizable, Release, Sequential};
use dsm_client::{Error, Found};

use crate::support::{PAGE, Result, User, assert_fails, start_alone};

#[tokio::test]
async fn a_transaction_reaches_every_cache_whole_or_reports_what_it_found() -> Result {
    let cluster = start_alone().await?;
    for model in [Linearizable, Sequential] {
        let writer = User::join(&cluster, model).await?;
        let reader = User::join(&cluster, model).await?;
        for offset in [0, PAGE] {
            reader.caches(offset).await?;
        }
        let claim = || writer.transaction().expect(0, &[0, 0]).write(0, &[1]).write(PAGE, &[2]);
        claim().commit().await?;
        if model == Sequential {
            reader.sees(0, 1).await?;
        }
        assert_eq!([reader.word(0).await?, reader.word(PAGE).await?], [1, 2]);
        let Err(Error::Conflict { found, .. }) = claim().write(8, &[3]).commit().await else {
            panic!("on {model}")
        };
        assert!(matches!(*found, Found::Bytes { offset: 0, ref bytes, .. } if bytes == &[1, 0]));
        assert_eq!(writer.word(8).await?, 0);
    }
    Ok(())
}

#[tokio::test]
async fn a_transaction_follows_pipelined_writes_and_refuses_bad_input() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Sequential).await?;
    let pipelined = user.pipelined().await?;
    let guard = user.acquire("l").await?;
    pipelined.write(0, &[7]).await?;
    pipelined.transaction().expect(0, &[7]).write(0, &[8]).fenced_by(&guard).commit().await?;

    let past_the_end = user.transaction().write(0, &[9]).write(user.size(), &[9]);
    assert_fails!(past_the_end.commit().await, InvalidInput, "ends past it");
    assert_fails!(user.transaction().expect(0, &[0; 4097]).commit().await, InvalidInput, "4 KiB");
    assert_eq!(user.word(0).await?, 8);
    let buffered = User::join(&cluster, Release).await?;
    assert_fails!(buffered.transaction().commit().await, Unsupported, "linearizable, sequential");
    Ok(())
}
