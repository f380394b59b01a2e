//! The folder's register of holders.
//!
//! `issued.pem` has the latest certificate of each holder, since most bundles leave the folder. `revoked.toml` has
//! the revoked names. The cluster's log decides who is shut out, and this copy is for a restore from an earlier backup.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::time::Duration;

use dsm_consistency::Name;
use dsm_wire::{Holder, Role, certificates_in, expiry_of, is_issued_under};
use serde::{Deserialize, Serialize};

use super::files::{read, read_pem, replace, write_config};
use super::{CA_FILE, Folder, Keyring};
use crate::Result;
use crate::error::IoContext;

const ISSUED_FILE: &str = "issued.pem";
const REVOKED_FILE: &str = "revoked.toml";
const PEM_END: &str = "-----END CERTIFICATE-----";

/// The latest certificate of one holder.
#[derive(Clone, Debug)]
pub struct Certificate {
    /// Its name, role and rights.
    pub holder: Holder,
    /// When it expires, as a time since 1970.
    pub expiry: Duration,
    /// Whether it is from an authority that the cluster still trusts.
    pub is_trusted: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Revoked {
    names: BTreeSet<Name>,
}

impl Folder {
    /// The certificates in the folder and in its register, in order of name. It has no record of a bundle that release 1
    /// wrote elsewhere, until that is rotated.
    pub fn certificates(&self) -> Result<Vec<Certificate>> {
        let authorities = read_pem(&self.root.join(CA_FILE))?;
        let describe = |(holder, text): (Holder, String)| {
            let chain = certificates_in(&text);
            Certificate {
                holder,
                expiry: expiry_of(&chain),
                is_trusted: is_issued_under(&chain, &authorities),
            }
        };
        Ok(self.issued_with(&self.keyrings()?)?.into_iter().map(describe).collect())
    }

    /// Enters the certificate of a new bundle.
    pub fn register_bundle(&self, bundle: &Path, role: Role) -> Result<()> {
        let _lock = self.lock()?;
        self.register(&[Keyring::at(bundle, Holder::unnamed(role))])
    }

    /// The caller must hold the folder's lock.
    pub(super) fn register(&self, keyrings: &[Keyring]) -> Result<()> {
        let texts =
            self.issued_with(keyrings)?.into_values().map(|text| format!("{}\n", text.trim()));
        replace(&self.root.join(ISSUED_FILE), &texts.collect::<String>())
    }

    /// Each holder's certificate as PEM text: that of one of the keyrings, or else that of the register.
    fn issued_with(&self, keyrings: &[Keyring]) -> Result<BTreeMap<Holder, String>> {
        let path = self.root.join(ISSUED_FILE);
        let registered = if path.exists() { read_pem(&path)? } else { String::new() };
        let latest = keyrings.iter().filter_map(|it| read_pem(&it.files.certificate).ok());
        let files: Vec<String> = [registered].into_iter().chain(latest).collect();
        let entry =
            |text: &str| Some((Holder::of(certificates_in(text).first()?)?, text.to_owned()));
        Ok(files.iter().flat_map(|file| file.split_inclusive(PEM_END)).filter_map(entry).collect())
    }

    /// The holders that have been revoked from this folder.
    pub fn revoked(&self) -> Result<BTreeSet<Name>> {
        let path = self.root.join(REVOKED_FILE);
        if !path.exists() {
            return Ok(BTreeSet::new());
        }
        let revoked = toml::from_str::<Revoked>(&read(&path)?).map_err(io::Error::other);
        Ok(revoked.file_context("read", &path)?.names)
    }

    /// Enters holders that the cluster has revoked.
    pub fn register_revoked(&self, holders: &BTreeSet<Name>) -> Result<()> {
        let _lock = self.lock()?;
        write_config(&self.root.join(REVOKED_FILE), &Revoked { names: &self.revoked()? | holders })
    }

    /// Whether the folder's own administrator or client has one of these names.
    pub fn acts_as_any(&self, holders: &BTreeSet<Name>) -> Result<bool> {
        Ok(self.clients()?.iter().any(|own| holders.contains(&own.holder.name)))
    }

    /// If the folder's own administrator or client is among the holders, gives it a certificate under a name that nobody
    /// has had, so that commands go on working here once the holders are revoked. The bundles that the folder keeps for
    /// those two get the same name. Returns the new holders.
    pub fn step_aside(&self, holders: &BTreeSet<Name>) -> Result<Vec<Holder>> {
        let _lock = self.lock()?;
        let authority = self.authority()?;
        let mut taken = &self.revoked()? | holders;
        taken.extend(self.certificates()?.into_iter().map(|it| it.holder.name));
        let own = self.clients()?;
        self.register(&own)?;
        let mut renamed = Vec::new();
        for old in own.into_iter().map(|it| it.holder).filter(|it| holders.contains(&it.name)) {
            let role = old.role;
            let mut names = (2u64..).filter_map(|number| format!("{role}-{number}").parse().ok());
            let name: Name =
                names.find(|name| !taken.contains(name)).expect("the names have no end");
            for mut keyring in self.keyrings()? {
                if keyring.holder.name == old.name && keyring.holder.is_revocable() {
                    keyring.holder.name = name.clone();
                    keyring.certify(&authority)?;
                }
            }
            renamed.push(Holder { name, ..old });
        }
        Ok(renamed)
    }
}
