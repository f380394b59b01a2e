//! `dsm certs issue`.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use dsm_admin::{Certificate, Folder};
use dsm_consistency::Name;
use dsm_consistency::access::{Access, Pattern, Rights};
use dsm_wire::config::Address;
use dsm_wire::{Holder, Role};

use super::describe_rights;
use crate::{output, parse};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm certs issue --role client --name billing billing     then set DSM_DIR=billing for the program
  dsm certs issue --role client --name shop --allow 'shop-*' --allow-read flags shop
  dsm certs issue --role node --name db4 --address db4.example:7400 db4")]
pub struct Args {
    /// What the holder may do
    #[arg(long, ignore_case = true)]
    role: RoleName,
    /// The name under which the holder is logged and revoked [default: its role]. A node needs it, and so do patterns
    #[arg(long)]
    name: Option<Name>,
    /// Let a client use only these regions: a name, or a prefix and '*'. It may be repeated
    #[arg(long, value_name = "PATTERN")]
    allow: Vec<Pattern>,
    /// The same, for regions that it may read, but not change or lock
    #[arg(long, value_name = "PATTERN")]
    allow_read: Vec<Pattern>,
    /// Where a node will be reached
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    address: Option<Address>,
    /// The folder to write
    bundle: PathBuf,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum RoleName {
    /// Use regions
    Client,
    /// Also change the members, revoke certificates, back up and restore
    Admin,
    /// Hold replicas
    Node,
}

pub fn run(
    folder: &Folder,
    Args { role, name, allow, allow_read, address, bundle }: Args,
) -> Result<()> {
    let role = match role {
        RoleName::Client => Role::Client,
        RoleName::Admin => Role::Admin,
        RoleName::Node => Role::Node,
    };
    let writes = allow.into_iter().map(|pattern| (pattern, Access::Write));
    let rights =
        Rights::new(writes.chain(allow_read.into_iter().map(|pattern| (pattern, Access::Read))))?;
    if rights.is_restricted() {
        ensure!(
            role == Role::Client,
            "the role {role} reaches every region; give patterns only with --role client"
        );
        ensure!(
            name.is_some(),
            "patterns need --name, under which their holder is logged and revoked"
        );
    }
    let path = std::path::absolute(&bundle)?;
    match (role, name, address) {
        (Role::Node, Some(name), Some(address)) => {
            folder.issue_node(&path, &parse::node_name(name.as_str())?, address)?;
            output::note(format_args!("Wrote a bundle with the role {role} to {bundle:?}."));
        }
        (Role::Node, ..) => bail!("a node's bundle needs --name and --address"),
        (_, _, Some(_)) => bail!("only a node has an address; leave out --address"),
        (_, name, None) => {
            let holder = Holder { name: name.unwrap_or(Holder::unnamed(role).name), role, rights };
            folder.issue_client(&path, &holder)?;
            output::note(format_args!(
                "Wrote a bundle with the role {role} to {bundle:?}. Its holder, {}, may {}.",
                holder.name,
                describe_rights(&holder)
            ));
            note_namesakes(folder, &holder);
        }
    }
    // The authority's folder may be kept read-only, and the bundle works all the same.
    if let Err(error) = folder.register_bundle(&path, role) {
        output::note(format_args!("`dsm certs list` will not show it: {error}"));
    }
    Ok(())
}

/// A new certificate takes nothing away from an earlier one, though its issuer may think so.
fn note_namesakes(folder: &Folder, new: &Holder) {
    for Certificate { holder, .. } in folder.certificates().unwrap_or_default() {
        if holder.name == new.name && holder.rights != new.rights {
            output::note(format_args!(
                "An earlier certificate of {} may {}, and stays valid. Revoking the name shuts out both.",
                holder.name,
                describe_rights(&holder)
            ));
        }
    }
}
