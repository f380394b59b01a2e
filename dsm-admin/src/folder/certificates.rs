//! Issuing certificates, into the cluster's folder or into a *bundle*: a folder with all that one
//! program on another machine needs.

use std::path::Path;
use std::{fs, io};

use dsm_wire::config::{ClientConfig, NodeConfig, TlsFiles};
use dsm_wire::{Clock, Credentials, Holder, Role, certificates_in};

use super::configs::{client_config, config_file, tls_files};
use super::files::{read_pem, replace, replace_private, write_config};
use super::{CA_FILE, CA_KEY_FILE, Folder};
use crate::error::IoContext;
use crate::{Authority, Error, Result};

/// The files of one holder's certificate.
#[derive(Debug)]
pub(super) struct Keyring {
    pub(super) holder: Holder,
    pub(super) files: TlsFiles,
}

impl Keyring {
    /// Files that are in `folder`, under their usual names.
    pub(super) fn at(folder: &Path, holder: Holder) -> Self {
        let TlsFiles { ca, certificate, key } = tls_files(CA_FILE, holder.role);
        let files = TlsFiles {
            ca: folder.join(ca),
            certificate: folder.join(certificate),
            key: folder.join(key),
        };
        Self { holder, files }
    }

    /// Takes the holder from the certificate, unless that is damaged. So a certificate that is replaced gains no rights,
    /// whatever its file is called. A node keeps the name that its config gives it.
    pub(super) fn with_certified_holder(self) -> Self {
        let text = read_pem(&self.files.certificate).unwrap_or_default();
        match certificates_in(&text).first().and_then(Holder::of) {
            Some(holder) if (holder.role, self.holder.role) != (Role::Node, Role::Node) => {
                Self { holder, ..self }
            }
            _ => self,
        }
    }

    /// Gives the holder a new key and certificate.
    ///
    /// Two files cannot change at one instant, so the key file holds both keys while the certificate
    /// changes. A program that starts meanwhile, or after a crash, always finds a pair that fits.
    pub(super) fn certify(&self, authority: &Authority) -> Result<()> {
        let issued = authority.issue(&self.holder)?;
        let files = &self.files;
        let former = read_pem(&files.key).unwrap_or_default();
        replace_private(&files.key, &format!("{}{former}", issued.key))?;
        replace(&files.certificate, &issued.certificate)?;
        if former.is_empty() { Ok(()) } else { replace_private(&files.key, &issued.key) }
    }

    /// Makes the holder trust these authorities and no others.
    pub(super) fn trust(&self, authorities: &str) -> Result<()> {
        match read_pem(&self.files.ca) {
            Ok(trusted) if trusted == authorities => Ok(()),
            _ => replace(&self.files.ca, authorities),
        }
    }

    pub(super) fn has_expired(&self) -> bool {
        Credentials::load(&self.files).is_ok_and(|own| own.expiry() < Clock::Real.wall())
    }

    pub(super) fn is_issued_by(&self, authority: &str) -> bool {
        Credentials::load(&self.files).is_ok_and(|own| own.is_issued_by(authority))
    }
}

impl Folder {
    /// The authority that signs certificates now.
    ///
    /// During a rotation, the administrator's certificate is reissued only once everyone trusts the
    /// new authority. So the new authority signs from then on, and the old one until then.
    pub fn authority(&self) -> Result<Authority> {
        if let Some(next) = self.next_authority()?
            && self.client(Role::Admin)?.is_issued_by(&next.certificate)
        {
            return Ok(Authority::from_key(&next.key)?);
        }
        let path = self.root.join(CA_KEY_FILE);
        // The parser's own error may quote the key, so it is not passed on.
        let damaged =
            |_| io::Error::other("it is cut short, damaged, or no private key in PEM form");
        let authority = Authority::from_key(&read_pem(&path)?).map_err(damaged);
        let authority = authority.file_context("use the authority's key", &path)?;
        if !authority.is_among(&read_pem(&self.root.join(CA_FILE))?) {
            return Err(Error::ForeignKey { path });
        }
        Ok(authority)
    }

    /// Whether this is the cluster's own folder, which has the authority's key, and not a bundle.
    pub fn has_authority(&self) -> bool {
        self.root.join(CA_KEY_FILE).exists()
    }

    /// The folder's own client or administrator.
    pub(super) fn client(&self, role: Role) -> Result<Keyring> {
        let files = ClientConfig::load(&config_file(&self.root, role))?.tls;
        Ok(Keyring { holder: Holder::unnamed(role), files }.with_certified_holder())
    }

    /// Its administrator and its client. A bundle may have only one of them.
    pub(super) fn clients(&self) -> Result<Vec<Keyring>> {
        let roles = [Role::Admin, Role::Client].into_iter();
        roles
            .filter(|&role| config_file(&self.root, role).exists())
            .map(|role| self.client(role))
            .collect()
    }

    /// Every certificate in the folder, and in the bundles that it keeps.
    pub(super) fn keyrings(&self) -> Result<Vec<Keyring>> {
        let mut keyrings = self.clients()?;
        for node in self.nodes()? {
            let files = self.node_config(node)?.tls;
            keyrings.push(Keyring { holder: Holder::new(node.name(), Role::Node), files });
        }
        for bundle in self.bundles()? {
            keyrings.extend(keyrings_in(&bundle)?);
        }
        Ok(keyrings)
    }

    /// Writes the bundle of a client or an administrator.
    pub fn issue_client(&self, bundle: &Path, holder: &Holder) -> Result<()> {
        if self.revoked()?.contains(&holder.name) {
            return Err(Error::Revoked { holder: holder.name.clone() });
        }
        let config = client_config(holder.role, self.listing()?);
        self.issue(bundle, holder.clone())?;
        write_config(&config_file(bundle, holder.role), &config)
    }

    /// Writes a bundle's key and certificates. The bundle may already hold another role of this
    /// cluster, but no file is overwritten.
    pub(super) fn issue(&self, bundle: &Path, holder: Holder) -> Result<()> {
        let authority = self.authority()?;
        let trusted = read_pem(&self.root.join(CA_FILE))?;
        let role = holder.role;
        let keyring = Keyring::at(bundle, holder);
        let TlsFiles { ca, certificate, key } = &keyring.files;
        for path in [&config_file(bundle, role), certificate, key] {
            if path.exists() {
                return Err(Error::BundleExists { path: path.clone() });
            }
        }
        let has_our_ca = read_pem(ca).is_ok_and(|theirs| theirs == trusted);
        if ca.exists() && !has_our_ca {
            return Err(Error::BundleExists { path: ca.clone() });
        }
        fs::create_dir_all(bundle).file_context("make the folder", bundle)?;
        keyring.trust(&trusted)?;
        keyring.certify(&authority)
    }
}

pub(super) fn keyrings_in(bundle: &Path) -> Result<Vec<Keyring>> {
    let keyring = |role: Role| match NodeConfig::load(&config_file(bundle, role)) {
        Ok(node) => Keyring::at(bundle, Holder::new(node.name, role)),
        Err(_) => Keyring::at(bundle, Holder::unnamed(role)),
    };
    let mut keyrings = Vec::from([Role::Client, Role::Admin, Role::Node].map(keyring));
    keyrings.retain(|keyring| keyring.files.certificate.exists() && keyring.files.ca.exists());
    // Only a cluster's own folder has an authority's key. That may be another cluster, whose files
    // must not be touched.
    if keyrings.is_empty() || bundle.join(CA_KEY_FILE).exists() {
        return Err(Error::NoBundle { path: bundle.to_owned() });
    }
    Ok(keyrings.into_iter().map(Keyring::with_certified_holder).collect())
}
