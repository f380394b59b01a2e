//! A gossip region's log is bounded, and a node that falls off its end loses nothing.

use dsm_client::{Error, Model, Region};
use dsm_harness::{Cluster, GOSSIP_MODELS, Node, eventually};
use dsm_wire::ByteSize;

use crate::support::{
    HASTE, NODES, PAGE, builder, client_at, gossip_cluster, on_each_gossip_model, open_at, spreads,
    words,
};

const LOG_BYTES: u64 = 64 << 10;
const CHECKPOINT_BYTES: u64 = 256 << 10;
const SEGMENT_BYTES: u64 = 4 << 20;
/// This many writes of a page are more than a log holds.
const LOGFUL: u64 = LOG_BYTES / PAGE + 1;

async fn cluster_with_small_logs() -> Cluster {
    let builder = builder().tuning(|tuning| {
        tuning.log_bytes = ByteSize(LOG_BYTES);
        tuning.checkpoint_bytes = ByteSize(CHECKPOINT_BYTES);
    });
    gossip_cluster(builder).await
}

fn page_of(value: u64) -> Vec<u8> {
    words(&[value; PAGE as usize / 8])
}

/// Overwrites the first page with each of 1 to `last`, as a new process each time.
async fn churn(region: &Region, last: u64) {
    for value in 1..=last {
        region.clone().write(0, &page_of(value)).await.unwrap();
    }
}

fn disk_bytes(cluster: &Cluster, node: Node) -> u64 {
    let files = cluster.folder().data_dir(node).read_dir().unwrap();
    // A checkpoint may remove a file while they are being listed.
    files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
}

fn has_installed_a_state(cluster: &Cluster, node: Node, model: Model) -> bool {
    let log = std::fs::read_to_string(cluster.folder().log_file(node)).unwrap();
    let region = format!("\"{model}\"");
    log.lines().any(|line| line.contains("installing a peer's state") && line.contains(&region))
}

#[tokio::test]
async fn disk_and_memory_level_off_while_a_node_is_down() {
    /// Over the four regions, these writes make ten checkpoints' worth.
    const WRITES: u64 = 10 * CHECKPOINT_BYTES / PAGE / 4;
    let (cluster, [n1, n2, n3]) = (cluster_with_small_logs().await, NODES);
    cluster.kill(n3).await.unwrap();
    for _ in 0..3 {
        on_each_gossip_model(async |model| {
            churn(&open_at(&cluster, n1, model).await, WRITES).await
        })
        .await;
    }

    for node in [n1, n2] {
        // The segment in use, the spare, and a checkpoint.
        let is_level =
            async || disk_bytes(&cluster, node) <= 2 * SEGMENT_BYTES + 4 * CHECKPOINT_BYTES;
        eventually(&format!("the disk of {node} to level off"), is_level).await.unwrap();
    }
    let most = GOSSIP_MODELS.len() as u64 * (LOG_BYTES + 4 * PAGE);
    let status = cluster.status().await.unwrap();
    assert!(status.iter().all(|node| node.resident_bytes <= most), "{status:?}");

    cluster.start(n3).await.unwrap();
    on_each_gossip_model(async |model| {
        spreads(&cluster, model, 0, &page_of(WRITES)).await;
        assert!(has_installed_a_state(&cluster, n3, model));
    })
    .await;
}

#[tokio::test]
async fn a_lone_node_refuses_writes_once_its_log_is_full() {
    let (cluster, [n1, ..]) = (cluster_with_small_logs().await, NODES);
    cluster.isolate_from_peers(n1);
    let stories = on_each_gossip_model(async |model| {
        let region = client_at(&cluster, n1).await.region(&model.to_string());
        let patient = region.clone().open().await.unwrap();
        let hasty = region.timeout(HASTE).open().await.unwrap();
        let mut accepted = 0;
        let refusal = loop {
            match hasty.write(0, &page_of(accepted + 1)).await {
                Ok(()) => accepted += 1,
                Err(refusal) => break refusal,
            }
            assert!(accepted <= LOGFUL, "the log of {model} has no bound");
        };
        assert!(matches!(refusal, Error::Unavailable { .. }), "{refusal:?}");
        assert!(refusal.to_string().contains("a majority of the nodes must receive"), "{refusal}");
        assert_eq!(patient.load::<u64>(0).await.unwrap(), accepted);
        (patient, accepted)
    })
    .await;

    cluster.proxy().heal();
    for (region, accepted) in stories {
        region.store(PAGE, 9u64).await.unwrap();
        spreads(&cluster, region.model(), 0, &[page_of(accepted), words(&[9])].concat()).await;
    }
}

#[tokio::test]
async fn a_state_transfer_keeps_the_writes_that_only_its_receiver_had() {
    let (cluster, [n1, _, n3]) = (cluster_with_small_logs().await, NODES);
    cluster.isolate_from_peers(n3);
    // A connection that outlived the partition would deliver the updates that were queued on it.
    cluster.restart(n3).await.unwrap();
    let stragglers = on_each_gossip_model(async |model| {
        let straggler = open_at(&cluster, n3, model).await;
        straggler.store(PAGE, 9u64).await.unwrap();
        // The writes go on only as n1 trims, so this is more than n2 can still have, too.
        churn(&open_at(&cluster, n1, model).await, 4 * LOGFUL).await;
        straggler
    })
    .await;

    cluster.proxy().heal();
    for straggler in stragglers {
        let model = straggler.model();
        spreads(&cluster, model, 0, &[page_of(4 * LOGFUL), words(&[9])].concat()).await;
        assert!(has_installed_a_state(&cluster, n3, model));
        match (model, straggler.load::<u64>(PAGE).await) {
            (Model::Causal, read) => assert_eq!(read, Ok(9)),
            (_, read) => assert!(matches!(read, Err(Error::ContinuityLost { .. })), "{read:?}"),
        }
    }
}
