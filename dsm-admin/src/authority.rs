//! The cluster's certificate authority.

use std::time::{Duration, SystemTime};

use dsm_wire::{Holder, RESTRICTED_CLIENT, Role, certificates_in, is_issued_under};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ED25519, SanType,
};

const DAY: Duration = Duration::from_secs(24 * 3600);
const VALID_DAYS: u32 = 3650;
/// A certificate is valid from this long ago, since the clock that issues it may be ahead of those that
/// check it.
const BACKDATED_DAYS: u32 = 30;

/// A key cannot be read or made, or a certificate cannot be signed.
#[derive(Debug, thiserror::Error)]
#[error("cannot make a certificate: {0}")]
pub struct AuthorityError(#[from] rcgen::Error);

/// A certificate and its private key, as PEM text.
#[derive(Clone)]
pub struct Issued {
    /// The certificate.
    pub certificate: String,
    /// The key. Store it where only its owner can read it.
    pub key: String,
}

/// Signs the certificates of one cluster. They are good for ten years.
pub struct Authority {
    key: KeyPair,
}

impl Authority {
    /// Makes a new authority.
    pub fn generate() -> Result<Self, AuthorityError> {
        Ok(Self { key: KeyPair::generate_for(&PKCS_ED25519)? })
    }

    /// Loads an authority from the key that [`Authority::own`] returned.
    pub fn from_key(pem: &str) -> Result<Self, AuthorityError> {
        Ok(Self { key: KeyPair::from_pem(pem)? })
    }

    /// The authority's own certificate, which everyone trusts, and its key.
    pub fn own(&self) -> Result<Issued, AuthorityError> {
        Ok(Issued {
            certificate: self.params().self_signed(&self.key)?.pem(),
            key: self.key.serialize_pem(),
        })
    }

    /// Makes a key and a certificate.
    pub fn issue(&self, holder: &Holder) -> Result<Issued, AuthorityError> {
        let mut params = base_params(holder.name.as_str());
        params.subject_alt_names.push(SanType::DnsName(holder.role.dns_name().try_into()?));
        for uri in holder.uris() {
            params.subject_alt_names.push(SanType::URI(uri.try_into()?));
        }
        params.key_usages.push(KeyUsagePurpose::DigitalSignature);
        params.extended_key_usages.push(if holder.rights.is_restricted() {
            ExtendedKeyUsagePurpose::Other(RESTRICTED_CLIENT.into())
        } else {
            ExtendedKeyUsagePurpose::ClientAuth
        });
        if holder.role == Role::Node {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let key = KeyPair::generate_for(&PKCS_ED25519)?;
        let certificate = params.signed_by(&key, &Issuer::new(self.params(), &self.key))?;
        Ok(Issued { certificate: certificate.pem(), key: key.serialize_pem() })
    }

    /// Whether this is one of `authorities`, which are certificates in PEM text. The test is whether
    /// they validate a certificate that this authority has just issued.
    pub fn is_among(&self, authorities: &str) -> bool {
        let trial = self.issue(&Holder::unnamed(Role::Client));
        trial.is_ok_and(|trial| is_issued_under(&certificates_in(&trial.certificate), authorities))
    }

    /// The authority's name is derived from its public key. So the key is all that must be stored,
    /// and two authorities that are trusted side by side have different names.
    fn params(&self) -> CertificateParams {
        let key_prefix: String =
            self.key.public_key_raw().iter().take(8).map(|byte| format!("{byte:02x}")).collect();
        let mut params = base_params(&format!("dsm authority {key_prefix}"));
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages.push(KeyUsagePurpose::KeyCertSign);
        params
    }
}

fn base_params(common_name: &str) -> CertificateParams {
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = now - DAY * BACKDATED_DAYS;
    params.not_after = now + DAY * VALID_DAYS;
    params
}
