//! The folder of a local cluster.
//!
//! ```text
//! ca.pem  ca.key                       the authority
//! client.toml  client.pem  client.key  what a program needs to use regions
//! admin.toml  admin.pem  admin.key     the same, with the admin role
//! n1/node.toml  node.pem  node.key     one node
//! n1/data/  node.log  node.pid         what it leaves when it runs
//! ```
//!
//! Every path in it is relative, so it can be moved. It is a cluster exactly when `client.toml`
//! exists, and that file arrives last.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use dsm_client::Config;
use dsm_wire::config::{CLIENT_FILE, ClientConfig, NodeConfig, NodeLimits, TlsFiles, Tuning};
use dsm_wire::{Authority, Issued, Role, write_private};
use serde::Serialize;

use crate::error::Doing;
use crate::{Error, Node, Result};

const ADMIN_FILE: &str = "admin.toml";
const NODE_FILE: &str = "node.toml";
const DATA_DIR: &str = "data";
const STAGING_DIR: &str = ".dsm-staging";

/// Where a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    /// Where others reach it.
    pub address: SocketAddr,
    /// Where it listens, if a proxy stands at `address`.
    pub listen: Option<SocketAddr>,
}

/// What a new cluster consists of.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// Its nodes.
    pub sites: BTreeMap<Node, Site>,
    /// Every node's `[limits]`.
    pub limits: NodeLimits,
    /// Every node's `[tuning]`.
    pub tuning: Tuning,
}

/// The files of a cluster whose nodes all run on this machine.
#[derive(Clone, Debug)]
pub struct Folder {
    root: PathBuf,
}

impl Folder {
    /// Opens the cluster in a folder, or fails with [`Error::NoCluster`].
    pub fn open(path: &Path) -> Result<Self> {
        let folder = Self::at(path)?;
        if folder.is_complete() && !folder.nodes()?.is_empty() {
            return Ok(folder);
        }
        Err(Error::NoCluster { path: path.to_owned() })
    }

    /// Opens the cluster in a folder, and first makes it by `plan` if there is none.
    ///
    /// Several programs may do this at once, and one that is killed leaves nothing that the next
    /// cannot finish or discard. Other files in the folder are left alone.
    pub fn open_or_create(path: &Path, plan: &Plan) -> Result<Self> {
        let folder = Self::at(path)?;
        fs::create_dir_all(path).doing_to("make the folder", path)?;
        let turn = File::open(path).doing_to("open", path)?;
        turn.lock().doing_to("lock", path)?;
        if !folder.is_complete() {
            let staged = Self { root: folder.root.join(STAGING_DIR) };
            if !staged.is_complete() {
                remove_tree(&staged.root)?;
                staged.fill(plan)?;
            }
            staged.move_into(&folder.root)?;
            turn.sync_all().doing_to("sync", path)?;
        }
        Self::open(path)
    }

    fn at(path: &Path) -> Result<Self> {
        Ok(Self { root: std::path::absolute(path).doing_to("use the folder", path)? })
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
        let mut nodes: Vec<Node> = (self.entries()?.iter())
            .filter_map(|name| Node::named(name.to_str()?))
            .filter(|&node| self.node_file(node).exists())
            .collect();
        nodes.sort();
        Ok(nodes)
    }

    /// A node's config file.
    pub fn node_file(&self, node: Node) -> PathBuf {
        self.home(node).join(NODE_FILE)
    }

    /// Where a node keeps its data.
    pub fn data_dir(&self, node: Node) -> PathBuf {
        self.node_config(node).map_or_else(|_| self.home(node).join(DATA_DIR), |it| it.data_dir)
    }

    /// Where a node's output goes.
    pub fn log_file(&self, node: Node) -> PathBuf {
        self.home(node).join("node.log")
    }

    /// The file that holds a node's process id.
    pub fn pid_file(&self, node: Node) -> PathBuf {
        self.home(node).join("node.pid")
    }

    fn home(&self, node: Node) -> PathBuf {
        self.root.join(node.to_string())
    }

    /// The config of a client with the client role.
    pub fn client_config(&self) -> Result<Config> {
        Ok(Config::from_dir(&self.root)?)
    }

    /// The config of a client with the admin role.
    pub fn admin_config(&self) -> Result<Config> {
        Ok(Config::from_file(self.root.join(ADMIN_FILE))?)
    }

    /// A node's config, with its paths made absolute.
    pub fn node_config(&self, node: Node) -> Result<NodeConfig> {
        Ok(NodeConfig::load(&self.node_file(node))?)
    }

    /// Changes a node's config file, for its next start.
    pub fn edit_node(&self, node: Node, edit: impl FnOnce(&mut NodeConfig)) -> Result<()> {
        let (mut config, home) = (self.node_config(node)?, self.home(node));
        edit(&mut config);
        let TlsFiles { ca, certificate, key } = &mut config.tls;
        for path in [&mut config.data_dir, ca, certificate, key] {
            *path = path.strip_prefix(&home).unwrap_or(path).to_owned();
        }
        write_config(&self.node_file(node), &config)
    }

    /// The authority that signs the cluster's certificates.
    pub fn authority(&self) -> Result<Authority> {
        let path = self.root.join("ca.key");
        Ok(Authority::from_key(&fs::read_to_string(&path).doing_to("read", &path)?)?)
    }

    /// Writes the certificate and config of one of the nodes of `plan`.
    pub fn add_node(&self, node: Node, plan: &Plan) -> Result<()> {
        let (home, name) = (self.home(node), node.to_string());
        fs::create_dir(&home).doing_to("make the folder", &home)?;
        write_issued(&home, "node", &self.authority()?.issue(Role::Node, &name)?)?;
        let config = NodeConfig {
            name: name.parse().expect("a letter and digits make a name"),
            listen: plan.sites.get(&node).and_then(|site| site.listen),
            data_dir: DATA_DIR.into(),
            nodes: plan.client_config("node").nodes,
            tls: tls_files("../ca.pem", "node"),
            limits: plan.limits.clone(),
            tuning: plan.tuning.clone(),
        };
        write_config(&self.node_file(node), &config)
    }

    /// Deletes a node's data, as the loss of its disk would.
    pub fn wipe(&self, node: Node) -> Result<()> {
        remove_tree(&self.data_dir(node))
    }

    fn fill(&self, plan: &Plan) -> Result<()> {
        fs::create_dir(&self.root).doing_to("make the folder", &self.root)?;
        let authority = Authority::generate()?;
        write_issued(&self.root, "ca", &authority.own()?)?;
        for &node in plan.sites.keys() {
            self.add_node(node, plan)?;
        }
        for (role, file) in [(Role::Admin, ADMIN_FILE), (Role::Client, CLIENT_FILE)] {
            let holder = role.to_string();
            write_issued(&self.root, &holder, &authority.issue(role, &holder)?)?;
            write_config(&self.root.join(file), &plan.client_config(&holder))?;
        }
        Ok(())
    }

    /// Moves entry by entry, because the target may be a mount point or someone's working folder.
    fn move_into(self, target: &Path) -> Result<()> {
        let mut names = self.entries()?;
        names.sort_by_key(|name| name == Path::new(CLIENT_FILE));
        let mut targets = names.iter().map(|name| target.join(name));
        if let Some(path) = targets.find(|path| path.symlink_metadata().is_ok()) {
            remove_tree(&self.root)?;
            return Err(Error::Occupied { path });
        }
        for name in names {
            fs::rename(self.root.join(&name), target.join(&name)).doing_to("write in", target)?;
        }
        remove_tree(&self.root)
    }

    fn entries(&self) -> Result<Vec<PathBuf>> {
        let names = |entries: fs::ReadDir| -> io::Result<_> {
            entries.map(|entry| Ok(entry?.file_name().into())).collect()
        };
        fs::read_dir(&self.root).and_then(names).doing_to("list", &self.root)
    }
}

impl Plan {
    fn client_config(&self, holder: &str) -> ClientConfig {
        let entry = |(node, site): (&Node, &Site)| {
            Some((node.to_string().parse().ok()?, site.address.into()))
        };
        let nodes = self.sites.iter().filter_map(entry).collect();
        ClientConfig { bind: None, nodes, tls: tls_files("ca.pem", holder) }
    }
}

fn tls_files(ca: &str, holder: &str) -> TlsFiles {
    let file = |extension| Path::new(holder).with_extension(extension);
    TlsFiles { ca: ca.into(), certificate: file("pem"), key: file("key") }
}

fn write_issued(folder: &Path, holder: &str, issued: &Issued) -> Result<()> {
    let key = folder.join(holder).with_extension("key");
    write_private(&key, &issued.key).doing_to("write", &key)?;
    replace(&key.with_extension("pem"), &issued.certificate)
}

fn write_config(path: &Path, config: &impl Serialize) -> Result<()> {
    replace(path, &toml::to_string(config).map_err(io::Error::other).doing_to("write", path)?)
}

fn replace(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension("new");
    let write = |mut file: File| file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    File::create(&draft)
        .and_then(write)
        .and_then(|()| fs::rename(&draft, path))
        .doing_to("write", path)
}

fn remove_tree(path: &Path) -> Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.doing_to("remove", path),
    }
}
