//! The config files of a node and of a client.
//!
//! Both are TOML. An unknown key is an error, and a relative path starts at the file's own folder.

mod address;
mod size;
mod text;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use address::{Address, AddressError};
use dsm_consistency::Name;
use dsm_consistency::limits::Limits;
use dsm_quorum::SlotSet;
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
pub use size::{ByteSize, ParseSizeError};
use text::look_alike;
pub use text::{plain_pem, read_pem_text, read_text};

/// The name of a client's config file in a cluster's folder.
pub const CLIENT_FILE: &str = "client.toml";
/// The name of an administrator's.
pub const ADMIN_FILE: &str = "admin.toml";

/// The cluster folder that `$DSM_DIR` names, or else `.dsm`.
pub fn default_dir() -> PathBuf {
    std::env::var_os("DSM_DIR").filter(|dir| !dir.is_empty()).unwrap_or(".dsm".into()).into()
}

/// The variable that lists a cluster's nodes, for a client that has no files.
pub const NODES_VARIABLE: &str = "DSM_NODES";

/// Whether the environment describes the cluster, and names no folder, which would come first.
pub fn is_in_environment() -> bool {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    is_set(NODES_VARIABLE) && !is_set("DSM_DIR")
}

/// A config file cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    /// It cannot be read.
    #[error("cannot read the config file {path:?}: {error}")]
    Read {
        /// The file.
        path: PathBuf,
        /// The cause.
        error: io::Error,
    },
    /// Its content is wrong.
    #[error("the config file {path:?} is wrong: {}", reason.trim_end())]
    Invalid {
        /// The file.
        path: PathBuf,
        /// The cause, with its line where there is one.
        reason: String,
    },
}

/// The `[tls]` table: three PEM files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    /// The authorities to trust.
    #[serde(deserialize_with = "read_path")]
    pub ca: PathBuf,
    /// This program's certificate.
    #[serde(deserialize_with = "read_path")]
    pub certificate: PathBuf,
    /// Its private key.
    #[serde(deserialize_with = "read_path")]
    pub key: PathBuf,
}

/// The `[limits]` table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodeLimits {
    /// The memory that regions may take.
    #[serde(deserialize_with = "read_limit")]
    pub resident_bytes: ByteSize,
    /// How many regions may exist.
    #[serde(deserialize_with = "read_limit")]
    pub regions: u64,
    /// How many sessions may be open.
    #[serde(deserialize_with = "read_limit")]
    pub sessions: u64,
    /// How many clients may be connected to this node.
    #[serde(deserialize_with = "read_limit")]
    pub connections: usize,
    /// How much work, and how many unsent replies, one connection may have queued.
    #[serde(deserialize_with = "read_limit")]
    pub queued_bytes: ByteSize,
}

impl Default for NodeLimits {
    fn default() -> Self {
        let Limits { resident_bytes, regions, sessions } = Limits::default();
        Self {
            resident_bytes: ByteSize(resident_bytes),
            regions,
            sessions,
            connections: 4096,
            queued_bytes: ByteSize(8 << 20),
        }
    }
}

impl NodeLimits {
    /// The part that a leader puts into the log.
    pub fn replicated(&self) -> Limits {
        Limits {
            resident_bytes: self.resident_bytes.0,
            regions: self.regions,
            sessions: self.sessions,
        }
    }
}

/// The `[monitoring]` table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Monitoring {
    /// Where to serve metrics and health; see [`NodeConfig::monitoring_address`].
    pub listen: Option<SocketAddr>,
}

/// The `[tuning]` table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tuning {
    /// The time between the leader's heartbeats. An election starts once five have been missed.
    #[serde(serialize_with = "write_duration", deserialize_with = "read_heartbeat")]
    pub heartbeat: Duration,
    /// How much the write-ahead log grows, at the least, between checkpoints.
    pub checkpoint_bytes: ByteSize,
    /// How much log a node keeps in memory for peers that are behind.
    pub log_bytes: ByteSize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            heartbeat: Duration::from_millis(50),
            checkpoint_bytes: ByteSize(64 << 20),
            log_bytes: ByteSize(32 << 20),
        }
    }
}

fn write_duration<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_duration(*duration))
}

fn read_heartbeat<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let duration = humantime::parse_duration(&String::deserialize(deserializer)?).ok();
    let sensible = duration.filter(|duration| (10..=10_000).contains(&duration.as_millis()));
    sensible.ok_or_else(|| D::Error::custom("give a time from \"10ms\" to \"10s\""))
}

/// Checks a path that is to stand in a config file.
pub fn check_path(path: PathBuf) -> Result<PathBuf, &'static str> {
    match path {
        path if path.as_os_str().is_empty() => Err("the path is empty"),
        path if path.starts_with("~") => Err("`~` is not expanded here; write the whole path"),
        path => Ok(path),
    }
}

fn read_path<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    check_path(PathBuf::deserialize(deserializer)?).map_err(D::Error::custom)
}

/// Checks a `[nodes]` table.
pub fn check_nodes(nodes: &BTreeMap<Name, Address>) -> Result<(), String> {
    let (most, count) = (SlotSet::CAPACITY, nodes.len());
    if count == 0 {
        return Err("list at least one node, like n1 = \"10.0.0.1:7400\"".into());
    }
    if count > most {
        return Err(format!("a cluster has at most {most} nodes, not {count}"));
    }
    for (at, (name, address)) in nodes.iter().enumerate() {
        let mut earlier = nodes.iter().take(at);
        if let Some((twin, _)) =
            earlier.find(|(_, it)| it.as_str().eq_ignore_ascii_case(address.as_str()))
        {
            return Err(format!(
                "nodes {twin} and {name} have the same address; give each its own"
            ));
        }
    }
    Ok(())
}

fn read_nodes<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<Name, Address>, D::Error> {
    let nodes = BTreeMap::deserialize(deserializer)?;
    check_nodes(&nodes).map(|()| nodes).map_err(D::Error::custom)
}

/// People write 0 for "no limit", and it would refuse everything.
fn read_limit<'de, D: Deserializer<'de>, T>(deserializer: D) -> Result<T, D::Error>
where
    T: Deserialize<'de> + Default + PartialEq,
{
    let limit = Some(T::deserialize(deserializer)?).filter(|limit| !is_default(limit));
    limit.ok_or_else(|| D::Error::custom("0 would allow nothing; give a limit, or leave it out"))
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A node's config file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeConfig {
    /// The node's name, which `nodes` must list.
    pub name: Name,
    /// Where to listen, if not at the address that `nodes` gives.
    pub listen: Option<SocketAddr>,
    /// Where to keep its data.
    #[serde(deserialize_with = "read_path")]
    pub data_dir: PathBuf,
    /// Where each node can be reached.
    #[serde(deserialize_with = "read_nodes")]
    pub nodes: BTreeMap<Name, Address>,
    /// Its certificate, which must have the node role.
    pub tls: TlsFiles,
    /// Metrics and health.
    #[serde(default, skip_serializing_if = "is_default")]
    pub monitoring: Monitoring,
    /// Limits.
    #[serde(default, skip_serializing_if = "is_default")]
    pub limits: NodeLimits,
    /// Settings that few clusters need to change.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tuning: Tuning,
}

/// A client's config file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientConfig {
    /// The local address to send from, on a machine that has several.
    pub bind: Option<SocketAddr>,
    /// Some or all of the nodes. The client learns of the rest from them.
    #[serde(deserialize_with = "read_nodes")]
    pub nodes: BTreeMap<Name, Address>,
    /// Its certificate.
    pub tls: TlsFiles,
}

impl NodeConfig {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = parse(path)?;
        if !config.nodes.contains_key(&config.name) {
            let reason =
                format!("`name` is {}, which [nodes] does not list; add it there", config.name);
            return Err(ConfigError::Invalid { path: path.to_owned(), reason });
        }
        anchor(path, &mut config.data_dir);
        config.tls.anchor(path);
        Ok(config)
    }

    /// Where the node serves HTTP. Unless the file says otherwise, that is on loopback, at the TCP
    /// port with the number of its UDP port.
    pub fn monitoring_address(&self) -> SocketAddr {
        let listed = self.nodes.get(&self.name);
        let own = self.listen.or_else(|| listed?.as_str().parse().ok());
        let port = own.map(|own| own.port()).or(listed.map(Address::port));
        let ip = own.map(|own| own.ip()).filter(IpAddr::is_loopback);
        let default = (ip.unwrap_or(Ipv4Addr::LOCALHOST.into()), port.unwrap_or(0));
        self.monitoring.listen.unwrap_or(default.into())
    }
}

impl ClientConfig {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = parse(path)?;
        config.tls.anchor(path);
        Ok(config)
    }
}

impl TlsFiles {
    fn anchor(&mut self, file: &Path) {
        [&mut self.ca, &mut self.certificate, &mut self.key]
            .into_iter()
            .for_each(|path| anchor(file, path));
    }
}

fn anchor(file: &Path, path: &mut PathBuf) {
    *path = file.parent().unwrap_or(file).join(&path);
}

fn parse<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let text =
        read_text(path).map_err(|error| ConfigError::Read { path: path.to_owned(), error })?;
    toml::from_str(&text).map_err(|error| {
        let at = error.span().and_then(|span| text.get(..span.start));
        let line = at.and_then(|before| text.lines().nth(before.matches('\n').count()));
        let hint = line.and_then(look_alike).unwrap_or_default();
        ConfigError::Invalid { path: path.to_owned(), reason: format!("{error}{hint}") }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = "name = 'n1'\ndata_dir = 'mes données'\n[nodes]\nn1 = '[::1]:7400'\nn2 = 'b.example:7400'\n\
                        [tls]\nca = 'ca.pem'\ncertificate = '/etc/n1.pem'\nkey = 'n1.key'\n";

    fn load(bytes: &[u8]) -> Result<NodeConfig, String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("node.toml");
        std::fs::write(&path, bytes).unwrap();
        let config = NodeConfig::load(&path).map_err(|error| error.to_string())?;
        assert_eq!(config.data_dir, folder.path().join("mes données"));
        assert_eq!(config.tls.certificate, Path::new("/etc/n1.pem"));
        Ok(config)
    }

    #[test]
    fn a_file_reads_the_same_however_an_editor_saved_it() {
        let marked = format!("\u{feff}{}", GOOD.replace('\n', "\r\n"));
        let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [marked.as_bytes(), &utf16] {
            assert_eq!(load(bytes).unwrap().nodes, load(GOOD.as_bytes()).unwrap().nodes);
        }
    }

    #[test]
    fn monitoring_is_on_loopback_unless_it_is_configured() {
        for (from, to, expected) in [
            ("", "", "[::1]:7400"),
            ("[::1]:7400", "a.example:7401", "127.0.0.1:7401"),
            ("[nodes]", "listen = '0.0.0.0:7402'\n[nodes]", "127.0.0.1:7402"),
            ("[tls]", "[monitoring]\nlisten = '0.0.0.0:9'\n[tls]", "0.0.0.0:9"),
        ] {
            let config = load(GOOD.replace(from, to).as_bytes()).unwrap();
            assert_eq!(config.monitoring_address().to_string(), expected);
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_place() {
        for (from, to, expected) in [
            ("data_dir", "datadir", &["line 2", "unknown field `datadir`"][..]),
            ("name =", "name\u{a0}=", &["line 1", "U+00A0"]),
            ("'n1.key'", "''", &["line 9", "key = ", "empty"]),
            ("mes données", "~/data", &["line 2", "not expanded"]),
            ("b.example:7400", "b.example", &["line 5", "not an address"]),
            ("b.example:7400", "[::1]:7400", &["same address"]),
            ("name = 'n1'", "name = 'n9'", &["\"n9\"", "does not list"]),
            ("[tls]", "[limits]\nresident_bytes = 'lots'\n[tls]", &["line 7", "\"lots\""]),
            ("[tls]", "[limits]\nconnections = 0\n[tls]", &["line 7", "allow nothing"]),
            ("[tls]", "[tuning]\nheartbeat = '0s'\n[tls]", &["line 7", "10ms"]),
        ] {
            let message = load(GOOD.replace(from, to).as_bytes()).unwrap_err();
            assert!(
                message.contains("node.toml") && expected.iter().all(|part| message.contains(part)),
                "{message}"
            );
        }
        assert!(load(b"\nname = 'caf\xe9'").unwrap_err().contains("line 2 is not UTF-8"));
    }
}
