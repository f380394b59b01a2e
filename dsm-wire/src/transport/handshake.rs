//! Opening a connection, and streams on it.
//!
//! TLS shows that the other end holds a certificate of this cluster. It does not show *which* node
//! answered, or that the node still has its disk. So the first stream carries a [`Hello`] and a
//! [`Welcome`], in which both ends check the cluster's id and the node's.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use dsm_consistency::{Format, LogIndex, Name, NodeId, RegionId};
use quinn::{ClientConfig, Connection, ConnectionError, Endpoint, VarInt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{FrameError, Host, Inbox, Outbox, Role, codec, negotiated};

/// After this an attempt starts afresh, which is sooner than QUIC's own back-off would retry.
const DIAL_TIMEOUT: Duration = Duration::from_millis(1500);
/// QUIC reports a TLS alert as this plus the alert's number.
const TLS_ALERTS: u64 = 0x100;
const NO_SHARED_PROTOCOL: u64 = 120;

/// The code with which a node closes a connection that it has no room for.
pub const FULL: VarInt = VarInt::from_u32(2);
/// The code with which a node closes a connection whose certificate has been revoked.
pub const REVOKED: VarInt = VarInt::from_u32(3);

/// The nodes that a cluster was formed from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Founders(pub BTreeMap<Name, NodeId>);

/// A cluster's identity, which follows from its founders'.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterId(pub [u8; 16]);

impl Founders {
    /// The id of the cluster that they form.
    pub fn cluster(&self) -> ClusterId {
        ClusterId(codec::digest(&codec::encode(self)))
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// What a node says of itself when it dials another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Introduction {
    /// Its id.
    pub node: NodeId,
    /// Where it can be reached now.
    pub address: String,
}

/// The dialer's first message.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// The cluster that it expects, once it knows.
    pub cluster: Option<ClusterId>,
    /// The node that it expects, once it knows.
    pub node: Option<NodeId>,
    /// Present if the dialer is a node.
    pub from: Option<Introduction>,
}

/// The node's answer. If it does not match the [`Hello`], the node serves nothing more.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Welcome {
    /// Its name.
    pub name: Name,
    /// Its id.
    pub node: NodeId,
    /// The founders that it has accepted.
    pub founders: Option<Founders>,
    /// The cluster that it is a member of.
    pub cluster: Option<ClusterId>,
    /// The members that it knows of. A new node learns from this that it has been admitted.
    pub members: Vec<NodeId>,
}

impl Hello {
    /// Checks that the node which answered is a member, and the one that was meant.
    pub fn check(&self, welcome: &Welcome) -> Result<ClusterId, DialError> {
        match welcome.cluster {
            None => Err(DialError::NotMember(welcome.name.clone())),
            Some(found) if self.cluster.is_some_and(|expected| expected != found) => {
                Err(DialError::OtherCluster(found))
            }
            Some(_) if self.node.is_some_and(|expected| expected != welcome.node) => {
                Err(DialError::OtherNode(welcome.name.clone()))
            }
            Some(cluster) => Ok(cluster),
        }
    }
}

/// The first message of every later stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StreamKind {
    /// Calls that need no order among them.
    Calls,
    /// The same, and the node also pushes its view whenever that changes.
    Control,
    /// Calls that feed a cache. The node serves none until it has applied the log up to here, and
    /// ends the stream if it can no longer keep the cache current.
    Ordered(LogIndex),
    /// Raft's pipelined appends.
    Appends,
    /// A Raft snapshot.
    Snapshot,
    /// Calls on one gossip region, which feed a cache. A state transfer ends the stream.
    Replica(RegionId),
    /// A peer's gossip.
    Gossip,
    /// A backup, which the node sends as items or a failure.
    Backup,
    /// The meeting of two members, which comes before any other stream between them.
    Runs,
    /// One group's part of a backup, which begins with a [`Cut`](crate::groups::Cut).
    GroupBackup,
}

/// Why a node could not be reached.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DialError {
    /// Its address means nothing.
    #[error("cannot look up its address ({0})")]
    Resolve(String),
    /// Nothing answered.
    #[error("no answer")]
    Silent,
    /// One end did not accept the other's certificate.
    #[error(
        "a certificate was refused ({0}); both ends need unexpired certificates from this cluster's CA"
    )]
    Certificate(String),
    /// It speaks none of this release's formats.
    #[error("it speaks no format that this release does; run the same release at both ends")]
    Format,
    /// It is a member, and its release does not speak the cluster's format.
    #[error("its release does not speak the cluster's format, {0}; restart it with a later one")]
    TooOld(Format),
    /// It is not part of any cluster.
    #[error("{0} is not a member: its cluster has not formed yet, or its data directory was wiped")]
    NotMember(Name),
    /// It is part of another cluster.
    #[error("it belongs to another cluster, {0}; check the addresses")]
    OtherCluster(ClusterId),
    /// It is another node of this cluster.
    #[error("another node, {0}, answers there; check the addresses")]
    OtherNode(Name),
    /// It takes no more clients, and says why.
    #[error("{0}")]
    Full(String),
    /// It says that the dialer's certificate has been revoked, which is final.
    #[error("{0}")]
    Revoked(String),
    /// The connection broke, or the node turned it away.
    #[error("{0}")]
    Broken(String),
}

impl From<ConnectionError> for DialError {
    fn from(error: ConnectionError) -> Self {
        let code = match &error {
            ConnectionError::TransportError(local) => local.code.into(),
            ConnectionError::ConnectionClosed(remote) => remote.error_code.into(),
            ConnectionError::TimedOut => return Self::Silent,
            ConnectionError::ApplicationClosed(closed) if closed.error_code == FULL => {
                return Self::Full(String::from_utf8_lossy(&closed.reason).into());
            }
            ConnectionError::ApplicationClosed(closed) if closed.error_code == REVOKED => {
                return Self::Revoked(String::from_utf8_lossy(&closed.reason).into());
            }
            _ => 0u64,
        };
        match code.checked_sub(TLS_ALERTS) {
            Some(NO_SHARED_PROTOCOL) => Self::Format,
            Some(_) => Self::Certificate(error.to_string()),
            None => Self::Broken(error.to_string()),
        }
    }
}

/// Connects to a `host:port`, trying all of its addresses at once, and exchanges greetings. The caller decides
/// what to make of the welcome; see [`Hello::check`].
///
/// Every call asks the host for the addresses, so a node can move.
pub async fn dial(
    host: &Host,
    endpoint: &Endpoint,
    config: &ClientConfig,
    address: &str,
    hello: &Hello,
) -> Result<(Connection, Welcome), DialError> {
    let greet = async |target| {
        let connecting = endpoint.connect_with(config.clone(), target, &Role::Node.dns_name());
        let connection = connecting.map_err(|error| DialError::Broken(error.to_string()))?.await?;
        let (send, receive) = connection.open_bi().await?;
        Outbox::new(send, negotiated(&connection)).send(hello);
        match Inbox::new(receive).next().await {
            Ok(welcome) => Ok((connection, welcome)),
            Err(error) => Err(hang_up(&connection, &error)),
        }
    };
    // The resolver has timeouts of its own, and may need longer than ours to pass over a dead server.
    let targets = host
        .network
        .resolve(address)
        .await
        .map_err(|error| DialError::Resolve(error.to_string()))?;
    if targets.is_empty() {
        return Err(DialError::Resolve("the name has no address".into()));
    }
    let attempt =
        futures::future::select_ok(targets.into_iter().map(|target| Box::pin(greet(target))));
    Ok(tokio::time::timeout(DIAL_TIMEOUT, attempt).await.unwrap_or(Err(DialError::Silent))?.0)
}

/// Opens a stream, and says what it is for.
pub async fn open_stream<T: DeserializeOwned>(
    connection: &Connection,
    kind: &StreamKind,
) -> Result<(Outbox, Inbox<T>), ConnectionError> {
    let (send, receive) = connection.open_bi().await?;
    let outbox = Outbox::new(send, negotiated(connection));
    outbox.send(kind);
    Ok((outbox, Inbox::new(receive)))
}

/// Closes a connection one of whose streams has ended, and says what became of it.
pub fn hang_up(connection: &Connection, ended: &FrameError) -> DialError {
    let problem = connection
        .close_reason()
        .map_or_else(|| DialError::Broken(ended.to_string()), DialError::from);
    connection.close(0u32.into(), b"");
    problem
}
