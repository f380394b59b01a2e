//! Mutual TLS under the cluster's certificate authority: the files of one end, and the settings that they make.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::Format;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::{Deserialize, Serialize};

use super::holder::{Holder, Role, peer_chain};
use super::validity::{self, Lapse, Validity, date};
use super::verifier::Verifier;
use crate::config::{TlsFiles, plain_pem};
use crate::version::protocols;
use crate::{Host, codec, read_pem_text, watch};

/// How long before a certificate expires the warnings begin.
const EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 24 * 3600);
const DAMAGED_PEM: &str =
    "it is cut short or damaged: PEM is a BEGIN line, lines of base64, and an END line";

/// Certificates or keys cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    /// A file is missing or holds the wrong thing.
    #[error("cannot use {path:?} as {kind}: {reason}; check the [tls] table of the config file")]
    File {
        /// The file.
        path: PathBuf,
        /// What it was meant to be.
        kind: &'static str,
        /// What is wrong with it.
        reason: String,
    },
    /// Text that was given in place of a file holds the wrong thing.
    #[error("cannot use the text that was given as {kind}: {reason}")]
    Text {
        /// What it was meant to be.
        kind: &'static str,
        /// What is wrong with it.
        reason: String,
    },
    /// A certificate is not valid at this time.
    #[error("{which} {lapse}")]
    Lapsed {
        /// The certificate, by its file if it has one.
        which: String,
        /// When it is valid.
        lapse: Lapse,
    },
    /// The TLS library refused the set-up.
    #[error("cannot set up TLS: {0}")]
    Setup(String),
}

impl TlsError {
    pub(crate) fn setup(error: impl fmt::Display) -> Self {
        Self::Setup(error.to_string())
    }

    fn file(path: &Path, kind: &'static str, reason: impl fmt::Display) -> Self {
        Self::File { path: path.to_owned(), kind, reason: reason.to_string() }
    }
}

/// A certificate with its key, and the authorities that are trusted.
#[derive(Clone, Debug)]
pub struct Credentials {
    roots: Arc<RootCertStore>,
    identity: Arc<CertifiedKey>,
    role: Role,
    validity: Validity,
    /// When the certificate of the authority that issued this one ends, if that is among `roots`.
    authority_expiry: Option<Duration>,
    /// `None` if they were given as text.
    files: Option<TlsFiles>,
    fingerprint: Fingerprint,
}

/// Stands for the content of three certificate files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint([u8; 16]);

impl Fingerprint {
    /// The fingerprint of what the files hold now. The key is left out, since it must match the certificate.
    pub fn of(files: &TlsFiles) -> Result<Self, TlsError> {
        let mut content = Vec::new();
        for (path, kind) in
            [(&files.ca, "the CA certificate"), (&files.certificate, "a certificate")]
        {
            content.extend(std::fs::read(path).map_err(|error| TlsError::file(path, kind, error))?);
        }
        Ok(Self::of_bytes(&content))
    }

    fn of_bytes(content: &[u8]) -> Self {
        Self(codec::digest(content))
    }
}

/// Resolves when `credentials` change so that the other end's certificate would no longer be accepted.
pub async fn distrusted(
    connection: &quinn::Connection,
    mut credentials: watch::Receiver<Credentials>,
) {
    while credentials.changed().await.is_ok() {
        if !credentials.borrow_and_update().trusts(connection) {
            return;
        }
    }
    std::future::pending().await
}

/// Every role's certificate is good for dialing, so this serves at either end of a connection.
fn is_accepted(chain: &[CertificateDer<'_>], roots: Arc<RootCertStore>, time: UnixTime) -> bool {
    let verifier = Verifier::new(roots, provider());
    (verifier.ok().zip(chain.split_first())).is_some_and(|(verifier, (first, rest))| {
        verifier.verify_client_cert(first, rest, time).is_ok()
    })
}

/// The certificates in PEM text. Damaged ones are left out.
pub fn certificates_in(pem: &str) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect()
}

/// When a certificate chain expires, as a time since 1970.
pub fn expiry_of(chain: &[CertificateDer<'_>]) -> Duration {
    Validity::of(chain).until
}

/// Whether one of the authorities, which are given as PEM text, has issued a certificate chain. The
/// chain may have expired.
pub fn is_issued_under(chain: &[CertificateDer<'_>], authorities: &str) -> bool {
    has_issuer_among(chain, certificates_in(authorities))
}

fn has_issuer_among<'a>(
    chain: &[CertificateDer<'_>],
    authorities: impl IntoIterator<Item = CertificateDer<'a>>,
) -> bool {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities);
    is_accepted(chain, roots.into(), Validity::of(chain).start())
}

/// One of the three texts of [`Credentials`].
#[derive(Clone, Copy)]
enum Pem<'a> {
    File(&'a Path),
    Text(&'a str),
}

impl Pem<'_> {
    fn error(self, kind: &'static str, reason: impl fmt::Display) -> TlsError {
        match self {
            Self::File(path) => TlsError::file(path, kind, reason),
            Self::Text(_) => TlsError::Text { kind, reason: reason.to_string() },
        }
    }

    fn parse<T: PemObject>(self, kind: &'static str) -> Result<Vec<T>, TlsError> {
        let text = match self {
            Self::File(path) => read_pem_text(path).map_err(|error| self.error(kind, error))?,
            // A store of secrets that keeps only one line has the line breaks escaped.
            Self::Text(text) => plain_pem(&text.replace("\\n", "\n")),
        };
        match T::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<T>, _>>() {
            Ok(items) if items.is_empty() => Err(self.error(kind, "it holds none in PEM form")),
            // The parser's own errors quote the text, which may be a private key.
            items => items.map_err(|_| self.error(kind, DAMAGED_PEM)),
        }
    }
}

/// Always passed explicitly: a library must not install a provider for the whole process.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with only a C compiler"
)]
pub(super) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // Given the choice, rustls takes P-384, which costs many times as much as the rest of a
    // handshake. X25519 is as strong as the Ed25519 keys of the certificates.
    provider.kx_groups = vec![rustls::crypto::ring::kx_group::X25519];
    Arc::new(provider)
}

impl Credentials {
    /// Reads the three PEM files.
    ///
    /// The key file may hold several keys, and the one that fits the certificate is used. So a pair
    /// can be replaced one file at a time, and be usable at every moment.
    pub fn load(files: &TlsFiles) -> Result<Self, TlsError> {
        loop {
            // Taken first, so that a change while the files are being read is noticed afterwards.
            let fingerprint = Fingerprint::of(files)?;
            match Self::read(files, fingerprint) {
                Err(_) if Fingerprint::of(files)? != fingerprint => {}
                read => return read,
            }
        }
    }

    /// Takes the three as PEM text. There is then nothing to reload.
    pub fn from_pem(ca: &str, certificate: &str, key: &str) -> Result<Self, TlsError> {
        let fingerprint = Fingerprint::of_bytes([ca, certificate].concat().as_bytes());
        Self::parse([ca, certificate, key].map(Pem::Text), None, fingerprint)
    }

    fn read(files: &TlsFiles, fingerprint: Fingerprint) -> Result<Self, TlsError> {
        let texts = [&files.ca, &files.certificate, &files.key].map(|path| Pem::File(path));
        Self::parse(texts, Some(files.clone()), fingerprint)
    }

    fn parse(
        [ca, certificate, key]: [Pem<'_>; 3],
        files: Option<TlsFiles>,
        fingerprint: Fingerprint,
    ) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        let authorities: Vec<CertificateDer<'static>> = ca.parse("the CA certificate")?;
        for authority in &authorities {
            roots.add(authority.clone()).map_err(|error| ca.error("the CA certificate", error))?;
        }
        let chain: Vec<CertificateDer<'static>> = certificate.parse("a certificate")?;
        let no_role = || certificate.error("a certificate", "it is damaged, or has no dsm role");
        let role = chain.first().and_then(Holder::of).ok_or_else(no_role)?.role;
        let mut keys: Vec<PrivateKeyDer<'static>> = key.parse("a private key")?;
        let pair = |key| CertifiedKey::from_der(chain.clone(), key, &provider());
        let first = pair(keys.remove(0));
        let identity = (keys.into_iter())
            .fold(first, |paired, key| paired.or_else(|_| pair(key)))
            .map_err(|error| key.error("the certificate's private key", error))?;
        let issuers = authorities.into_iter().filter(|it| has_issuer_among(&chain, [it.clone()]));
        Ok(Self {
            validity: Validity::of(&chain),
            authority_expiry: issuers.map(|issuer| Validity::of(&[issuer]).until).max(),
            roots: Arc::new(roots),
            identity: Arc::new(identity),
            role,
            files,
            fingerprint,
        })
    }

    /// Reads the files again, off the caller's thread; `None` if they have not changed.
    ///
    /// A certificate that is valid is never given up for one that is not, such as one from a machine
    /// whose clock is ahead. That is an error for as long as it lasts.
    pub async fn reload(&self, host: &Host) -> Result<Option<Self>, TlsError> {
        let Some(files) = self.files.clone() else { return Ok(None) };
        let fingerprint = self.fingerprint;
        let read = move || {
            (Fingerprint::of(&files)? != fingerprint).then(|| Self::load(&files)).transpose()
        };
        let new = host.offload(read).await.map_err(TlsError::setup)??;
        if let Some(new) = &new
            && self.check_dates().is_ok()
        {
            new.check_dates()?;
        }
        Ok(new)
    }

    /// Names the certificate, or its authority's, for a message.
    fn describe(&self, is_authority: bool) -> String {
        match (&self.files, is_authority) {
            (Some(files), false) => format!("the certificate {:?}", files.certificate),
            (Some(files), true) => format!("the certificate {:?}", files.ca),
            (None, false) => "the client's certificate".to_owned(),
            (None, true) => "the CA certificate".to_owned(),
        }
    }

    fn check_dates(&self) -> Result<(), TlsError> {
        match self.validity.lapse_at(validity::now()) {
            Some(lapse) => Err(TlsError::Lapsed { which: self.describe(false), lapse }),
            None => Ok(()),
        }
    }

    /// When the certificate expires, as a time since 1970.
    pub fn expiry(&self) -> Duration {
        self.validity.until
    }

    /// The same for its authority's certificate; `None` if that is not among the trusted ones.
    pub fn authority_expiry(&self) -> Option<Duration> {
        self.authority_expiry
    }

    /// What an operator should know and do, if the certificate is not valid, or if it or its
    /// authority's has less than 30 days left. The text is the same from one day to the next.
    pub fn expiry_warning(&self) -> Option<String> {
        if let Err(lapsed) = self.check_dates() {
            return Some(lapsed.to_string());
        }
        let now = validity::now();
        let is_near = |expiry: &Duration| *expiry <= now + EXPIRY_NOTICE;
        let authority = self.authority_expiry.filter(is_near);
        let (which, expiry) = match authority {
            _ if is_near(&self.expiry()) => (self.describe(false), self.expiry()),
            Some(expiry) => (self.describe(true), expiry),
            None => return None,
        };
        let verb = if expiry < now { "expired" } else { "expires" };
        let option = if authority.is_some() { " --ca" } else { "" };
        Some(format!(
            "{which} {verb} at {}; replace it with `dsm certs rotate{option}`",
            date(expiry)
        ))
    }

    /// Stands for the files as they were read.
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    fn trusts(&self, connection: &quinn::Connection) -> bool {
        is_accepted(
            &peer_chain(connection).unwrap_or_default(),
            self.roots.clone(),
            UnixTime::now(),
        )
    }

    /// Whether an authority, which is given as PEM text, has issued the certificate.
    pub fn is_issued_by(&self, authority: &str) -> bool {
        is_issued_under(&self.identity.cert, authority)
    }

    /// The role in the certificate.
    pub fn role(&self) -> Role {
        self.role
    }

    pub(crate) fn client(&self, speaks: Format) -> Result<ClientConfig, TlsError> {
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(TlsError::setup)?
            .with_root_certificates(self.roots.clone())
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(self.identity.clone())));
        config.alpn_protocols = protocols(speaks);
        // A resumed session would skip the check of a certificate that is no longer trusted.
        config.resumption = rustls::client::Resumption::disabled();
        Ok(config)
    }

    pub(crate) fn server(&self, speaks: Format) -> Result<ServerConfig, TlsError> {
        let verifier = Verifier::new(self.roots.clone(), provider())?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(TlsError::setup)?
            .with_client_cert_verifier(Arc::new(verifier))
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(self.identity.clone())));
        config.alpn_protocols = protocols(speaks);
        config.send_tls13_tickets = 0;
        Ok(config)
    }
}
