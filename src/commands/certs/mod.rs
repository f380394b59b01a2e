//! `dsm certs`. Issuing and rotating need the cluster's folder, where the authority's key is.

mod issue;
mod list;
pub mod revoke;
mod rotate;

use anyhow::{Result, ensure};
use dsm_admin::Folder;
use dsm_consistency::access::{Access, Pattern, Rights};
use dsm_wire::Holder;

use crate::exit::Exit;
use crate::global::Global;

#[derive(Debug, clap::Subcommand)]
#[command(after_help = "\
Examples:
  dsm certs issue --role client --name billing --allow 'billing-*' billing
  dsm certs list
  dsm certs revoke billing
  dsm certs rotate")]
pub enum Command {
    /// Write a bundle: a folder with a key, its certificate, the CA's, and a config file
    Issue(issue::Args),
    /// List the holders of certificates, with their rights and when they expire
    List(list::Args),
    /// Shut out every certificate of a name, at once and for good
    Revoke(revoke::Args),
    /// Replace the certificates, and with --ca the authority, with no restart
    Rotate(rotate::Args),
}

pub async fn run(global: &Global, command: Command) -> Result<Exit> {
    let folder = Folder::at(&global.dir())?;
    ensure!(
        folder.has_authority() || matches!(command, Command::List(_) | Command::Revoke(_)),
        "{:?} has no ca.key; give the cluster's own folder with --dir",
        folder.path()
    );
    match command {
        Command::Issue(args) => issue::run(&folder, args)?,
        Command::List(args) => list::run(global, &folder, args).await?,
        Command::Revoke(args) => revoke::run(global, &folder, args).await?,
        Command::Rotate(args) => rotate::run(global, folder, args).await?,
    }
    Ok(Exit::Done)
}

/// The patterns that give exactly this access.
fn patterns(rights: &Rights, access: Access) -> impl Iterator<Item = &Pattern> {
    rights.grants().filter(move |&(_, given)| given == access).map(|(pattern, _)| pattern)
}

/// What a holder may do to regions, in words that follow "may".
fn describe_rights(Holder { rights, .. }: &Holder) -> String {
    if !rights.is_restricted() {
        return "use every region".into();
    }
    let describe = |(verb, access)| {
        let patterns: Vec<String> = patterns(rights, access).map(Pattern::to_string).collect();
        (!patterns.is_empty()).then(|| format!("{verb} {}", patterns.join(", ")))
    };
    let parts = [("use", Access::Write), ("read", Access::Read)].into_iter().filter_map(describe);
    parts.collect::<Vec<String>>().join(" and ")
}
