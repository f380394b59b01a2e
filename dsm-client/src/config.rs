//! How to reach a cluster.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use dsm_consistency::limits::MAX_CACHED_PAGES;
use dsm_consistency::{Name, PAGE_SIZE};
use dsm_wire::Credentials;
use dsm_wire::config::{
    Address, CLIENT_FILE, ClientConfig, NODES_VARIABLE, check_nodes, default_dir, is_in_environment,
};

use crate::{Error, Result};

/// The addresses and certificates of a cluster, and this client's settings.
#[derive(Clone)]
#[must_use]
pub struct Config {
    pub(crate) nodes: BTreeMap<Name, Address>,
    pub(crate) credentials: Credentials,
    pub(crate) bind: Option<SocketAddr>,
    pub(crate) affinity: Affinity,
    pub(crate) timeout: Duration,
    pub(crate) session_timeout: Duration,
    pub(crate) cache_bytes: usize,
    pub(crate) label: Option<String>,
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: Vec<&str> = self.nodes.values().map(Address::as_str).collect();
        f.debug_struct("Config")
            .field("nodes", &addresses)
            .field("timeout", &self.timeout)
            .field("session_timeout", &self.session_timeout)
            .field("cache_bytes", &self.cache_bytes)
            .finish_non_exhaustive()
    }
}

/// Which node the client talks through.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Affinity {
    Any,
    Prefer(String),
    Only(String),
}

impl Affinity {
    pub(crate) fn allows(&self, node: &Name) -> bool {
        match self {
            Self::Any | Self::Prefer(_) => true,
            Self::Only(only) => only == node.as_str(),
        }
    }

    pub(crate) fn node(&self) -> Option<&str> {
        match self {
            Self::Any => None,
            Self::Prefer(node) | Self::Only(node) => Some(node),
        }
    }
}

impl Config {
    /// Reads the cluster folder that `$DSM_DIR` names. Without that, it reads the
    /// [environment](Self::from_env) if `$DSM_NODES` is set, and otherwise `./.dsm`.
    pub fn discover() -> Result<Self> {
        if is_in_environment() { Self::from_env() } else { Self::from_dir(default_dir()) }
    }

    /// Reads the arguments of [`from_pem`](Self::from_pem) from the environment.
    ///
    /// | Variable | Holds |
    /// |---|---|
    /// | `DSM_NODES` | Some or all of the nodes, such as `db1=10.0.0.1:7400,db2=10.0.0.2:7400` |
    /// | `DSM_CA`, `DSM_CERTIFICATE`, `DSM_KEY` | PEM text, in which a line break may be written `\n` |
    pub fn from_env() -> Result<Self> {
        let read = |name: &str| {
            let value = std::env::var(name).ok().filter(|value| !value.trim().is_empty());
            value.ok_or_else(|| {
                Error::config(format!(
                    "{name} is not set, or is not UTF-8 text; a client with no files needs \
                     {NODES_VARIABLE}, DSM_CA, DSM_CERTIFICATE and DSM_KEY"
                ))
            })
        };
        let listed = read(NODES_VARIABLE)?;
        let mut nodes = Vec::new();
        for node in listed.split([',', ' ', '\r', '\n']).filter(|node| !node.is_empty()) {
            nodes.push(node.split_once('=').ok_or_else(|| {
                Error::config(format!(
                    "{NODES_VARIABLE} has {node:?}; give each node its name, as in db1=10.0.0.1:7400"
                ))
            })?);
        }
        Self::from_pem(nodes, &read("DSM_CA")?, &read("DSM_CERTIFICATE")?, &read("DSM_KEY")?)
    }

    /// For a program whose secrets are not files. `nodes` has the name and the `host:port` of some or all
    /// of the nodes. The rest is the PEM text of a client bundle's three files.
    ///
    /// Such a client cannot take up rotated certificates: connect again with the new ones.
    pub fn from_pem(
        nodes: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
        ca: &str,
        certificate: &str,
        key: &str,
    ) -> Result<Self> {
        let mut listed = BTreeMap::new();
        for (name, address) in nodes {
            let name: Name = name.as_ref().parse().map_err(Error::config)?;
            let address = Address::try_from(address.as_ref().to_owned()).map_err(Error::config)?;
            if listed.insert(name.clone(), address).is_some() {
                return Err(Error::config(format!("node {name} is listed twice; list it once")));
            }
        }
        check_nodes(&listed).map_err(Error::config)?;
        let credentials = Credentials::from_pem(ca, certificate, key).map_err(Error::config)?;
        Ok(Self::new(listed, credentials))
    }

    fn new(nodes: BTreeMap<Name, Address>, credentials: Credentials) -> Self {
        Self {
            nodes,
            credentials,
            bind: None,
            affinity: Affinity::Any,
            timeout: Duration::from_secs(5),
            session_timeout: Duration::from_secs(10),
            cache_bytes: 64 << 20,
            label: None,
        }
    }

    /// Reads `client.toml` in a cluster folder or a client bundle.
    pub fn from_dir(dir: impl AsRef<Path>) -> Result<Self> {
        let dir = dir.as_ref();
        let file = dir.join(CLIENT_FILE);
        if file.try_exists().is_ok_and(|exists| !exists) {
            return Err(Error::config(format!(
                "there is no cluster in {dir:?}: it has no {CLIENT_FILE}; start one with `dsm cluster up`, \
                 or set DSM_DIR to its folder"
            )));
        }
        Self::from_file(file)
    }

    /// Reads a client's config file, and the certificates that it names.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let ClientConfig { bind, nodes, tls } =
            ClientConfig::load(path.as_ref()).map_err(Error::config)?;
        let credentials = Credentials::load(&tls).map_err(Error::config)?;
        Ok(Self { bind, ..Self::new(nodes, credentials) })
    }

    /// How long a call may take, retries included. The default is 5 seconds.
    ///
    /// A wait for a lock, a barrier, a word, a job or a change is not cut short by this. It fails only when the
    /// cluster has been out of reach for this long.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// How long this client's locks, jobs and ephemeral entries outlive it, if it dies or is cut off. The default is 10
    /// seconds, and it may be from half a second to an hour.
    pub fn session_timeout(self, session_timeout: Duration) -> Self {
        Self { session_timeout, ..self }
    }

    /// The most memory that cached pages and keys may take. The default is 64 MiB; 0 turns the cache off.
    ///
    /// The cache holds at most 1 GiB. A larger budget counts as that, and logs a warning.
    pub fn cache_bytes(self, cache_bytes: usize) -> Self {
        const LIMIT: usize = MAX_CACHED_PAGES * PAGE_SIZE;
        if cache_bytes > LIMIT {
            tracing::warn!(
                "`cache_bytes` is {cache_bytes}, but the page cache holds at most {LIMIT} bytes \
                 (1 GiB); lower it, or spread the reads over several clients"
            );
        }
        Self { cache_bytes, ..self }
    }

    /// Talks through this node and no other, even when it is down.
    ///
    /// Reads and writes of quorum regions still go to every replica. Linearizable pages are cached
    /// only while this node is the leader. For a region in a data group, which need not be on this node, it
    /// counts as [`prefer_node`](Self::prefer_node).
    pub fn node(self, name: impl Into<String>) -> Self {
        Self { affinity: Affinity::Only(name.into()), ..self }
    }

    /// Talks through this node while it is healthy, and through another while it is not.
    pub fn prefer_node(self, name: impl Into<String>) -> Self {
        Self { affinity: Affinity::Prefer(name.into()), ..self }
    }

    /// What to call this client in lists of lock holders. The default is its program and process id.
    pub fn label(self, label: impl Into<String>) -> Self {
        Self { label: Some(label.into()), ..self }
    }

    /// The local address to send from, on a machine that has several.
    pub fn bind(self, address: SocketAddr) -> Self {
        Self { bind: Some(address), ..self }
    }

    pub(crate) fn checked_label(&self) -> Result<Name> {
        if let Some(label) = &self.label {
            return label.parse().map_err(Error::invalid);
        }
        let program = std::env::current_exe().unwrap_or_default();
        let program = program.file_name().unwrap_or_default().to_string_lossy();
        let pid = std::process::id();
        format!("{program} (pid {pid})")
            .parse()
            .or_else(|_| format!("pid {pid}").parse())
            .map_err(Error::invalid)
    }
}
