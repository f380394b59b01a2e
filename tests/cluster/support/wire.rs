//! Speaking to a node without the client library.

use dsm_consistency::GroupId;
use dsm_harness::{Cluster, Node, wait_for};
use dsm_wire::config::{CLIENT_FILE, ClientConfig, TlsFiles};
use dsm_wire::{Credentials, EndpointKeys, Hello, Host};
use quinn::Connection;

use super::Result;

/// Connects to one of the cluster's nodes with the client's certificate.
pub async fn dial(cluster: &Cluster, node: Node) -> Result<Connection> {
    let config = ClientConfig::load(&cluster.folder().path().join(CLIENT_FILE))?;
    dial_as(cluster, node, GroupId::HOME, &config.tls).await
}

/// Connects to one of a node's groups with any certificate.
pub async fn dial_as(
    cluster: &Cluster,
    node: Node,
    group: GroupId,
    files: &TlsFiles,
) -> Result<Connection> {
    let host = Host::real();
    let tls = dsm_wire::client_config(&host, &Credentials::load(files)?)?;
    let tls = dsm_wire::for_group(tls, &host, group);
    let address = &cluster.folder().listing()?[&node.name()];
    let (keys, hello) = (EndpointKeys::generate(&host), &Hello::default());
    let endpoint = dsm_wire::endpoint(&host, ([127, 0, 0, 1], 0).into(), &keys, None).await?;
    let dial = async || dsm_wire::dial(&host, &endpoint, &tls, address.as_str(), hello).await.ok();
    Ok(wait_for("the node to answer", dial).await?.0)
}
