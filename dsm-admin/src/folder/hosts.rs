//! The folder of a cluster whose nodes run on other hosts.
//!
//! ```text
//! ca.*  admin.*  client.*   as in a local cluster, so the same commands work from here
//! nodes/db1/                a node's bundle, to be copied to its host
//! client/  admin/           bundles for programs and for administrators
//! ```
//!
//! These bundles are the originals. Rotations and changes of membership keep them up to date.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use dsm_consistency::Name;
use dsm_wire::Holder;
use dsm_wire::Role::{self, Admin, Client};
use dsm_wire::config::{Address, NodeConfig};

use super::configs::{config_file, make_relative, node_config};
use super::files::{entries, is_set_aside, set_aside, write_config};
use super::{CA_FILE, Folder, Listing, REMOVED};
use crate::{Error, Result};

const NODES_DIR: &str = "nodes";

/// How a node is set up on its host. What is left out gets its default.
#[derive(Clone, Debug, Default)]
pub struct Placement {
    /// Where it keeps its data, on its host.
    pub data_dir: Option<PathBuf>,
    /// The IP address on which it listens, at the port of its own address.
    pub listen: Option<IpAddr>,
    /// Where it serves its monitoring routes.
    pub monitoring: Option<SocketAddr>,
}

impl Placement {
    fn config(&self, name: &Name, nodes: Listing) -> NodeConfig {
        let port = nodes.get(name).map_or(0, Address::port);
        let listen = self.listen.or_else(|| wildcard_for(&nodes));
        let mut config = node_config(name.clone(), nodes, CA_FILE);
        config.listen = listen.map(|ip| SocketAddr::new(ip, port));
        config.monitoring.listen = self.monitoring;
        if let Some(data_dir) = &self.data_dir {
            config.data_dir = data_dir.clone();
        }
        config
    }
}

/// The wildcard address that a node must listen on, or `None` if it can bind its own address.
///
/// A host name may resolve late, or to an address that the host does not have, and only a wildcard
/// socket reaches both IPv4 and IPv6 peers. So a node binds its own address only if all the listed
/// addresses are IP addresses of one family.
fn wildcard_for(nodes: &Listing) -> Option<IpAddr> {
    let all_are = |family: fn(&SocketAddr) -> bool| {
        nodes.values().all(|address| address.as_str().parse().is_ok_and(|it| family(&it)))
    };
    let is_uniform = all_are(SocketAddr::is_ipv4) || all_are(SocketAddr::is_ipv6);
    if is_uniform { None } else { Some(Ipv6Addr::UNSPECIFIED.into()) }
}

impl Folder {
    /// Makes the folder of a new cluster, or fails with [`Error::ClusterExists`].
    ///
    /// Each node's name must be usable as the name of a folder.
    pub fn create_for_hosts(path: &Path, nodes: &Listing, placement: &Placement) -> Result<Self> {
        let folder = Self::at(path)?;
        let is_new = folder.create_unless_complete(nodes, |staged| {
            for name in nodes.keys() {
                let config = placement.config(name, nodes.clone());
                staged.write_node_bundle(&staged.node_bundle(name), &config)?;
            }
            // An administrator reads the status and the regions as a client, so its bundle has both roles.
            for (user, role) in [(Client, Client), (Admin, Admin), (Admin, Client)] {
                staged.issue_client(
                    &staged.client_bundle(user),
                    &Holder { role, ..Holder::unnamed(user) },
                )?;
            }
            Ok(())
        })?;
        if is_new { Ok(folder) } else { Err(Error::ClusterExists { path: path.to_owned() }) }
    }

    /// Where the folder keeps the bundle of a node.
    pub fn node_bundle(&self, name: &Name) -> PathBuf {
        self.root.join(NODES_DIR).join(name.as_str())
    }

    /// Where the folder keeps the bundle of its clients, or of its administrators.
    pub fn client_bundle(&self, role: Role) -> PathBuf {
        self.root.join(role.to_string())
    }

    /// All the bundles that the folder keeps. A local cluster has none.
    pub fn bundles(&self) -> Result<Vec<PathBuf>> {
        let mut bundles = self.node_bundles()?;
        if !bundles.is_empty() {
            for role in [Client, Admin] {
                let bundle = self.client_bundle(role);
                if config_file(&bundle, role).exists() {
                    bundles.push(bundle);
                }
            }
        }
        Ok(bundles)
    }

    fn node_bundles(&self) -> Result<Vec<PathBuf>> {
        let nodes = self.root.join(NODES_DIR);
        let names = if nodes.is_dir() { entries(&nodes)? } else { Vec::new() };
        let is_live = |bundle: &PathBuf| {
            config_file(bundle, Role::Node).exists() && !is_set_aside(bundle, REMOVED)
        };
        Ok(names.iter().map(|name| nodes.join(name)).filter(is_live).collect())
    }

    /// Renames a node's bundle, if it has one, so that it is no longer updated. Returns the new path.
    pub fn set_bundle_aside(&self, name: &Name) -> Result<Option<PathBuf>> {
        for bundle in self.node_bundles()? {
            if bundle.file_name() == Some(name.as_str().as_ref()) {
                return Ok(Some(set_aside(&bundle, REMOVED)?));
            }
        }
        Ok(None)
    }

    /// Writes the bundle of a node that is to run at `address`. Its settings are copied from the
    /// folder's first node bundle, if there is one.
    pub fn issue_node(&self, bundle: &Path, name: &Name, address: Address) -> Result<()> {
        let nodes = self.listing_with(name, address)?;
        let Some(first) = self.node_bundles()?.into_iter().next() else {
            return self.write_node_bundle(bundle, &Placement::default().config(name, nodes));
        };
        let mut template = NodeConfig::load(&config_file(&first, Role::Node))?;
        make_relative(&mut template, &first);
        // A specific IP address may exist only on the template's host, so it is not copied.
        let placement = Placement {
            data_dir: Some(template.data_dir),
            listen: template.listen.map(|it| it.ip()).filter(IpAddr::is_unspecified),
            monitoring: (template.monitoring.listen)
                .filter(|it| it.ip().is_unspecified() || it.ip().is_loopback()),
        };
        let config = NodeConfig {
            limits: template.limits,
            tuning: template.tuning,
            ..placement.config(name, nodes)
        };
        self.write_node_bundle(bundle, &config)
    }

    fn write_node_bundle(&self, bundle: &Path, config: &NodeConfig) -> Result<()> {
        self.issue(bundle, Holder::new(config.name.clone(), Role::Node))?;
        write_config(&config_file(bundle, Role::Node), config)
    }
}
