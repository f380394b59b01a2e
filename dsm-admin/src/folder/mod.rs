//! The folder of a cluster. One whose nodes run on this machine holds:
//!
//! ```text
//! ca.pem  ca.key                       the authority
//! client.toml  client.pem  client.key  what a program needs to use regions
//! admin.toml  admin.pem  admin.key     the same, with the admin role
//! issued.pem  revoked.toml             the register of holders
//! n1/node.toml  node.pem  node.key     one node
//! n1/data/  node.log  node.pid         what it leaves when it runs
//! ```
//!
//! Every path in these files is relative, so the folder can be moved. A folder counts as a cluster
//! once `client.toml` exists, so that file is written last.

mod certificates;
mod configs;
mod create;
mod files;
mod hosts;
mod listing;
mod members;
mod register;
mod rotation;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use certificates::Keyring;
use configs::{config_file, make_relative};
pub use create::{Plan, Site};
use dsm_client::Config;
use dsm_consistency::Name;
use dsm_wire::config::{Address, CLIENT_FILE, NodeConfig};
use dsm_wire::{Holder, Role};
use files::{entries, remove_tree, write_config};
pub use hosts::Placement;
pub use register::Certificate;
pub use rotation::Rotation;

use crate::error::IoContext;
use crate::{Error, Node, Result};

/// The certificates of the authorities that are trusted.
const CA_FILE: &str = "ca.pem";
/// The same file, as a local node's config names it.
const CA_FILE_FROM_NODE_DIR: &str = "../ca.pem";
/// The label of the folder of a node that is no longer a member.
const REMOVED: &str = "removed";
const CA_KEY_FILE: &str = "ca.key";
const NODE_FILE: &str = "node.toml";
const DATA_DIR: &str = "data";

/// The `[nodes]` table of a config file.
pub type Listing = BTreeMap<Name, Address>;

/// The files of a cluster, and of those of its nodes that run on this machine.
#[derive(Clone, Debug)]
pub struct Folder {
    root: PathBuf,
}

impl Folder {
    /// Opens the cluster in a folder, or fails with [`Error::NoCluster`] or [`Error::Elsewhere`].
    pub fn open(path: &Path) -> Result<Self> {
        let folder = Self::at(path)?;
        if !folder.is_complete() {
            return Err(Error::NoCluster { path: path.to_owned() });
        }
        if folder.nodes()?.is_empty() {
            return Err(Error::Elsewhere { path: path.to_owned() });
        }
        Ok(folder)
    }

    /// Names a folder without checking that it holds a local cluster. An administrator's bundle does not.
    pub fn at(path: &Path) -> Result<Self> {
        Ok(Self { root: std::path::absolute(path).file_context("use the folder", path)? })
    }

    /// Takes the folder's advisory lock, which is held until the returned file is dropped.
    fn lock(&self) -> Result<File> {
        let folder = File::open(&self.root).file_context("open", &self.root)?;
        folder.lock().file_context("lock", &self.root)?;
        Ok(folder)
    }

    fn is_complete(&self) -> bool {
        self.root.join(CLIENT_FILE).exists()
    }

    /// The folder's absolute path.
    pub fn path(&self) -> &Path {
        &self.root
    }

    /// Its nodes, in order.
    pub fn nodes(&self) -> Result<Vec<Node>> {
        let mut nodes: Vec<Node> = (entries(&self.root)?.iter())
            .filter_map(|name| Node::named(name.to_str()?))
            .filter(|&node| self.node_file(node).exists())
            .collect();
        nodes.sort();
        Ok(nodes)
    }

    /// A node's config file.
    pub fn node_file(&self, node: Node) -> PathBuf {
        self.node_dir(node).join(NODE_FILE)
    }

    /// Where a node keeps its data.
    pub fn data_dir(&self, node: Node) -> PathBuf {
        match self.node_config(node) {
            Ok(config) => config.data_dir,
            Err(_) => self.node_dir(node).join(DATA_DIR),
        }
    }

    /// Where a node's output goes.
    pub fn log_file(&self, node: Node) -> PathBuf {
        self.node_dir(node).join("node.log")
    }

    /// The file that holds a node's process id.
    pub fn pid_file(&self, node: Node) -> PathBuf {
        self.node_dir(node).join("node.pid")
    }

    fn node_dir(&self, node: Node) -> PathBuf {
        self.root.join(node.to_string())
    }

    /// The config of a client with the client role.
    pub fn client_config(&self) -> Result<Config> {
        Ok(Config::from_dir(&self.root)?)
    }

    /// The config of a client with the admin role.
    pub fn admin_config(&self) -> Result<Config> {
        Ok(Config::from_file(config_file(&self.root, Role::Admin))?)
    }

    /// A node's config, with its paths made absolute.
    pub fn node_config(&self, node: Node) -> Result<NodeConfig> {
        Ok(NodeConfig::load(&self.node_file(node))?)
    }

    /// Changes a node's config file, for its next start.
    pub fn edit_node(&self, node: Node, edit: impl FnOnce(&mut NodeConfig)) -> Result<()> {
        let mut config = self.node_config(node)?;
        edit(&mut config);
        make_relative(&mut config, &self.node_dir(node));
        write_config(&self.node_file(node), &config)
    }

    /// A node counts as present once its config file exists, so that file is written last.
    fn write_node(&self, node: Node, config: &NodeConfig) -> Result<()> {
        let node_dir = self.node_dir(node);
        fs::create_dir_all(&node_dir).file_context("make the folder", &node_dir)?;
        Keyring::at(&node_dir, Holder::new(node.name(), Role::Node)).certify(&self.authority()?)?;
        write_config(&self.node_file(node), config)
    }

    /// Deletes a node's data, as the loss of its disk would.
    pub fn wipe(&self, node: Node) -> Result<()> {
        remove_tree(&self.data_dir(node))
    }
}
