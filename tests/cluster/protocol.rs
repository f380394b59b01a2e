//! A node turns away what it must not serve, says why, and carries on.

use dsm_client::Model::Linearizable;
use dsm_client::{Client, Config};
use dsm_consistency::Format;
use dsm_harness::{Node, PATIENCE};
use dsm_wire::{MAX_FRAME, StreamKind, codec};

use crate::support::{Result, User, assert_fails, builder, dial, start_alone};

const NODE: Node = Node(1);

fn frame(length: usize, format: u16, payload: &[u8]) -> Vec<u8> {
    [&(length as u32).to_le_bytes()[..], &format.to_le_bytes(), &[0, 0], payload].concat()
}

#[tokio::test]
async fn a_bad_frame_ends_its_connection_with_the_cause_and_no_other() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Linearizable).await?;
    let kind = codec::encode(&StreamKind::Calls);
    let opening = frame(kind.len(), Format::LATEST.0, &kind);

    for (bad, cause) in [
        (frame(MAX_FRAME + 1, Format::LATEST.0, &[]), "outside the limit"),
        (frame(0, Format::LATEST.0, &[]), "outside the limit"),
        (frame(1, Format::LATEST.0 + 1, &[0]), "run the same release"),
        (frame(2, Format::LATEST.0, &[1, 200]), "malformed"),
        (frame(1, Format::LATEST.0, &[200]), "malformed"),
    ] {
        for before in [&[][..], &opening] {
            let connection = dial(&cluster, NODE).await?;
            let (mut stream, _replies) = connection.open_bi().await?;
            stream.write_all(&[before, &bad].concat()).await?;
            let farewell = connection.closed().await.to_string();
            assert!(farewell.contains(cause), "{farewell}");
        }
    }
    assert_eq!((user.fetch_add(0, 1).await?, cluster.exit_status(NODE)), (0, None));
    Ok(())
}

#[tokio::test]
async fn a_certificate_of_another_cluster_is_denied() -> Result {
    let (cluster, foreign) = (start_alone().await?, builder().prepare()?);
    let bundle = tempfile::tempdir()?;
    for (source, file) in [
        (&cluster, "client.toml"),
        (&cluster, "ca.pem"),
        (&foreign, "client.pem"),
        (&foreign, "client.key"),
    ] {
        std::fs::copy(source.folder().path().join(file), bundle.path().join(file))?;
    }
    let config = Config::from_dir(bundle.path())?.timeout(PATIENCE);
    assert_fails!(Client::connect(config).await, Denied, "certificate");
    Ok(())
}
