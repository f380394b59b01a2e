//! Verifying the certificate of whoever dials a node.
//!
//! A node of release 1 knows nothing of patterns, and must not take a certificate that has some for one that allows
//! everything. So such a certificate is not issued for the usual purpose, "TLS client authentication", but for
//! [`RESTRICTED_CLIENT`], and every standard verifier refuses it. A client does not verify its own certificate, so a
//! program of release 1 can still use one.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage};

use super::holder::Holder;
use super::tls::TlsError;

/// The extended key usage of a certificate that has patterns. The last number was drawn at random, and only a
/// cluster's own authority uses it.
pub const RESTRICTED_CLIENT: [u64; 3] = [2, 25, 5_510_422_822_005_971_102];
/// The same, as DER encodes it.
const RESTRICTED_CLIENT_DER: &[u8] = &[0x69, 0xcc, 0xbc, 0xbd, 0x8b, 0xc7, 0x9e, 0xfc, 0xb1, 0x1e];

/// The standard verifier, which also accepts a certificate that has patterns and their purpose.
#[derive(Debug)]
pub(super) struct Verifier {
    standard: Arc<dyn ClientCertVerifier>,
    roots: Arc<RootCertStore>,
    provider: Arc<CryptoProvider>,
}

impl Verifier {
    pub(super) fn new(
        roots: Arc<RootCertStore>,
        provider: Arc<CryptoProvider>,
    ) -> Result<Self, TlsError> {
        let standard = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        Ok(Self { standard: standard.build().map_err(TlsError::setup)?, roots, provider })
    }

    fn is_valid_restricted(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> bool {
        let Ok(parsed) = EndEntityCert::try_from(certificate) else { return false };
        let algorithms = self.provider.signature_verification_algorithms.all;
        let usage = KeyUsage::required_if_present(RESTRICTED_CLIENT_DER);
        Holder::of(certificate).is_some_and(|holder| holder.rights.is_restricted())
            && parsed
                .verify_for_usage(
                    algorithms,
                    &self.roots.roots,
                    intermediates,
                    now,
                    usage,
                    None,
                    None,
                )
                .is_ok()
    }
}

impl ClientCertVerifier for Verifier {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.standard.verify_client_cert(certificate, intermediates, now) {
            Err(_) if self.is_valid_restricted(certificate, intermediates, now) => {
                Ok(ClientCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.standard.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{
        BasicConstraints, CertificateParams, CertifiedIssuer, ExtendedKeyUsagePurpose, IsCa,
        KeyPair, SanType, date_time_ymd,
    };

    use super::*;
    use crate::Role;

    fn authority() -> CertifiedIssuer<'static, KeyPair> {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
    }

    #[test]
    fn the_purpose_of_patterns_is_accepted_only_with_patterns_and_from_the_authority_and_in_time() {
        let [ours, foreign] = [authority(), authority()];
        let mut roots = RootCertStore::empty();
        roots.add(ours.der().clone()).unwrap();
        let verifier = Verifier::new(roots.into(), super::super::tls::provider()).unwrap();
        let verdicts = |issuer: &CertifiedIssuer<'_, KeyPair>, edit: fn(&mut CertificateParams)| {
            let mut params = CertificateParams::new([Role::Client.dns_name()]).unwrap();
            params
                .extended_key_usages
                .push(ExtendedKeyUsagePurpose::Other(RESTRICTED_CLIENT.into()));
            params.subject_alt_names.push(SanType::URI("dsm:read:a".try_into().unwrap()));
            edit(&mut params);
            let certificate = params.signed_by(&KeyPair::generate().unwrap(), issuer).unwrap();
            [&verifier, &*verifier.standard].map(|it: &dyn ClientCertVerifier| {
                it.verify_client_cert(certificate.der(), &[], UnixTime::now()).is_ok()
            })
        };
        assert_eq!(verdicts(&ours, |_| {}), [true, false]);
        assert_eq!(verdicts(&foreign, |_| {}), [false; 2]);
        assert_eq!(verdicts(&ours, |it| it.subject_alt_names.truncate(1)), [false; 2]);
        assert_eq!(verdicts(&ours, |it| it.not_after = date_time_ymd(2001, 1, 1)), [false; 2]);
    }
}
