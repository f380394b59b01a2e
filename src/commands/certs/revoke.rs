//! `dsm certs revoke`.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use dsm_admin::Folder;
use dsm_client::{Client, Error, internal};
use dsm_consistency::Name;

use crate::global::{Global, with_client};
use crate::output;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm certs revoke billing
  dsm certs revoke --force old-reports     a name that `dsm certs list` does not show")]
pub struct Args {
    /// The name that was given to `dsm certs issue --name`. It cannot be used again
    #[arg(required = true, value_name = "HOLDER")]
    holders: Vec<Name>,
    /// Revoke a name although this folder has no record of it
    #[arg(long)]
    force: bool,
}

pub async fn run(global: &Global, folder: &Folder, Args { holders, force }: Args) -> Result<()> {
    // A client's bundle knows no other holder, which would otherwise be taken for a misspelling.
    drop(global.admin_config()?);
    let certificates = folder.certificates()?;
    let revoked = folder.revoked()?;
    // A misspelt name would leave the key in use, and seem to have shut it out.
    for name in holders.iter().filter(|&name| !force && !revoked.contains(name)) {
        let mut namesakes = certificates.iter().filter(|it| it.holder.name == *name).peekable();
        ensure!(
            namesakes.peek().is_some(),
            "this folder has no record of {name}; check the name with `dsm certs list`, or pass --force"
        );
        ensure!(
            namesakes.any(|it| it.holder.is_revocable()),
            "{name} is a node, whose certificate cannot be revoked; replace the authority with `dsm certs rotate --ca`"
        );
    }
    shut_out(global, folder, holders.into_iter().collect()).await
}

/// Has the cluster revoke some holders, and enters them in the folder's register.
pub async fn shut_out(global: &Global, folder: &Folder, holders: BTreeSet<Name>) -> Result<()> {
    let revoke = async |holders: BTreeSet<Name>| {
        let revoke = async |client: &Client| Ok(internal::revoke(client, holders).await?);
        with_client(global.admin_config()?, revoke).await
    };
    if folder.has_authority() && folder.acts_as_any(&holders)? {
        // No file changes unless the cluster is able to revoke, or has already shut this folder out.
        if let Err(error) = revoke(BTreeSet::new()).await
            && !matches!(error.downcast_ref(), Some(Error::Denied { .. }))
        {
            return Err(error);
        }
        for holder in folder.step_aside(&holders)? {
            output::note(format_args!(
                "This folder's own {} has a new certificate, named {}. Copies of the old one must be replaced.",
                holder.role, holder.name
            ));
        }
    }
    let unconfirmed = revoke(holders.clone()).await?;
    for holder in &holders {
        output::note(format_args!("Revoked {holder}."));
    }
    for node in unconfirmed {
        output::note(format_args!(
            "Node {node} has not confirmed it. If it runs, it serves the holder until it is in touch with a node that has."
        ));
    }
    if let Err(error) = folder.register_revoked(&holders) {
        output::note(format_args!("A restore of an earlier backup will not know of it: {error}"));
    }
    Ok(())
}
