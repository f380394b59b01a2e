//! What can go wrong in managing a cluster's folder and its local nodes.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dsm_consistency::Name;

use crate::{AuthorityError, Node};

/// The result of a call to this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call to this crate failed.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum Error {
    #[error("cannot {action} {path:?}: {error}")]
    File { action: &'static str, path: PathBuf, error: io::Error },
    #[error("cannot {action}: {error}")]
    System { action: &'static str, error: io::Error },
    #[error(
        "there is no local cluster in {path:?}; make one with `dsm cluster up`, or name its folder \
         with --dir"
    )]
    NoCluster { path: PathBuf },
    #[error(
        "the nodes of the cluster in {path:?} are on other hosts; start each there with `dsm node \
         --config node.toml`, and stop it with SIGTERM"
    )]
    Elsewhere { path: PathBuf },
    #[error("there is a cluster in {path:?} already; choose another folder with --dir")]
    ClusterExists { path: PathBuf },
    #[error("{path:?} is in the way of a new cluster; choose another folder with --dir")]
    Occupied { path: PathBuf },
    #[error("{path:?} is in the way of a new bundle; choose another folder")]
    BundleExists { path: PathBuf },
    #[error("{path:?} is not a bundle; name a folder that `dsm certs issue` wrote")]
    NoBundle { path: PathBuf },
    #[error("{path:?} is damaged, or a bundle of another cluster; check --dir, or issue a new one")]
    ForeignBundle { path: PathBuf },
    #[error(
        "{path:?} is not the key of an authority in ca.pem; put the cluster's current key there"
    )]
    ForeignKey { path: PathBuf },
    #[error(
        "{holder} has been revoked, and a name stays revoked for good; choose another with --name"
    )]
    Revoked { holder: Name },
    #[error("no change of authority is under way; begin with `--phase trust`")]
    NoRotation,
    #[error("{path:?} is not from the new authority yet; run `--phase reissue` first")]
    NotReissued { path: PathBuf },
    #[error("node {node} is not running")]
    NotRunning { node: Node },
    #[error("node {node} has stopped; its log, {log:?}, ends with:\n{tail}")]
    Stopped { node: Node, log: PathBuf, tail: String, code: Option<i32> },
    #[error("waited {timeout:?} in vain for {what}")]
    Timeout { what: String, timeout: Duration },
    #[error(transparent)]
    Authority(#[from] AuthorityError),
    #[error(transparent)]
    Config(#[from] dsm_wire::config::ConfigError),
    #[error(transparent)]
    Tls(#[from] dsm_wire::TlsError),
    #[error(transparent)]
    Client(#[from] dsm_client::Error),
}

/// Adds to an I/O error what was being done. `action` completes the word "cannot".
pub(crate) trait IoContext<T> {
    fn context(self, action: &'static str) -> Result<T>;
    fn file_context(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn context(self, action: &'static str) -> Result<T> {
        self.map_err(|error| Error::System { action, error: error.into() })
    }

    fn file_context(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|error| Error::File { action, path: path.to_owned(), error: error.into() })
    }
}
