//! Read-modify-write operations.

use std::cell::{Cell, RefCell};

use dsm_client::Model::{LazyRelease, Linearizable, Release, Sequential, Weak};
use dsm_harness::eventually;
use futures::future::try_join_all;

use crate::support::{PAGE, Result, User, start};

#[tokio::test]
async fn every_atomic_returns_what_it_found() -> Result {
    let cluster = start().await?;
    for model in [Linearizable, Sequential, Weak, Release, LazyRelease] {
        let user = User::join(&cluster, model).await?;
        assert_eq!(user.fetch_add(8, 5).await?, 0);
        assert_eq!(user.fetch_add(8, u64::MAX).await?, 5);
        assert_eq!(user.swap(8, 7).await?, 4, "addition wraps around");
        assert_eq!(user.compare_and_swap(8, 6, 100).await?, 7);
        assert_eq!(user.compare_and_swap(8, 7, 0x0102).await?, 7);
        assert_eq!(user.load::<[u8; 3]>(8).await?, [2, 1, 0], "words are little-endian");

        assert!(!user.test_and_set(16).await?);
        assert!(user.test_and_set(16).await?);

        let link = user.load_link(16).await?;
        assert_eq!(link.value(), 1);
        assert!(user.store_conditional(link, 9).await?);
        assert!(!user.store_conditional(link, 10).await?);
        assert_eq!(user.load::<[u64; 4]>(0).await?, [0, 0x0102, 9, 0], "on {model}");
    }
    Ok(())
}

#[tokio::test]
async fn a_link_is_broken_by_any_write_to_its_page_and_by_no_other() -> Result {
    let cluster = start().await?;
    let a = User::join(&cluster, Linearizable).await?;
    let b = User::join(&cluster, Linearizable).await?;

    let link = a.load_link(0).await?;
    b.store(PAGE, 1u64).await?;
    assert!(a.store_conditional(link, 1).await?);

    let link = a.load_link(0).await?;
    b.store(0, link.value()).await?;
    assert!(!a.store_conditional(link, 2).await?);
    assert_eq!(b.word(0).await?, 1);
    Ok(())
}

#[tokio::test]
async fn concurrent_additions_sum_exactly_across_the_deaths_of_leaders() -> Result {
    let cluster = start().await?;
    let mut users = vec![User::join(&cluster, Linearizable).await?];
    for node in cluster.nodes() {
        let prefer = |config: dsm_client::Config| config.prefer_node(node.to_string());
        users.push(User::join_with(&cluster, Linearizable, prefer).await?);
    }
    let (found, done) = (RefCell::new(Vec::new()), Cell::new(false));
    let add = async |user: &User| -> Result {
        while !done.get() {
            let before = user.fetch_add(0, 1).await?;
            found.borrow_mut().push(before);
        }
        Ok(())
    };
    let progress = async || {
        let goal = found.borrow().len() + 200;
        eventually("more additions", async || found.borrow().len() > goal).await
    };
    let kill_leaders = async {
        for _ in 0..2 {
            progress().await?;
            let leader = cluster.leader().await?;
            cluster.kill(leader).await?;
            progress().await?;
            cluster.start(leader).await?;
        }
        done.set(true);
        Ok(())
    };
    let adders = users.iter().flat_map(|user| [user; 4]).map(add);
    tokio::try_join!(try_join_all(adders), kill_leaders)?;

    let mut found = found.take();
    found.sort_unstable();
    let total = users[0].word(0).await?;
    assert_eq!(total, found.len() as u64);
    assert!(found.into_iter().eq(0..total), "each addition found a value of its own");
    Ok(())
}
