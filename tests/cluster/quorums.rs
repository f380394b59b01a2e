//! Quorum regions work exactly while one of their quorums lives, with or without a leader.

use dsm_client::Model::{Abd, AbdRegular};
use dsm_client::{Client, MAX_ACCESS, Quorums, Region};
use dsm_harness::{Node, PATIENCE};

use crate::support::{Result, User, assert_fails, builder, kill_all, start, start_all, start_with};

async fn create(user: &User, quorums: Quorums) -> dsm_client::Result<Region> {
    user.client.region("cells").size(64).model(Abd).quorums(quorums).create().await
}

#[tokio::test]
async fn any_majority_reads_what_another_wrote() -> Result {
    let cluster = start().await?;
    let user = User::join(&cluster, Abd).await?;
    for (before, absent) in (0..).zip(cluster.nodes()) {
        cluster.kill(absent).await?;
        assert_eq!(user.word(0).await?, before);
        user.store(0, before + 1).await?;
        cluster.start(absent).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_node_with_most_of_the_weight_is_a_quorum_and_the_rest_are_none() -> Result {
    let cluster = start().await?;
    let user = User::join(&cluster, Abd).await?;
    let region = create(&user, Quorums::weighted([("n1", 3), ("n2", 1), ("n3", 1)], 3, 3)).await?;
    let impatient = user.impatient(&region).await?;

    cluster.kill(Node(2)).await?;
    cluster.kill(Node(3)).await?;
    region.store(0, 1u64).await?;

    start_all(&cluster).await?;
    cluster.kill(Node(1)).await?;
    cluster.leader().await?;
    assert_fails!(impatient.load::<u64>(0).await, Unavailable, "no quorum");

    cluster.start(Node(1)).await?;
    assert_eq!(region.load::<u64>(0).await?, 1);
    Ok(())
}

#[tokio::test]
async fn a_grid_writes_to_a_row_and_reads_from_a_column() -> Result {
    let cluster = start_with(builder().nodes(4)).await?;
    let user = User::join(&cluster, Abd).await?;
    let grid = Quorums::grid([["n1", "n2"], ["n3", "n4"]]);
    let builder = user.client.region("grid").size(8).model(AbdRegular).quorums(grid);
    let region = builder.create().await?;
    let impatient = user.impatient(&region).await?;

    cluster.kill(Node(1)).await?;
    region.store(0, 1u64).await?;

    cluster.kill(Node(3)).await?;
    assert_eq!(region.load::<u64>(0).await?, 1, "n2 and n4 are a column");
    assert_fails!(impatient.store(0, 2u64).await, OutcomeUnknown);

    cluster.kill(Node(4)).await?;
    cluster.start(Node(1)).await?;
    assert_fails!(impatient.load::<u64>(0).await, Unavailable);
    Ok(())
}

#[tokio::test]
async fn quorums_that_might_not_meet_are_refused() -> Result {
    let cluster = start().await?;
    let user = User::join(&cluster, Abd).await?;
    let apart = Quorums::weighted([("n1", 1), ("n2", 1), ("n3", 1)], 1, 2);
    assert_fails!(create(&user, apart).await, InvalidInput);
    assert_fails!(create(&user, Quorums::grid([["n1", "n9"]])).await, InvalidInput, "n9");
    assert_eq!(user.client.regions().await?, [user.info()]);
    Ok(())
}

#[tokio::test]
async fn cells_survive_the_death_of_every_node() -> Result {
    let cluster = start().await?;
    let user = User::join(&cluster, Abd).await?;
    let written: Vec<u8> = (0..MAX_ACCESS).map(|at| (at % 251) as u8).collect();
    user.write(8, &written).await?;

    kill_all(&cluster).await?;
    start_all(&cluster).await?;
    let mut read = vec![0; MAX_ACCESS];
    user.read(8, &mut read).await?;
    assert!(read == written);
    Ok(())
}

#[tokio::test]
async fn a_new_client_opens_and_uses_a_region_on_nodes_that_restart_with_no_leader() -> Result {
    let cluster = start().await?;
    let founder = User::join(&cluster, Abd).await?;
    founder.store(0, 1u64).await?;

    kill_all(&cluster).await?;
    cluster.nodes().into_iter().for_each(|node| cluster.isolate_from_peers(node));
    start_all(&cluster).await?;

    let client = Client::connect(cluster.config()?.timeout(PATIENCE)).await?;
    let region = client.region(founder.name()).open().await?;
    assert_eq!(region.load::<u64>(0).await?, 1);
    region.store(0, 2u64).await?;
    assert_eq!(founder.word(0).await?, 2);
    assert!(client.status().await?.iter().all(|node| !node.leader));
    Ok(())
}
