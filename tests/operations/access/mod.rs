//! Certificates with patterns, the owners of sessions, and revocation.

mod patterns;
mod requests;
mod revocation;
mod table;
pub mod wire;

use dsm_client::{Client, Config};
use dsm_harness::PATIENCE;

use crate::operator::Operator;
use crate::support::Result;

/// Writes the bundle of a client, in a folder of its name.
async fn issue(cluster: &Operator, name: &str, patterns: &str) {
    cluster.ok(&format!("certs issue --role client --name {name} {patterns} {name}")).await;
}

fn config_of(cluster: &Operator, bundle: &str) -> Result<Config> {
    Ok(Config::from_dir(cluster.shell.path(bundle))?.timeout(PATIENCE))
}

async fn connect_as(cluster: &Operator, bundle: &str) -> Result<Client> {
    Ok(Client::connect(config_of(cluster, bundle)?).await?)
}
