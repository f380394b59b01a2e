//! Issuing certificates, into the cluster's folder or into a *bundle*: a folder with all that one
//! program on another machine needs.

use std::path::Path;
use std::{fs, io};

use dsm_wire::config::{ClientConfig, TlsFiles};
use dsm_wire::{Clock, Credentials, Role};

use super::configs::{client_config, config_file, tls_files};
use super::files::{read_pem, replace, replace_private, write_config};
use super::{CA_FILE, CA_KEY_FILE, Folder};
use crate::error::IoContext;
use crate::{Authority, Error, Result};

/// A node, client or administrator, and the files of its certificate.
#[derive(Debug)]
pub(super) struct Holder {
    pub(super) role: Role,
    pub(super) name: String,
    pub(super) files: TlsFiles,
}

impl Holder {
    /// A holder whose files are in `folder`, under their usual names.
    pub(super) fn at(folder: &Path, role: Role, name: &str) -> Self {
        let TlsFiles { ca, certificate, key } = tls_files(CA_FILE, role);
        let files = TlsFiles {
            ca: folder.join(ca),
            certificate: folder.join(certificate),
            key: folder.join(key),
        };
        Self { role, name: name.to_owned(), files }
    }

    /// Gives the holder a new key and certificate.
    ///
    /// Two files cannot change at one instant, so the key file holds both keys while the certificate
    /// changes. A program that starts meanwhile, or after a crash, always finds a pair that fits.
    pub(super) fn certify(&self, authority: &Authority) -> Result<()> {
        let issued = authority.issue(self.role, &self.name)?;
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

    /// The folder's own client or administrator.
    pub(super) fn client(&self, role: Role) -> Result<Holder> {
        let files = ClientConfig::load(&config_file(&self.root, role))?.tls;
        Ok(Holder { role, name: role.to_string(), files })
    }

    /// Writes the bundle of a client or an administrator. `name` is only for people to read.
    pub fn issue_client(&self, bundle: &Path, role: Role, name: &str) -> Result<()> {
        let config = client_config(role, self.listing()?);
        self.issue(bundle, role, name)?;
        write_config(&config_file(bundle, role), &config)
    }

    /// Writes a bundle's key and certificates. The bundle may already hold another role of this
    /// cluster, but no file is overwritten.
    pub(super) fn issue(&self, bundle: &Path, role: Role, name: &str) -> Result<()> {
        let authority = self.authority()?;
        let trusted = read_pem(&self.root.join(CA_FILE))?;
        let holder = Holder::at(bundle, role, name);
        let TlsFiles { ca, certificate, key } = &holder.files;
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
        holder.trust(&trusted)?;
        holder.certify(&authority)
    }
}
