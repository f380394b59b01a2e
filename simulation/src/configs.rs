//! The settings and certificates of simulated nodes and clients.
//!
//! Certificates are made once for each process, and all its runs share them.

use std::collections::BTreeMap;
use std::error::Error;
use std::path::Path;
use std::sync::LazyLock;

use dsm_admin::{Authority, Issued};
use dsm_client::Config;
use dsm_consistency::access::{Access, Rights};
use dsm_wire::config::{CLIENT_FILE, NodeConfig, TlsFiles, Tuning};
use dsm_wire::{Credentials, Holder, Role};
use parking_lot::Mutex;

use crate::world::MachineId;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const TLS: &str = "[tls]\nca = 'ca.pem'\ncertificate = 'certificate.pem'\nkey = 'key.pem'\n";
const NEEDS: &str = "the simulation needs a temporary folder for its certificates";

static AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority::generate().expect(NEEDS));

/// A serial number that happens to start with zero makes a certificate shorter, and with it a
/// handshake's datagrams. The longest of a few has the same size in every process.
fn issue(holder: &Holder) -> Result<Issued> {
    let size = |issued: &Issued| issued.certificate.replace(['=', '\n'], "").len();
    let mut longest = AUTHORITY.issue(holder)?;
    for _ in 0..4 {
        longest = std::cmp::max_by_key(longest, AUTHORITY.issue(holder)?, size);
    }
    Ok(longest)
}

/// Certificates are loaded only from files, so this puts some in a folder while `load` runs.
fn with_files<T>(holder: &Holder, load: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let (folder, issued) = (tempfile::tempdir()?, issue(holder)?);
    std::fs::write(folder.path().join("ca.pem"), AUTHORITY.own()?.certificate)?;
    std::fs::write(folder.path().join("certificate.pem"), issued.certificate)?;
    std::fs::write(folder.path().join("key.pem"), issued.key)?;
    load(folder.path())
}

fn tables(nodes: &[MachineId]) -> String {
    let lines = nodes.iter().map(|node| format!("{node} = '{}'\n", node.node_address()));
    format!("{TLS}[nodes]\n{}", lines.collect::<String>())
}

/// The config of the node `name`, which runs on `machine`.
pub(crate) fn node(
    name: MachineId,
    machine: MachineId,
    nodes: &[MachineId],
    tuning: &Tuning,
) -> (NodeConfig, Credentials) {
    static CREDENTIALS: LazyLock<Credentials> = LazyLock::new(|| {
        let load = |folder: &Path| {
            let [ca, certificate, key] =
                ["ca.pem", "certificate.pem", "key.pem"].map(|file| folder.join(file));
            Ok(Credentials::load(&TlsFiles { ca, certificate, key })?)
        };
        with_files(&Holder::unnamed(Role::Node), load).expect(NEEDS)
    });
    let address = |id: MachineId| id.node_address().to_string();
    let tables = tables(nodes).replace(&address(name), &address(machine));
    let text = format!("name = '{name}'\ndata_dir = 'data'\n{tables}");
    let config: NodeConfig = toml::from_str(&text).expect("the text is a node's config");
    (NodeConfig { tuning: tuning.clone(), ..config }, CREDENTIALS.clone())
}

/// The config of a client on this machine, which knows of these nodes.
pub(crate) fn client(id: MachineId, nodes: &[MachineId]) -> Config {
    let is_admin = matches!(id, MachineId::Admin | MachineId::Archive);
    config_of(Holder::unnamed(if is_admin { Role::Admin } else { Role::Client }), id, nodes)
}

/// The same, with a name of its own and a pattern that gives it this access to every region.
pub(crate) fn restricted_client(id: MachineId, nodes: &[MachineId], access: Access) -> Config {
    let holder = || -> Result<Holder> {
        let rights = Rights::new([("*".parse()?, access)])?;
        Ok(Holder { name: id.to_string().parse()?, role: Role::Client, rights })
    };
    config_of(holder().expect("the name and the pattern are sound"), id, nodes)
}

fn config_of(holder: Holder, id: MachineId, nodes: &[MachineId]) -> Config {
    static LOADED: Mutex<BTreeMap<(Holder, Vec<MachineId>), Config>> = Mutex::new(BTreeMap::new());
    let load = |(holder, _): &(Holder, _)| {
        let loaded = with_files(holder, |folder| {
            std::fs::write(folder.join(CLIENT_FILE), tables(nodes))?;
            Ok(Config::from_dir(folder)?)
        });
        loaded.expect(NEEDS)
    };
    let config = LOADED.lock().entry((holder, nodes.to_vec())).or_insert_with_key(load).clone();
    // The default label holds the process id, which would differ in a replay.
    config.label(id.to_string())
}
