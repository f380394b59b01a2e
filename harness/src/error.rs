//! What can go wrong in running a temporary cluster, or a workload on one.

use std::io;
use std::path::PathBuf;

/// The result of a call to the harness.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call to the harness failed.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum Error {
    #[error("cannot make a folder in {parent:?}: {error}")]
    TemporaryFolder { parent: PathBuf, error: io::Error },
    #[error("cannot start the proxy: {0}")]
    ProxyStart(io::Error),
    #[error("cannot open a port of the proxy: {0}")]
    ProxyPort(io::Error),
    #[error(transparent)]
    Admin(#[from] dsm_admin::Error),
    #[error(transparent)]
    Client(#[from] dsm_client::Error),
    #[error("the recorded history is malformed: {0}")]
    History(#[from] dsm_checker::HistoryError),
    #[error("the recorded history breaks the promise of {model}: {violation}")]
    Violated { model: dsm_client::Model, violation: dsm_checker::Violation },
    #[error("the recorded history cannot be checked: {0}")]
    Check(#[from] dsm_checker::CheckError),
}
