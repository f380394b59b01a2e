//! Making the folder of a new cluster.
//!
//! The files are written in a staging folder, and then moved into place with `client.toml` last.
//! Several programs may do this at once, and one that is killed leaves nothing that the next cannot
//! finish or discard. Other files in the folder are left alone.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use dsm_wire::config::{CLIENT_FILE, NodeConfig, NodeLimits, Tuning};
use dsm_wire::{Holder, Role};

use super::configs::{client_config, config_file, node_config};
use super::files::{entries, remove_tree, replace, replace_private, write_config};
use super::{CA_FILE, CA_FILE_FROM_NODE_DIR, CA_KEY_FILE, Folder, Keyring, Listing};
use crate::error::IoContext;
use crate::{Authority, Error, Node, Result};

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

impl Plan {
    fn listing(&self) -> Listing {
        self.sites.iter().map(|(node, site)| (node.name(), site.address.into())).collect()
    }
}

impl Folder {
    /// Opens the cluster in a folder, and first makes it by `plan` if there is none.
    pub fn open_or_create(path: &Path, plan: &Plan) -> Result<Self> {
        Self::at(path)?.create_unless_complete(&plan.listing(), |staged| {
            for &node in plan.sites.keys() {
                staged.add_node(node, plan)?;
            }
            Ok(())
        })?;
        Self::open(path)
    }

    /// Writes the certificate and config of one of the nodes of `plan`.
    pub fn add_node(&self, node: Node, plan: &Plan) -> Result<()> {
        let config = NodeConfig {
            listen: plan.sites.get(&node).and_then(|site| site.listen),
            limits: plan.limits.clone(),
            tuning: plan.tuning.clone(),
            ..node_config(node.name(), plan.listing(), CA_FILE_FROM_NODE_DIR)
        };
        self.write_node(node, &config)
    }

    /// Makes a cluster of `nodes`, and says whether it did. It makes none if the folder holds one, or
    /// if another program left a complete one in the staging folder, which is then moved into place.
    ///
    /// `write_nodes` is given the staging folder, once that has an authority and `admin.toml`.
    pub(super) fn create_unless_complete(
        &self,
        nodes: &Listing,
        write_nodes: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<bool> {
        fs::create_dir_all(&self.root).file_context("make the folder", &self.root)?;
        let locked_folder = self.lock()?;
        if self.is_complete() {
            return Ok(false);
        }
        let staged = Self { root: self.root.join(STAGING_DIR) };
        let is_new = !staged.is_complete();
        if is_new {
            remove_tree(&staged.root)?;
            fs::create_dir(&staged.root).file_context("make the folder", &staged.root)?;
            let authority = staged.create_authority()?;
            staged.write_client(Role::Admin, nodes, &authority)?;
            write_nodes(&staged)?;
            staged.write_client(Role::Client, nodes, &authority)?;
        }
        staged.move_into(&self.root)?;
        locked_folder.sync_all().file_context("sync", &self.root)?;
        Ok(is_new)
    }

    fn create_authority(&self) -> Result<Authority> {
        let authority = Authority::generate()?;
        let own = authority.own()?;
        replace_private(&self.root.join(CA_KEY_FILE), &own.key)?;
        replace(&self.root.join(CA_FILE), &own.certificate)?;
        Ok(authority)
    }

    fn write_client(&self, role: Role, nodes: &Listing, authority: &Authority) -> Result<()> {
        Keyring::at(&self.root, Holder::unnamed(role)).certify(authority)?;
        write_config(&config_file(&self.root, role), &client_config(role, nodes.clone()))
    }

    /// The target may be a mount point or someone's working folder, which no rename can replace. So
    /// the entries are moved one by one.
    fn move_into(self, target: &Path) -> Result<()> {
        let mut names = entries(&self.root)?;
        // `client.toml` marks the cluster as complete, so it is sorted last.
        names.sort_by_key(|name| name == Path::new(CLIENT_FILE));
        for name in &names {
            let path = target.join(name);
            if path.symlink_metadata().is_ok() {
                remove_tree(&self.root)?;
                return Err(Error::Occupied { path });
            }
        }
        for name in &names {
            fs::rename(self.root.join(name), target.join(name)).file_context("write in", target)?;
        }
        remove_tree(&self.root)
    }
}
