//! Why a node does not start, or stops. Each of these is local to the node and fatal to it.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use dsm_consistency::{Format, GroupId, Name};
use dsm_wire::{Role, TlsError};

/// The node cannot run.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum NodeError {
    #[error("cannot start the thread of group {group}: {error}; raise this process's limits")]
    Thread { group: GroupId, error: io::Error },
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("the certificate has the role {0}; a node needs one with the role node")]
    Role(Role),
    #[error("cannot listen on {address}: {error}; set `listen` to a free address of this machine")]
    Listen { address: String, error: io::Error },
    #[error(
        "cannot serve metrics on {address}: {error}; set `monitoring.listen` to a free address of this machine"
    )]
    Monitoring { address: SocketAddr, error: io::Error },
    #[error(
        "the data directory {path:?} belongs to node {owner}, not {name}; correct `name` or `data_dir`"
    )]
    WrongDirectory { path: PathBuf, owner: Name, name: Name },
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("Raft has stopped: {0}")]
    Raft(String),
    #[error("{0}")]
    Contradicted(String),
}

impl NodeError {
    /// Whether the fault lies in the node's configuration, and not in its disk or its state.
    pub fn is_bad_input(&self) -> bool {
        !matches!(
            self,
            Self::Raft(_)
                | Self::Thread { .. }
                | Self::Contradicted(_)
                | Self::Storage(StorageError::Io { .. } | StorageError::Damaged { .. })
        )
    }

    pub(crate) fn raft(error: impl std::fmt::Display) -> Self {
        Self::Raft(error.to_string())
    }
}

/// The data directory cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum StorageError {
    #[error(
        "cannot use {path:?}: {error}; the node stops so as to promise nothing that its disk may lack, so mend the disk and start it again"
    )]
    Io { path: PathBuf, error: io::Error },
    #[error(
        "the data directory {path:?} is in use by another node; stop that one, or change `data_dir`"
    )]
    Locked { path: PathBuf },
    #[error(
        "{path:?} is damaged: {problem}; the node will not start on data that may be incomplete, so move its \
         data directory aside and replace the node, which then copies the data from its peers"
    )]
    Damaged { path: PathBuf, problem: String },
    #[error(
        "{path:?} has format {found}, and this release reads only up to {latest}; run the release that wrote it, or a later one", latest = Format::LATEST
    )]
    Format { path: PathBuf, found: Format },
}

impl StorageError {
    /// Whether the disk had no room. If that befalls a draft, nothing durable is in doubt.
    pub(crate) fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io { error, .. } if matches!(error.kind(), StorageFull | QuotaExceeded))
    }
}
