//! Why a cluster could not do what a test asked.

use std::io;

/// Why a [`Cluster`](crate::Cluster) could not be started, or could not cause a fault. The message names the
/// cause. It is meant for people, and its wording may change.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Cause);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
    #[error(transparent)]
    Folder(#[from] dsm_admin::Error),
    #[error(transparent)]
    Certificate(#[from] dsm_wire::TlsError),
    #[error(transparent)]
    Client(#[from] dsm_client::Error),
    #[error("node {0} has stopped by itself: {1}")]
    Stopped(String, String),
    #[error("waited in vain for {0}; is the machine overloaded?")]
    Timeout(&'static str),
    #[error("there is no leader to kill, because most of the nodes are dead; call `restart` first")]
    NoMajority,
    #[error("the cluster belongs to the process that this one was forked from; cause faults there")]
    Forked,
}

impl Error {
    /// A `From` would make the internal crates' errors part of the public interface.
    pub(crate) fn new(cause: impl Into<Cause>) -> Self {
        Self(cause.into())
    }

    pub(crate) fn system(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |error| Self(Cause::System(action, error))
    }
}
