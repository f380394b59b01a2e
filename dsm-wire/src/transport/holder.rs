//! What a certificate says of its holder: a name, a role, and the regions that the holder may use.
//!
//! | What | Is in the certificate as |
//! |---|---|
//! | The name | the subject's common name |
//! | The role | a DNS name under the reserved `.invalid` domain |
//! | Each pattern | a URI, such as `dsm:write:billing-*` or `dsm:read:flags` |
//!
//! A certificate names no address, and every dialer asks for the node role's name. So standard verification already
//! shows that a server is a node, and a node can move without a new certificate.

use std::fmt;

use dsm_consistency::Name;
use dsm_consistency::access::{Access, Owner, Pattern, Rights};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};
use yasna::models::ObjectIdentifier;
use yasna::{ASN1Result, BERReader};

use crate::codec;

const SCHEME: &str = "dsm:";
const ACCESSES: [(Access, &str); 2] = [(Access::Read, "read"), (Access::Write, "write")];
/// The characters of a pattern that are escaped in its URI.
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'/').remove(b'*');
const COMMON_NAME: [u64; 4] = [2, 5, 4, 3];

/// What the holder of a certificate may do. Each role may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    /// Use regions.
    Client,
    /// Use regions and manage the cluster.
    Admin,
    /// Hold replicas.
    Node,
}

impl Role {
    /// The name by which a certificate states this role.
    pub fn dns_name(self) -> String {
        format!("{self}.dsm.invalid")
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Client => "client",
            Self::Admin => "admin",
            Self::Node => "node",
        })
    }
}

/// All that a rotation keeps of a certificate.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    /// The name under which it is logged and revoked. Several certificates may share one.
    pub name: Name,
    /// Its role.
    pub role: Role,
    /// Only a client's may be restricted.
    pub rights: Rights,
}

impl Holder {
    /// A holder that may use every region.
    pub fn new(name: Name, role: Role) -> Self {
        Self { name, role, rights: Rights::default() }
    }

    /// The same, named after its role.
    pub fn unnamed(role: Role) -> Self {
        Self::new(role.to_string().parse().expect("each role's word is a name"), role)
    }

    /// Reads a certificate, and does not verify it. `None` if it has no role, or rights that cannot be understood.
    pub fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        let is_named =
            |role: &Role| certificate.valid_dns_names().any(|name| name == role.dns_name());
        let role = [Role::Client, Role::Admin, Role::Node].into_iter().find(is_named)?;
        let grants = certificate.valid_uri_names().filter_map(|uri| uri.strip_prefix(SCHEME));
        let rights = Rights::new(grants.map(parse_grant).collect::<Option<Vec<_>>>()?).ok()?;
        if rights.is_restricted() && role != Role::Client {
            return None;
        }
        let name = common_name(certificate.subject()).unwrap_or_else(|| Self::unnamed(role).name);
        Some(Self { name, role, rights })
    }

    /// The holder of the certificate that the other end presented.
    pub fn of_peer(connection: &quinn::Connection) -> Option<Self> {
        Self::of(peer_chain(connection)?.first()?)
    }

    /// Whoever has a node's key can pose as a member, so revoking its name would shut nobody out.
    pub fn is_revocable(&self) -> bool {
        self.role != Role::Node
    }

    /// The URIs by which a certificate states the rights.
    pub fn uris(&self) -> impl Iterator<Item = String> {
        self.rights.grants().flat_map(|(pattern, access)| {
            let (_, word) = ACCESSES.into_iter().find(|&(it, _)| it == access)?;
            Some(format!("{SCHEME}{word}:{}", utf8_percent_encode(pattern.as_str(), ESCAPED)))
        })
    }

    /// Stands for the holder in the sessions that it opens.
    pub fn owner(&self) -> Owner {
        let whole = (&self.name, self.role, self.uris().collect::<Vec<String>>());
        Owner(codec::digest(&codec::encode(&whole)))
    }
}

pub(super) fn peer_chain(connection: &quinn::Connection) -> Option<Vec<CertificateDer<'static>>> {
    connection.peer_identity()?.downcast().ok().map(|chain| *chain)
}

/// Reads what follows the scheme in one of [`Holder::uris`].
fn parse_grant(text: &str) -> Option<(Pattern, Access)> {
    let (word, escaped) = text.split_once(':')?;
    let (access, _) = ACCESSES.into_iter().find(|&(_, it)| it == word)?;
    Some((percent_decode_str(escaped).decode_utf8().ok()?.parse().ok()?, access))
}

/// `subject` is the content of a `Name` of RFC 5280, section 4.1.2.4: sets of attributes, one after another.
fn common_name(subject: &[u8]) -> Option<Name> {
    let mut found = None;
    let mut read_attribute = |attribute: BERReader<'_, '_>| -> ASN1Result<()> {
        attribute.read_sequence(|parts| {
            let kind = parts.next().read_oid()?;
            let value = parts.next().read_tagged_der()?;
            if kind == ObjectIdentifier::from_slice(&COMMON_NAME) {
                found = str::from_utf8(value.value()).ok().and_then(|text| text.parse().ok());
            }
            Ok(())
        })
    };
    let whole = yasna::construct_der(|it| it.write_sequence(|sets| sets.next().write_der(subject)));
    yasna::parse_der(&whole, |sets| {
        sets.read_sequence_of(|set| set.read_set_of(&mut read_attribute))
    })
    .ok()?;
    found
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, DistinguishedName, DnType, KeyPair, SanType};

    use super::*;

    fn read(subject: &[(DnType, &str)], role: Role, uris: &[&str]) -> Option<Holder> {
        let mut params = CertificateParams::new([role.dns_name()]).unwrap();
        params.distinguished_name = DistinguishedName::new();
        for (kind, value) in subject {
            params.distinguished_name.push(kind.clone(), *value);
        }
        params
            .subject_alt_names
            .extend(uris.iter().map(|&it| SanType::URI(it.try_into().unwrap())));
        Holder::of(params.self_signed(&KeyPair::generate().unwrap()).unwrap().der())
    }

    #[test]
    fn a_holder_comes_out_of_a_certificate_as_it_went_in() {
        let grants = [("a b:%2A/é*", Access::Write), ("flags", Access::Read)];
        let rights = Rights::new(grants.map(|(text, access)| (text.parse().unwrap(), access)));
        let holder =
            Holder { name: "Zoë".parse().unwrap(), role: Role::Client, rights: rights.unwrap() };
        let uris = ["dsm:write:a%20b%3A%252A/%C3%A9*", "dsm:read:flags"];
        assert!(holder.uris().eq(uris));
        let subject = [
            (DnType::CountryName, "IS"),
            (DnType::CommonName, "Zoë"),
            (DnType::OrganizationName, "o"),
        ];
        assert_eq!(read(&subject, Role::Client, &uris), Some(holder));
    }

    #[test]
    fn a_certificate_from_another_tool_needs_no_name_and_may_have_other_uris() {
        assert_eq!(
            read(&[], Role::Admin, &["spiffe://example/a"]),
            Some(Holder::unnamed(Role::Admin))
        );
    }

    #[test]
    fn rights_that_are_not_understood_are_never_ignored() {
        for uri in ["dsm:delete:a", "dsm:read", "dsm:read:", "dsm:read:*a", "dsm:read:%FF"] {
            assert_eq!(read(&[], Role::Client, &[uri]), None, "{uri}");
        }
        assert_eq!(read(&[], Role::Admin, &["dsm:read:a"]), None);
    }
}
