//! Certificates that are about to expire, have expired, or are not valid yet, and files that hang.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::SystemTime;

use dsm_client::{Client, Config, internal};
use dsm_harness::{Cluster, Node, PATIENCE, eventually, wait_for};
use rustix::fs::{CWD, Mode, mkfifoat};

use crate::machine::Machine;
use crate::monitoring::metrics;
use crate::operator::{Operator, connect};
use crate::shell::{DSM, Shell};
use crate::support::{Result, kill_all, log_of, start_all, start_with, warnings_about};

const VALID_DAYS: i64 = 3650;

/// Restarts the nodes with an authority and certificates that have this many days left.
async fn restart_with_days_left(cluster: &Operator, days: i64, options: &str) -> Result {
    let long_ago = Machine::new()?;
    long_ago.set_days_ahead(days - VALID_DAYS)?;
    kill_all(cluster).await?;
    long_ago.spawn(&cluster.shell, &format!("certs rotate --ca {options}")).finish().await.exits(0);
    start_all(cluster).await?;
    for node in cluster.nodes() {
        logs(cluster, node, "dsm certs rotate").await?;
    }
    Ok(())
}

async fn logs(cluster: &Cluster, node: Node, text: &str) -> Result {
    let has_logged = async || log_of(cluster, node).contains(text);
    Ok(eventually(&format!("{node} to log {text:?}"), has_logged).await?)
}

/// By the first node's metrics: the days left of its certificate, and of the authority's.
async fn days_left(cluster: &Cluster) -> Result<[i64; 2]> {
    cluster.serving().await?;
    let metrics = metrics(cluster, Node(1)).await;
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64();
    Ok(["node", "authority"].map(|which| {
        let name = format!("certificate_expiry_timestamp_seconds{{certificate=\"{which}\"}}");
        ((metrics[&name] - now) / (24.0 * 3600.0)).round() as i64
    }))
}

#[tokio::test]
async fn nodes_and_clients_warn_before_a_certificate_or_its_authority_expires() -> Result {
    let cluster = Operator::of(1).await?;
    assert_eq!(days_left(&cluster).await?, [VALID_DAYS; 2]);
    let folder = cluster.folder().path().to_string_lossy().into_owned();
    assert!(warnings_about(&folder).is_empty());
    connect(&cluster).await?.regions().await?;
    assert!(warnings_about(&folder).is_empty());
    assert!(!log_of(&cluster, Node(1)).contains("expires"));

    restart_with_days_left(&cluster, 29, "").await?;
    logs(&cluster, Node(1), "node.pem\" expires").await?;
    assert_eq!(days_left(&cluster).await?, [29, 29]);
    let before = warnings_about(&folder).len();
    connect(&cluster).await?.regions().await?;
    let warnings = &warnings_about(&folder)[before..];
    assert!(matches!(warnings, [only] if only.contains("client.pem\" expires")), "{warnings:?}");

    cluster.ok("certs rotate").await;
    logs(&cluster, Node(1), "ca.pem\" expires").await?;
    assert_eq!(days_left(&cluster).await?, [VALID_DAYS, 29]);
    cluster.ok("certs rotate --ca").await;
    assert_eq!(days_left(&cluster).await?, [VALID_DAYS; 2]);
    Ok(())
}

#[tokio::test]
async fn expired_certificates_are_rotated_with_or_without_their_authority() -> Result {
    let cluster = Operator::of(3).await?;
    cluster.ok("certs issue --role client outside").await;
    for line in ["certs rotate --bundle outside", "certs rotate --ca --bundle outside"] {
        for node in cluster.nodes() {
            File::create(cluster.folder().log_file(node))?;
        }
        restart_with_days_left(&cluster, -1, "--bundle outside").await?;
        cluster.run("region list").await.fails(2, &["expired"]);
        cluster.ok(line).await;
        cluster.ok("region list --dir outside").await;
    }
    Ok(())
}

#[tokio::test]
async fn a_rotation_from_a_clock_that_is_days_ahead_shuts_nobody_out() -> Result {
    let (cluster, fast) = (Operator::of(3).await?, Machine::new()?);
    fast.set_days_ahead(3)?;
    for line in ["certs rotate", "certs rotate --ca"] {
        fast.spawn(&cluster.shell, line).finish().await.exits(0);
        cluster.ok("region list").await;
    }
    Ok(())
}

#[tokio::test]
async fn certificates_that_are_not_valid_yet_are_taken_up_only_once_they_are() -> Result {
    let (hosts, fast) = (Machine::new()?, Machine::new()?);
    let cluster = start_with(hosts.hosting(Cluster::builder(DSM).nodes(1))).await?;
    let (shell, config) = (Shell::on(&cluster), cluster.config()?.timeout(PATIENCE));
    let subject = format!("{:?} is not valid until", cluster.folder().path().join("client.pem"));
    assert!(warnings_about(&subject).is_empty());

    fast.set_days_ahead(100)?;
    fast.spawn(&shell, "certs rotate --timeout 1").finish().await.fails(4, &["unfinished"]);
    logs(&cluster, Node(1), "node.pem\\\" is not valid until").await?;
    Client::connect(config).await?.regions().await?;
    assert_eq!(warnings_about(&subject).len(), 1);
    assert!(!log_of(&cluster, Node(1)).contains("took up"));

    hosts.set_days_ahead(100)?;
    logs(&cluster, Node(1), "took up new certificates").await?;
    fast.spawn(&shell, "region list --timeout 30").finish().await.exits(0);
    Ok(())
}

/// Puts a named pipe in place of a file, so that reading it hangs.
fn make_hang(file: &Path) -> Result {
    let pipe = file.with_extension("pipe");
    mkfifoat(CWD, &pipe, Mode::RUSR | Mode::WUSR)?;
    Ok(fs::rename(pipe, file)?)
}

/// Waits until someone is reading a named pipe. That read lasts until the result is dropped.
async fn await_reader(pipe: &Path) -> Result<File> {
    let open = async || File::options().write(true).custom_flags(libc::O_NONBLOCK).open(pipe).ok();
    Ok(wait_for("the file to be read", open).await?)
}

#[tokio::test]
async fn a_node_serves_while_its_certificate_file_hangs() -> Result {
    let cluster = Operator::of(1).await?;
    let file = cluster.folder().node_config(Node(1))?.tls.certificate;
    make_hang(&file)?;
    let _hanging = await_reader(&file).await?;
    cluster.ok("region create r --size 8").await;
    Ok(())
}

#[tokio::test]
async fn a_client_works_while_its_certificate_file_hangs() -> Result {
    let cluster = Operator::of(1).await?;
    cluster.ok("certs issue --role client app").await;
    let config = Config::from_dir(cluster.shell.path("app"))?.timeout(PATIENCE);
    let file = cluster.shell.path("app/client.pem");
    make_hang(&file)?;
    let connecting = tokio::time::timeout(PATIENCE, internal::connect_apart(config));
    let (client, _hanging) = tokio::join!(connecting, await_reader(&file));
    client??.region("r").size(8).create().await?;
    Ok(())
}
