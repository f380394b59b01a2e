//! `dsm certs list`. The folder knows the certificates, and the cluster knows which are revoked.

use std::collections::BTreeSet;

use anyhow::Result;
use dsm_admin::{Certificate, Folder};
use dsm_client::{Client, internal};
use dsm_consistency::Name;
use dsm_consistency::access::{Access, Pattern};
use dsm_wire::{Clock, date};
use serde_json::{Value, json};

use super::{describe_rights, patterns};
use crate::global::{Global, with_client};
use crate::output;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:\n  dsm certs list\n  dsm certs list --json")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

struct Row<'a> {
    name: &'a Name,
    /// `None` for a revoked holder of which the folder has no record.
    certificate: Option<&'a Certificate>,
    is_revoked: bool,
}

pub async fn run(global: &Global, folder: &Folder, Args { json }: Args) -> Result<()> {
    let (revoked, source) = revoked(global, folder).await?;
    let certificates = folder.certificates()?;
    let mut rows: Vec<Row<'_>> = certificates.iter().map(|it| Row::of(it, &revoked)).collect();
    for name in &revoked {
        if !rows.iter().any(|row| row.name == name && row.is_revoked) {
            rows.push(Row { name, certificate: None, is_revoked: true });
        }
    }
    rows.sort_by_key(|row| row.name);
    if json {
        return output::line(Value::from_iter(rows.iter().map(|row| row.json(source))));
    }
    let header = ["NAME", "ROLE", "STATE", "EXPIRES", "MAY"].map(String::from);
    output::table([header].into_iter().chain(rows.iter().map(Row::cells)))
}

/// The cluster's word, or the folder's if the cluster cannot be asked, and which of the two it is.
async fn revoked(global: &Global, folder: &Folder) -> Result<(BTreeSet<Name>, &'static str)> {
    let config = global.admin_config()?;
    let registered = folder.revoked()?;
    match with_client(config, async |client: &Client| Ok(internal::revoked(client).await?)).await {
        Ok(revoked) => {
            for name in registered.difference(&revoked) {
                output::note(format_args!(
                    "{name} was revoked from this folder, but this cluster does not know it; revoke it again."
                ));
            }
            Ok((revoked, "cluster"))
        }
        Err(error) => {
            output::note(format_args!(
                "Only the revocations that were made from this folder are shown: {error}"
            ));
            Ok((registered, "folder"))
        }
    }
}

impl<'a> Row<'a> {
    fn of(certificate: &'a Certificate, revoked: &BTreeSet<Name>) -> Self {
        let holder = &certificate.holder;
        Self {
            name: &holder.name,
            certificate: Some(certificate),
            is_revoked: holder.is_revocable() && revoked.contains(&holder.name),
        }
    }

    fn state(&self) -> &'static str {
        match self.certificate.filter(|_| !self.is_revoked) {
            None => "revoked",
            Some(certificate) if !certificate.is_trusted => "outdated",
            Some(certificate) if certificate.expiry < Clock::Real.wall() => "expired",
            Some(_) => "valid",
        }
    }

    fn cells(&self) -> [String; 5] {
        let cell = |show: fn(&Certificate) -> String| self.certificate.map_or("-".into(), show);
        [
            self.name.as_str().to_owned(),
            cell(|it| it.holder.role.to_string()),
            self.state().to_owned(),
            cell(|it| date(it.expiry).to_string()),
            cell(|it| describe_rights(&it.holder)),
        ]
    }

    fn json(&self, source: &str) -> Value {
        let allowed = |access| {
            let rights = &self.certificate?.holder.rights;
            let everything = (!rights.is_restricted() && access == Access::Write).then_some("*");
            Some(Vec::from_iter(patterns(rights, access).map(Pattern::as_str).chain(everything)))
        };
        json!({
            "name": self.name,
            "role": self.certificate.map(|it| it.holder.role.to_string()),
            "state": self.state(),
            "expires": self.certificate.map(|it| date(it.expiry).to_string()),
            "allow": allowed(Access::Write),
            "allow_read": allowed(Access::Read),
            "source": source,
        })
    }
}
