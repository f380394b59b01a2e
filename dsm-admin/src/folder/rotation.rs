//! Replacing certificates, and the authority behind them.
//!
//! The authority changes in three phases. If every program has loaded the files of one phase before
//! the next begins, any two programs accept each other at every moment.
//!
//! | Phase | Trusted | Certificates are from |
//! |---|---|---|
//! | trust | old and new | old |
//! | reissue | old and new | new |
//! | retire | new | new |
//!
//! The new authority waits in `ca-next.key` and `ca-next.pem` until the end. All else that a phase
//! needs to know is in the certificates themselves, so an interrupted phase can be run again.

use std::fs::{self, File};
use std::path::PathBuf;

use dsm_wire::config::TlsFiles;
use dsm_wire::{Fingerprint, Role};

use super::certificates::keyrings_in;
use super::files::{check_replaceable, read_pem, rename, replace, replace_private};
use super::{CA_FILE, CA_KEY_FILE, Folder, Keyring};
use crate::error::IoContext;
use crate::{Authority, Error, Issued, Result};

const NEXT_KEY: &str = "ca-next.key";
const NEXT_CERTIFICATE: &str = "ca-next.pem";
const FORMER_CERTIFICATES: &str = "ca-former.pem";

/// Changes the certificates of a folder and of some bundles. It holds the folder's lock.
#[derive(Debug)]
pub struct Rotation {
    folder: Folder,
    keyrings: Vec<Keyring>,
    _lock: File,
}

impl Folder {
    /// Finds every certificate in the folder, in the bundles that it keeps, and in `bundles`. It
    /// changes nothing yet.
    pub fn rotation(&self, bundles: &[PathBuf]) -> Result<Rotation> {
        let lock = self.lock()?;
        // Only the cluster's own folder has the authority's key, so this refuses an administrator's bundle.
        self.authority()?;
        let mut keyrings = self.keyrings()?;
        let ours = read_pem(&self.root.join(CA_FILE))? + &self.former_authorities()?;
        for bundle in bundles {
            let outsiders = keyrings_in(bundle)?;
            if !outsiders.iter().all(|keyring| keyring.is_issued_by(&ours)) {
                return Err(Error::ForeignBundle { path: bundle.clone() });
            }
            keyrings.extend(outsiders);
        }
        for TlsFiles { ca, certificate, key } in keyrings.iter().map(|keyring| &keyring.files) {
            for file in [ca, certificate, key] {
                check_replaceable(file)?;
            }
        }
        Ok(Rotation { folder: self.clone(), keyrings, _lock: lock })
    }

    /// The certificates of the authorities that were retired. Nobody trusts them, but they show that a
    /// bundle which missed a rotation is this cluster's.
    fn former_authorities(&self) -> Result<String> {
        let path = self.root.join(FORMER_CERTIFICATES);
        if path.exists() { read_pem(&path) } else { Ok(String::new()) }
    }

    /// The new authority, while a change of authority is under way.
    pub(super) fn next_authority(&self) -> Result<Option<Issued>> {
        let key = self.root.join(NEXT_KEY);
        if !key.exists() {
            return Ok(None);
        }
        let certificate = self.root.join(NEXT_CERTIFICATE);
        Ok(Some(Issued { key: read_pem(&key)?, certificate: read_pem(&certificate)? }))
    }
}

impl Rotation {
    /// Gives everyone a new key and certificate, from the same authority. Each keeps its name and its rights.
    pub fn renew(&self) -> Result<()> {
        let authority = self.folder.authority()?;
        self.trust_everywhere(&read_pem(&self.path(CA_FILE))?)?;
        self.certify(self.keyrings.iter(), &authority)
    }

    /// Checks that there is a new authority to go on with.
    pub fn check_begun(&self) -> Result<()> {
        self.next_authority()?;
        Ok(())
    }

    /// Makes a new authority unless there is one, and has everyone trust it beside the old.
    ///
    /// A certificate that has expired is renewed too. Otherwise its holder could not be asked whether it
    /// has the files of this phase, and the next could never begin.
    pub fn trust(&self) -> Result<()> {
        if self.folder.next_authority()?.is_none() {
            let next = Authority::generate()?.own()?;
            replace(&self.path(NEXT_CERTIFICATE), &next.certificate)?;
            replace_private(&self.path(NEXT_KEY), &next.key)?;
        }
        let mut trusted = read_pem(&self.path(CA_FILE))?;
        let next = self.next_authority()?.certificate;
        if !trusted.contains(&next) {
            trusted = next + &trusted;
        }
        self.trust_everywhere(&trusted)?;
        let authority = self.folder.authority()?;
        self.certify(self.keyrings.iter().filter(|keyring| keyring.has_expired()), &authority)
    }

    /// Gives a certificate from the new authority to everyone who has none.
    pub fn reissue(&self) -> Result<()> {
        let next = self.next_authority()?;
        let authority = Authority::from_key(&next.key)?;
        self.certify(self.not_reissued(&next), &authority)
    }

    /// Checks that every holder has a certificate from the new authority, so that
    /// [`Rotation::retire`] shuts none out.
    pub fn check_reissued(&self) -> Result<()> {
        match self.not_reissued(&self.next_authority()?).next() {
            Some(keyring) => Err(Error::NotReissued { path: keyring.files.certificate.clone() }),
            None => Ok(()),
        }
    }

    /// Has everyone trust the new authority alone, and discards the old one's key.
    pub fn retire(&self) -> Result<()> {
        self.check_reissued()?;
        let next = self.next_authority()?.certificate;
        let trusted = read_pem(&self.path(CA_FILE))?;
        let former = self.folder.former_authorities()? + &trusted.replace(&next, "");
        replace(&self.path(FORMER_CERTIFICATES), &former)?;
        self.trust_everywhere(&next)?;
        rename(&self.path(NEXT_KEY), &self.path(CA_KEY_FILE))?;
        let spare = self.path(NEXT_CERTIFICATE);
        fs::remove_file(&spare).file_context("remove", &spare)
    }

    /// Each node's name, and the fingerprint that it reports once it has loaded its current files.
    pub fn fingerprints(&self) -> Result<Vec<(&str, Fingerprint)>> {
        let nodes = self.keyrings.iter().filter(|keyring| keyring.holder.role == Role::Node);
        nodes.map(|node| Ok((node.holder.name.as_str(), Fingerprint::of(&node.files)?))).collect()
    }

    fn certify<'a>(
        &self,
        keyrings: impl Iterator<Item = &'a Keyring>,
        authority: &Authority,
    ) -> Result<()> {
        for keyring in keyrings {
            keyring.certify(authority)?;
        }
        self.folder.register(&self.keyrings)
    }

    fn path(&self, file: &str) -> PathBuf {
        self.folder.root.join(file)
    }

    fn next_authority(&self) -> Result<Issued> {
        self.folder.next_authority()?.ok_or(Error::NoRotation)
    }

    fn not_reissued(&self, next: &Issued) -> impl Iterator<Item = &Keyring> {
        self.keyrings.iter().filter(|keyring| !keyring.is_issued_by(&next.certificate))
    }

    fn trust_everywhere(&self, authorities: &str) -> Result<()> {
        replace(&self.path(CA_FILE), authorities)?;
        for keyring in &self.keyrings {
            keyring.trust(authorities)?;
        }
        Ok(())
    }
}
